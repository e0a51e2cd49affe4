"""Delta and Lance tables, and those that are refused."""

import json
import pickle
import struct
import sys
import uuid
import zlib

import fsspec
import ml_dtypes
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from snstream import SphericalKMeans, open_source
from snstream.errors import DataError
from tests.io.samples import IDS, MATRIX, column_of, list_table, rows_of, saved

deltalake, lance = pytest.importorskip("deltalake"), pytest.importorskip("lance")

TABLE = list_table()
Z85 = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"


class Delta:
    files, open = "*.parquet", staticmethod(deltalake.DeltaTable)

    def append(self, path, rows, **options):
        deltalake.write_deltalake(path, rows, mode="append", **options)

    def compact(self, path):
        self.open(path).optimize.compact()


class Lance:
    files, open = "data/*.lance", staticmethod(lance.dataset)

    def append(self, path, rows, **options):
        lance.write_dataset(rows, path, mode="append" if path.exists() else "create", **options)

    def compact(self, path):
        self.open(path).optimize.compact_files()


@pytest.fixture(params=[Delta, Lance])
def kind(request):
    return request.param()


@pytest.fixture
def path(kind, tmp_path):
    for low in (0, 10):
        kind.append(tmp_path / "my table", TABLE.slice(low, 10))
    return tmp_path / "my table"


def assert_holds(source, rows):
    """The vectors go with their ids, in whatever order."""
    found = [IDS.index(name) for name in column_of(source)]
    assert sorted(found) == list(rows)
    assert_array_equal(rows_of(source), MATRIX[found])
    assert_array_equal(rows_of(source, 3, len(found) - 1), MATRIX[found[3:-1]])


def test_live_rows_however_the_table_is_reached(kind, path):
    kind.open(path).delete("id in ('doc-0', 'doc-13')")
    for target in (path, path.parent, path / kind.files, path / "**", [*path.glob(kind.files)]):
        assert_holds(open_source(target), [row for row in range(20) if row not in (0, 13)])


def test_a_source_keeps_its_version_when_pickled(kind, path):
    sent = pickle.dumps(source := open_source(path))
    kind.open(path).delete("id = 'doc-4'")
    kind.append(path, TABLE[20:])
    assert source.portable
    assert column_of(pickle.loads(sent)) == IDS[:20]
    assert_holds(pickle.loads(sent), range(20))


def test_update_takes_appended_rows_once(kind, path):
    model = SphericalKMeans(2, random_state=0, n_jobs=1).fit(path)
    kind.append(path, TABLE[20:25])
    assert [model.update(at).last_update_["rows"] for at in (path, path / kind.files)] == [5, 0]
    kind.compact(path)
    assert model.update(path).n_samples_seen_ == 25
    kind.open(path).delete("id = 'doc-3'")
    kind.append(path, TABLE[25:])
    with pytest.warns(UserWarning, match="all rows are fitted again"):
        assert model.update(path).n_samples_seen_ == len(TABLE) - 1


def test_a_missing_library_is_named(path, monkeypatch):
    for name in ("deltalake", "lance"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(DataError, match=r"`(delta|lance)` extra"):
        open_source(path)


def test_a_table_on_s3(path, s3):
    url, options = f"{s3[0]}/{uuid.uuid4().hex}", s3[1]
    fsspec.filesystem("s3", **options).put(str(path), url, recursive=True)
    assert_holds(pickle.loads(pickle.dumps(open_source(url, storage_options=options))), range(20))
    assert_holds(open_source(url), range(20))  # The environment names the same server.


@pytest.mark.parametrize("mapping", ["none", "name"])
def test_delta_partitions_and_column_mapping(tmp_path, mapping):
    topics = ["a b%20", None, "c"] * 10
    options = {"partition_by": ["topic"], "configuration": {"delta.columnMapping.mode": mapping}}
    Delta().append(tmp_path, TABLE.append_column("topic", [topics]), **options)
    Delta.open(tmp_path).delete("id = 'doc-29'")
    assert_holds(source := open_source(tmp_path), range(29))
    assert column_of(source, "topic") == [topics[IDS.index(name)] for name in column_of(source)]
    if mapping == "none":
        assert_holds(open_source(tmp_path / "topic=c"), range(2, 29, 3))


def test_delta_rows_from_before_the_vector_column_are_null(tmp_path):
    Delta().append(tmp_path, TABLE.select(["id"])[:5])
    Delta().append(tmp_path, TABLE[5:], schema_mode="merge")
    rows = rows_of(open_source(tmp_path))
    assert np.isnan(rows[:5]).all()
    assert_array_equal(rows[5:], MATRIX[5:])


def delete_by_vector(table, rows):
    """Write what Spark does: a roaring bitmap in a file, and the commit that refers to it."""
    log = (table / "_delta_log" / f"{0:020}.json").read_text().splitlines()
    add = next(action["add"] for action in map(json.loads, log) if "add" in action)
    header = 1681511377, 1, 0, 12346, 1, 0, len(rows) - 1, 16
    bitmap, name = struct.pack(f"<IQIIIHHI{len(rows)}H", *header, *rows), uuid.uuid4()
    framed = struct.pack(">BI", 1, len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap))
    saved(table, f"deletion_vector_{name}.bin", framed)
    words = struct.unpack(">4I", name.bytes)
    encoded = "".join(Z85[word // 85**place % 85] for word in words for place in range(4, -1, -1))
    vector = {"storageType": "u", "pathOrInlineDv": encoded, "offset": 1}
    vector |= {"sizeInBytes": len(bitmap), "cardinality": len(rows)}
    remove = {"path": add["path"], "dataChange": True, "deletionTimestamp": 1}
    actions = {"remove": remove}, {"add": {**add, "deletionVector": vector}}
    saved(table, f"_delta_log/{1:020}.json", "\n".join(map(json.dumps, actions)))


def test_delta_deletion_vectors(tmp_path):
    options = {
        "partition_by": ["part"],
        "configuration": {"delta.enableDeletionVectors": "true"},
        "writer_properties": deltalake.WriterProperties(max_row_group_size=4),
    }
    Delta().append(
        table := tmp_path / "a b", TABLE.append_column("part", [["x y%"] * 30]), **options
    )
    delete_by_vector(table, gone := [0, 4, 5, 6, 7, 21])
    fsspec.filesystem("memory").put(str(table), url := f"memory://{uuid.uuid4()}", recursive=True)
    for target in (table, url):
        assert_holds(open_source(target), sorted(set(range(30)) - set(gone)))


def test_lance_bfloat16(tmp_path):
    from lance.arrow import BFloat16Array

    halves = MATRIX.astype(ml_dtypes.bfloat16)
    vectors = pa.FixedSizeListArray.from_arrays(BFloat16Array.from_numpy(halves.ravel()), 12)
    lance.write_dataset(pa.table({"my vector": vectors}), tmp_path)
    assert_array_equal(rows_of(open_source(tmp_path), 5, 20), halves[5:20].astype("f4"))


@pytest.mark.parametrize(
    ("marker", "title"), [("metadata/v1.metadata.json", "Iceberg"), (".hoodie/a", "Hudi")]
)
@pytest.mark.parametrize("target", ["", "t", "t/data", "t/data/*/*.parquet"])
def test_other_table_formats_are_refused(tmp_path, marker, title, target):
    saved(tmp_path, f"t/{marker}", "{}")
    pq.write_table(TABLE, saved(tmp_path, "t/data/day=1/a.parquet", ""))
    with pytest.raises(DataError, match=f"{title} table"):
        open_source(tmp_path / target)
