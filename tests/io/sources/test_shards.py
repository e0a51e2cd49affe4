"""Shards that disagree, sets that lie side by side, and files that are passed over."""

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from snstream import open_source
from snstream.errors import DataError
from snstream.io.columns.types import common_type, read_as
from snstream.io.sources.arrays.memory import ArraySource
from snstream.io.sources.base import Chain
from snstream.io.sources.shards import agreeing
from tests.io.samples import IDS, MATRIX, column_of, rows_of, saved

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NAMES = np.array([f"f{number}" for number in range(12)])
ORDER = np.random.default_rng(0).permutation(12)


class Named(ArraySource):
    def __init__(self, rows, names):
        super().__init__(rows)
        self.dimension_names, self.location = tuple(names.tolist()), "somewhere"


def two_shards(folder, first, second):
    for number, columns in enumerate((first, second)):
        rows = pa.table(columns).slice(15 * number, 15)
        pq.write_table(rows, folder / f"part-{number}.parquet")
    return folder


def matrices(folder, sizes):
    for name, n_rows in sizes.items():
        np.save(saved(folder, f"{name}.npy", ""), MATRIX[:n_rows])
    return folder


def test_dimensions_are_aligned_by_name():
    parts = agreeing([Named(MATRIX[:9], NAMES), Named(MATRIX[9:, ORDER], NAMES[ORDER])])
    assert_array_equal(rows_of(Chain(parts, "X")), MATRIX)
    assert parts[1].location == "somewhere"
    with pytest.raises(DataError, match="'year' in place of 'f11'"):
        agreeing([Named(MATRIX, NAMES), Named(MATRIX, np.append(NAMES[:11], "year"))])


@pytest.mark.parametrize(("suffix", "write"), [("csv", pa.csv.write_csv), ("pq", pq.write_table)])
def test_files_with_reordered_columns(tmp_path, suffix, write):
    table = pa.table(dict(zip(NAMES.tolist(), MATRIX.T, strict=True)))
    write(table[:9], tmp_path / f"0.{suffix}")
    write(table[9:].select(ORDER.tolist()), tmp_path / f"1.{suffix}")
    assert_array_equal(rows_of(open_source(tmp_path)), MATRIX)


def test_vector_columns_of_different_names(tmp_path):
    vectors = list(MATRIX)
    with pytest.warns(UserWarning, match="'minilm' in .* but 'e5' in"):
        open_source(two_shards(tmp_path, {"minilm": vectors}, {"e5": vectors}))
    with pytest.raises(DataError, match="--column"):
        open_source(two_shards(tmp_path, {"minilm": vectors}, {"e5": vectors, "minilm": IDS}))


def test_ids_survive_other_spellings_and_their_loss_is_told(tmp_path):
    def shards(first, second):
        return two_shards(tmp_path, *({name: IDS, "v": list(MATRIX)} for name in (first, second)))

    assert column_of(open_source(shards("doc_id", "DocID")), "doc_id") == IDS
    with pytest.warns(UserWarning, match="all are written as 'uuid'"):
        assert column_of(open_source(shards("uuid", "key"))) == IDS
    with pytest.warns(UserWarning, match="part-0.parquet has no ids"):
        assert open_source(shards("title", "id")).id_column is None


@pytest.mark.parametrize(
    ("large", "small", "kind"),
    [(2**63, -1, pa.string()), (2**63, 1, pa.uint64()), (5, -1, pa.int64())],
)
def test_signed_and_unsigned_ids_find_one_type(tmp_path, large, small, kind):
    ids = np.full(30, large, "u8"), np.full(30, small, "i4")
    source = open_source(two_shards(tmp_path, *({"id": i, "v": list(MATRIX)} for i in ids)))
    assert common_type(source, "id") == kind
    assert [int(piece[0].as_py()) for piece in read_as(source, "id", kind)] == [large, small]


@pytest.mark.parametrize(
    "sizes",
    [
        {"minilm/0": 9, "minilm/1": 4, "mpnet/0": 9, "mpnet/1": 4},
        {"image_features": 9, "caption_features": 20},
        {"before": 9, "after": 9},
    ],
)
def test_stacked_sets_are_told(tmp_path, sizes):
    with pytest.warns(UserWarning, match="separate sets"):
        open_source(matrices(tmp_path, sizes))
    open_source([tmp_path / f"{name}.npy" for name in sizes])


@pytest.mark.parametrize(
    "sizes",
    [
        {"2024-01/part-0": 9, "2024-02/part-0": 9},
        {"lang=en/0f3a9c7e11": 9, "lang=german/b2c4d6e8fa": 9},
        {"a": 9, "b": 9},
        {"train/0": 20, "test/0": 5},
    ],
)
def test_plain_shards_pass_in_silence(tmp_path, sizes):
    assert "passed_over" not in open_source(matrices(tmp_path, sizes)).describe()


def test_files_that_are_passed_over_are_listed(tmp_path):
    matrices(tmp_path, {"part-0": 30})
    for number in range(40):
        saved(tmp_path, f"{number}.jpg", bytes(5000))
    for name in ("_metadata", "_SUCCESS", "_snstream-rows-v1"):  # the last two are only marks
        saved(tmp_path, name, "")
    listed = open_source(tmp_path).describe()["passed_over"]
    assert (listed[0], listed[20:]) == (f"{tmp_path}/0.jpg", ["... 21 more"])


def test_a_models_weights_give_way_to_text(tmp_path):
    np.savetxt(tmp_path / "vectors.txt", MATRIX)
    saved(tmp_path, "model.safetensors", "")
    with pytest.warns(UserWarning, match="model.safetensors"):
        assert_array_equal(rows_of(open_source(tmp_path)), MATRIX)


@pytest.mark.parametrize(
    ("name", "size"), [("part-1.dat", 1), ("more.json", 5000), ("model.safetensors", 1)]
)
def test_a_file_that_could_be_data_is_told(tmp_path, name, size):
    saved(matrices(tmp_path, {"part-0": 30}), name, bytes(size))
    with pytest.warns(UserWarning, match=name):
        assert_array_equal(rows_of(open_source(tmp_path)), MATRIX)
