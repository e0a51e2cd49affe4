import pickle
import subprocess
import sys

import numpy as np
import pytest

from snstream.errors import DataError, MissingFileError
from snstream.io.sources import base
from snstream.io.sources.arrays.memory import ArraySource
from snstream.io.sources.arrays.npy import NpySource, memmap_source
from snstream.io.storage import retry
from snstream.io.storage.places import Place
from tests.io.stores import matrix, rows_of


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(base, "PIECE_BYTES", 500)
    monkeypatch.setattr(retry, "PAUSES", (0, 0))


def saved(path, array, options=None):
    place = Place.of(path, options)
    with place.fs.open(place.path, "wb") as file:
        np.save(file, array)
    return place


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["<f2", "<f4", ">f4", ">f8", "i1", ">u2", "?"])
@pytest.mark.parametrize("reuse", [False, True])
def test_any_layout_reads_as_native_rows(tmp_path, order, dtype, reuse):
    X = np.asarray(matrix(dtype=dtype), order=order)
    source = pickle.loads(pickle.dumps(NpySource(saved(tmp_path / "x.npy", X))))
    assert source.dtype.isnative
    np.testing.assert_array_equal(rows_of(source, reuse=reuse), X)
    np.testing.assert_array_equal(rows_of(source, 13, 78, reuse), X[13:78])


def test_the_buffer_is_reused_but_not_by_interleaved_reads(tmp_path):
    X = matrix()
    source = NpySource(saved(tmp_path / "x.npy", X))
    (first,), (second,) = source.read(0, 5, reuse=True), source.read(5, 10, reuse=True)
    assert np.shares_memory(first, second)
    a, b = source.read(0, 50, reuse=True), source.read(50, 100, reuse=True)
    np.testing.assert_array_equal([next(a), next(b)], [X[:10], X[50:60]])
    np.testing.assert_array_equal(np.concatenate(list(source.read(0, 100))), X)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.ones(5), "1-D"),
        (np.ones((2, 3, 4)), "3-D"),
        (np.ones((2, 0)), "no columns"),
        (np.ones((2, 3), complex), "complex"),
        (np.array([["a"]]), "real numbers"),
        (np.array([[1.0], [1.0, 2.0]], object), "pickled.*np.save"),
    ],
)
def test_what_is_no_matrix_is_refused(tmp_path, array, message):
    with pytest.raises(DataError, match=f"x.npy.*{message}"):
        NpySource(saved(tmp_path / "x.npy", array))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data[:-100], "promises 100 rows.*97"),
        (lambda data: data[:30], "header"),
        (lambda data: b"", "empty"),
        (lambda data: b"1,2,3\n", "not a .npy"),
        (lambda data: pickle.dumps([1.0]), "pickled"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, damage, message):
    path = tmp_path / "x.npy"
    place = saved(path, matrix())
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(DataError, match=message):
        NpySource(place)


def test_a_file_that_changes_is_noticed(tmp_path):
    source = NpySource(saved(tmp_path / "x.npy", matrix()))
    assert NpySource(saved(tmp_path / "x.npy", matrix(50))).stamp != source.stamp
    with pytest.raises(DataError, match="cut short"):
        rows_of(source)
    with pytest.raises(MissingFileError):
        NpySource(Place.of(tmp_path / "absent.npy"))


@pytest.mark.parametrize("order", "CF")
def test_only_a_whole_read_only_memmap_is_read_through_its_file(tmp_path, order):
    X, path = np.asarray(matrix(), order=order), tmp_path / "x.npy"
    np.save(path, X)
    mapped = np.load(path, mmap_mode="r")
    assert not memmap_source(mapped).resident
    np.testing.assert_array_equal(rows_of(memmap_source(mapped)), X)
    for other in (mapped[10:], mapped.T, np.load(path, mmap_mode="c"), X):
        assert isinstance(memmap_source(other), ArraySource)
    np.save(tmp_path / "other.npy", X + 1)
    (tmp_path / "other.npy").replace(path)
    np.testing.assert_array_equal(rows_of(memmap_source(mapped)), X)


@pytest.mark.parametrize("order", "CF")
def test_a_url_is_read_and_failures_are_retried(s3, monkeypatch, order):
    X = np.asarray(matrix(20, 4), order=order)
    place = saved(f"{s3[0]}/{order}.npy", X, s3[1])
    source = NpySource(place)
    assert (source.remote, source.location) == (True, f"{s3[0]}/{order}.npy")
    fetch, failures = place.fs.cat_ranges, [TimeoutError()]

    def flaky(*args):
        if failures:
            raise failures.pop()
        return fetch(*args)

    monkeypatch.setattr(place.fs, "cat_ranges", flaky)
    np.testing.assert_array_equal(rows_of(source, 3, 17), X[3:17])
    failures += [TimeoutError()] * 3
    with pytest.raises(DataError, match=f"cannot read {place}: Timeout"):
        rows_of(source)


def test_reading_imports_no_other_format(tmp_path):
    np.save(tmp_path / "x.npy", matrix())
    code = (
        "import sys; from snstream.io.sources import formats;"
        "from snstream.io.sources.arrays import npy;"
        "place = npy.Place.of('x.npy'); assert not formats.is_zarr(place);"
        "list(npy.NpySource(place).read(0, 9));"
        "print({'zarr', 'dask', 'pyarrow'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path).strip() == b"set()"
