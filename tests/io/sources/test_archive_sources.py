""".npz, HDF5 and .fvecs files."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from snstream.errors import DataError
from snstream.io.sources.opening import open_source
from tests.io.samples import IDS, MATRIX, column_of, rows_of


def test_a_sparse_archive(tmp_path):
    sparse.save_npz(tmp_path / "a.npz", sparse.csc_array(MATRIX))
    source = open_source(tmp_path / "a.npz")
    assert source.sparse
    assert_array_equal(next(source.read(3, 9)).toarray(), MATRIX[3:9])


def test_sparse_indices_out_of_range_are_refused(tmp_path):
    matrix = sparse.csr_array(MATRIX)
    matrix.indices[5] = 1000
    sparse.save_npz(tmp_path / "a.npz", matrix)
    with pytest.raises(DataError, match="damaged"):
        open_source(tmp_path / "a.npz")


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"format_version": 1, "means": MATRIX}, "is a snstream model"),
        ({"train": MATRIX, "test": MATRIX}, "'train', 'test'. Choose one"),
        ({"vectors": MATRIX.astype(object)}, "pickled"),
        ({"vector": MATRIX[0]}, r"no 2-D array .*\(12,\)"),
    ],
)
def test_archives_without_one_matrix(tmp_path, arrays, message):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(DataError, match=message):
        open_source(tmp_path / "a.npz")


def test_choosing_arrays(tmp_path):
    np.savez(tmp_path / "a.npz", a=-MATRIX, b=MATRIX, names=IDS, notes=np.array(IDS, object))
    source = open_source(tmp_path / "a.npz", column="b", id_column="names")
    assert_array_equal(rows_of(source), MATRIX)
    assert column_of(source) == IDS
    assert source.side_columns == ("names",)


def test_an_open_hdf5_dataset(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["train"], file["test"], file["id"] = MATRIX.astype(">f4"), MATRIX[:3], np.arange(30)
        source = open_source(dataset := file["train"])
        assert_array_equal(rows_of(source, 4, 9), MATRIX[4:9])
        assert column_of(source) == list(range(30))
        assert source.dtype == np.float32
    with pytest.raises(DataError, match="closed"):
        open_source(dataset)


def test_an_fvecs_row_of_another_length_is_named(tmp_path):
    np.array([[2, 1, 1], [2, 1, 1], [5, 1, 1]], "<i4").tofile(tmp_path / "a.ivecs")
    with pytest.raises(DataError, match="row 2: the vector claims 5"):
        rows_of(open_source(tmp_path / "a.ivecs"))
