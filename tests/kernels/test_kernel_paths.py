"""Every path through the kernels gives the reference's results."""

import ctypes
import mmap
import sys
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from snstream import open_source
from snstream.kernels.scorer import Scorer
from snstream.kernels.sweeps import packing
from snstream.kernels.sweeps.packing import choose_path, screen_instructions
from snstream.kernels.tiles import layout, scratch
from tests.cases import SHAPES, check_against_reference, contested, gather, parameters_of

DTYPES = [
    "f2",
    "f4",
    "f8",
    "g",
    "i1",
    "u1",
    "i2",
    "u2",
    "i4",
    "i8",
    "?",
    ">f2",
    ">f4",
    ">f8",
    ">i2",
]


@pytest.fixture(params=["native", "float", "dense_memberships"])
def dense_memberships(request, monkeypatch):
    if request.param == "float":
        monkeypatch.setenv("SNSTREAM_KERNEL", "float")
    return request.param == "dense_memberships"


def test_the_screen_serves_large_sparse_problems_only(monkeypatch):
    assert choose_path(33, 48, False) == ("screen" if screen_instructions() else "float")
    for small_or_dense in [(32, 48, False), (33, 47, False), (33, 48, True)]:
        assert choose_path(*small_or_dense) == "float"
    monkeypatch.setenv("SNSTREAM_KERNEL", "float")
    assert choose_path(1000, 384, False) == "float"


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("geodesic", [True, False])
def test_dense_rows_of_awkward_shapes(shape, geodesic, dense_memberships):
    model, rows = contested(*shape, geodesic)
    check_against_reference(model, rows.astype(np.float32), dense_memberships)
    check_against_reference(model, rows, dense_memberships, tolerance=1e-9)


@pytest.mark.parametrize("geodesic", [True, False])
def test_dense_k_means(geodesic, dense_memberships):
    model, rows = contested(131, 49, 65, geodesic, mixture=False)
    check_against_reference(model, rows.astype(np.float32), dense_memberships)


@pytest.mark.parametrize("shape", [(101, 17, 33), (145, 383, 83), (29, 1537, 7)], ids=str)
def test_dense_rows_that_belong_to_every_component(shape, dense_memberships):
    model, rows = contested(*shape)
    broad = model._replace(concentrations=model.concentrations / 20)
    check_against_reference(broad, rows.astype(np.float32), dense_memberships)


@pytest.mark.parametrize("dtype", DTYPES)
def test_dense_rows_of_every_type(dtype, dense_memberships):
    model, rows = contested(77, 53, 35)
    signed = np.dtype(dtype).kind in "fi"
    rows = (rows if signed else rows.clip(0)) * 127 / np.abs(rows).max()
    check_against_reference(model, rows.astype(dtype), dense_memberships)


def test_rows_used_where_they_lie_give_the_bits_of_copied_ones(dense_memberships):
    model, rows = contested(77, 64, 35)
    scorer, rows = Scorer(parameters_of(model), dense_memberships), rows.astype("f4")
    spoilt = rows.copy()
    spoilt[::10] *= np.float32(1e30)  # every tile is now copied
    alone, among = (np.delete(scorer.assign(X).angle, np.s_[::10]) for X in (rows, spoilt))
    assert_array_equal(alone, among)
    check_against_reference(model, spoilt, dense_memberships)


@pytest.mark.parametrize("weight", [1e-200, 1e-14, 1, 1e14, 1e200])
@pytest.mark.parametrize("length", [1e-11, 1, 1e11])
def test_sums_of_many_rows_keep_their_digits_at_any_weight_and_length(weight, length):
    model, row = contested(1, 64, 3)
    scorer, rows = Scorer(parameters_of(model)), np.repeat(length * row, 50_001, 0).astype("f4")
    many = gather(scorer, rows, assignment="hard", row_weights=np.full(len(rows), weight))
    one = gather(scorer, rows[:1].astype("f8"), assignment="hard")
    assert_allclose(many.sums / weight / len(rows), one.sums, rtol=2e-6)


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8"])
def test_dense_rows_give_the_same_bits_however_they_lie_in_memory(dtype):
    model, rows = contested(77, 53, 35)
    scorer, rows = Scorer(parameters_of(model)), rows.astype(dtype)
    read_only_and_unaligned = np.frombuffer(b"." + rows.tobytes(), dtype, offset=1)
    for arranged in [
        np.asfortranarray(rows),
        np.repeat(rows, 2, axis=1)[:, ::2],
        rows[::-1].copy()[::-1],
        rows.astype(rows.dtype.newbyteorder()),
        read_only_and_unaligned.reshape(rows.shape),
    ]:
        assert_array_equal(gather(scorer, arranged).sums, gather(scorer, rows).sums)


