"""Array-likes, and the files that paths stand for."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from snstream.errors import DataError, MissingFileError
from snstream.io.sources.opening import open_source
from tests.io.samples import MATRIX, column_of, rows_of, saved


class Convertible:
    def __array__(self, dtype=None, copy=None):
        return MATRIX


def object_vector():
    vectors = np.empty(len(MATRIX), object)
    vectors[:] = list(MATRIX)
    return vectors


@pytest.mark.parametrize(
    "X",
    [MATRIX, MATRIX.tolist(), list(MATRIX), MATRIX.astype(object), object_vector(), Convertible()],
)
def test_array_likes(X):
    assert_array_equal(rows_of(open_source(X)), MATRIX)


def test_arrays_and_sources_are_not_copied():
    source = open_source(MATRIX)
    assert np.shares_memory(next(source.read(0, 5)), MATRIX)
    assert open_source(source) is source


def test_masked_values_are_null():
    rows = rows_of(open_source(np.ma.masked_equal([[1, 2], [3, 4]], 3)))
    assert_array_equal(rows, [[1, 2], [np.nan, 4]])


def test_sparse_stays_sparse_at_any_width():
    source = open_source(sparse.eye(3, 100_000, format="coo"))
    assert source.sparse
    assert source.shape == (3, 100_000)


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (MATRIX[0], "Reshape your data"),
        (MATRIX * 1j, "Complex data not supported"),
        (MATRIX[:0], r"0 sample\(s\)"),
        (MATRIX[:, :0], r"0 feature\(s\)"),
        (MATRIX[None], "dim 3"),
        ([[1, 2], [3]], "row 1: 1 values"),
        ([["a", "b"]], "strings"),
        (np.zeros((1, 65_537)), "limit of 65,536"),
    ],
)
def test_bad_arrays(X, message):
    with pytest.raises(DataError, match=message):
        open_source(X)


def test_a_plain_matrix_has_no_columns_to_choose():
    with pytest.raises(DataError, match="no column 'id'"):
        open_source(MATRIX, id_column="id")


def test_opening_an_array_imports_no_reader():
    script = (
        "import sys, numpy; from snstream.io.sources.opening import open_source;"
        "open_source(numpy.ones((1, 3)));"
        "print([m for m in ('pyarrow', 'pandas', 'zarr', 'dask', 'sklearn') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


@pytest.fixture
def shards(tmp_path):
    (tmp_path / "a").mkdir()
    for name, rows in {"a/part-2": MATRIX[:7], "a/part-10": MATRIX[7:20], "b": MATRIX[20:]}.items():
        np.save(tmp_path / name, rows)
    np.save(tmp_path / "a/part-3", MATRIX[:0])
    for clutter in ("_SUCCESS", ".b.npy", "README.md", "info.json", "ids.txt", "c.npy.partial"):
        saved(tmp_path, clutter, "x")
    saved(tmp_path, "_temporary/d.npy", "x")
    return tmp_path


@pytest.mark.parametrize("pattern", ["", "*", "**", "**/*.npy"])
def test_shards_come_in_natural_order_without_clutter(shards, pattern):
    source = open_source(shards / pattern)
    assert_array_equal(rows_of(source), MATRIX)
    assert source.locate(8) == f"{shards}/a/part-10.npy, row 1"


def test_a_list_keeps_its_order(shards):
    source = open_source([shards / "b.npy", str(shards / "a")])
    assert_array_equal(rows_of(source), np.vstack([MATRIX[20:], MATRIX[:20]]))


def test_brackets_in_a_name_are_no_glob(tmp_path):
    path = saved(tmp_path, "run [1]/a.csv", "x,y\n1,2\n")
    assert open_source(path).shape == open_source(path.parent).shape == (1, 2)


def test_text_shards_pass_over_empty_ones_and_agree_on_ids(tmp_path):
    saved(tmp_path, "0.jsonl", '{"id": 1, "v": [1, 2]}')
    saved(tmp_path, "1.jsonl", "")
    saved(tmp_path, "2.jsonl", '{"id": "b", "v": [3, 4]}')
    saved(tmp_path, "dataset_info.json", "{}")
    assert column_of(open_source(tmp_path)) == ["1", "b"]


def test_mixed_formats_are_refused(shards):
    saved(shards, "labels.csv", "x,y\n1,2\n")
    with pytest.raises(DataError, match=r"mixes formats: CSV \(.*labels.csv\) and NumPy"):
        open_source(shards)


@pytest.mark.parametrize("name", ["absent.csv", "*.parquet"])
def test_missing_paths(tmp_path, name):
    with pytest.raises(MissingFileError, match=name[-4:]):
        open_source(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("a.pkl", "pickle"),
        ("a.xlsx", "as CSV"),
        ("a.bin", "binary data"),
        ("a.npy.gz", "decompress"),
    ],
)
def test_other_files_are_explained(tmp_path, name, message):
    with pytest.raises(DataError, match=message):
        open_source(saved(tmp_path, name, MATRIX.tobytes()))


def test_a_folder_without_data(tmp_path):
    with pytest.raises(DataError, match="no data files"):
        open_source(tmp_path)