def _between_guard_pages(rows, at_end):
    """A copy next to a page that cannot be read, so that a stray read is a crash."""
    page = mmap.PAGESIZE
    size = -(-rows.nbytes // page) * page
    memory = np.frombuffer(mmap.mmap(-1, size + 2 * page), np.uint8)
    for guard in (0, page + size):
        address = ctypes.c_void_p(memory.ctypes.data + guard)
        assert ctypes.CDLL(None).mprotect(address, ctypes.c_size_t(page), 0) == 0
    start = page + (size - rows.nbytes) * at_end
    copy = memory[start : start + rows.nbytes].view(rows.dtype).reshape(rows.shape)
    copy[:] = rows
    return copy


@pytest.mark.skipif(sys.platform == "win32", reason="needs mprotect")
@pytest.mark.parametrize("dtype", ["i1", "f2", "f4", "f8"])
@pytest.mark.parametrize("at_end", [True, False])
def test_dense_rows_are_not_read_beyond_their_ends(dtype, at_end):
    for shape in [
        (53, 2, 5),
        (101, 17, 33),
        (131, 49, 65),
        (48, 63, 40),
        (50, 32, 5),
        (47, 64, 40),
    ]:
        model, rows = contested(*shape)
        rows = (100 * rows / np.abs(rows).max(axis=1, keepdims=True)).astype(dtype)
        check_against_reference(model, _between_guard_pages(rows, at_end))


@pytest.mark.skipif(sys.platform == "win32", reason="needs mprotect")
@pytest.mark.parametrize("at_end", [True, False])
def test_dense_sweeps_stay_inside_their_own_arrays(at_end, dense_memberships, monkeypatch):
    def zeros(shape, dtype, spare=None):
        return _between_guard_pages(np.zeros(shape, dtype), at_end)

    def pairs(*sizes, allocate=scratch._pairs):
        return layout.Pairs(*(_between_guard_pages(part, at_end) for part in allocate(*sizes)))

    for module in (layout, packing, scratch):
        monkeypatch.setattr(module, "aligned_zeros", zeros)
    monkeypatch.setattr(scratch, "_pairs", pairs)
    monkeypatch.setattr(scratch, "_threads", threading.local())
    for shape in SHAPES[:-2]:
        model, rows = contested(*shape)
        broad = model._replace(concentrations=model.concentrations / 20)  # fills every list
        check_against_reference(broad, rows.astype(np.float32), dense_memberships)
        check_against_reference(model, rows, dense_memberships)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("geodesic", [True, False])
def test_csr_rows_of_awkward_shapes(shape, geodesic):
    model, rows = contested(*shape, geodesic)
    rows[np.abs(rows) < np.quantile(np.abs(rows), 0.7, axis=1, keepdims=True)] = 0
    check_against_reference(model, sparse.csr_array(rows), tolerance=1e-9)
    check_against_reference(model, sparse.csr_array(rows.astype("f4")), dense_memberships=True)


def test_csr_rows_with_repeated_unsorted_entries_are_summed_in_a_copy():
    model, _ = contested(2, 5, 3)
    values, columns = [100, 2, 100, 0, 5], [4, 1, 4, 2, 0]
    rows = sparse.csr_array((np.array(values, "f4"), columns, [0, 3, 5]), (2, 5))
    check_against_reference(model, rows)
    assert (rows.data.tolist(), rows.indices.tolist()) == (values, columns)


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csc_array])
@pytest.mark.parametrize("index", [-1, 5, 10**9])
def test_csr_rows_with_an_index_outside_the_matrix_never_reach_a_kernel(kind, index):
    rows = kind(np.eye(5))
    rows.indices[2] = index
    with pytest.raises(ValueError, match="X is a damaged sparse matrix"):
        open_source(rows)


def test_rows_of_another_width_never_reach_a_kernel():
    model, rows = contested(9, 5, 3)
    with pytest.raises(ValueError, match="4 columns"):
        Scorer(parameters_of(model)).assign(rows[:, :4])
