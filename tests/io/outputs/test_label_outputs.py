import csv
import json
import pickle
import shutil
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
import zarr

from snstream.errors import DataError
from snstream.io.outputs.labels import spool, zarr_group
from snstream.io.outputs.labels.columns import Origin, Wanted
from snstream.io.outputs.labels.formats import check_output
from snstream.io.outputs.labels.spool import LabelSpool, Output
from snstream.io.storage.places import Place
from snstream.io.storage.staging import staging
from tests.io.stores import TableSource, labels_for, matrix, write_labels
from tests.labels import count_rows, read_labels

FIXTURES = Path(__file__).parents[2] / "fixtures" / "labels_v1"
TABLES = ["zarr", "parquet", "csv"]
every_format = pytest.mark.parametrize("suffix", [*TABLES, "npy"])
every_table = pytest.mark.parametrize("suffix", TABLES)


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(spool, "CHUNK_ROWS", 10)
    monkeypatch.setattr(zarr_group, "CHUNK_ROWS", 10)


def columns_of(path):
    """Read an output as a user would, without snstream."""
    if path.suffix == ".zarr":
        group = zarr.open_group(path, mode="r")
        assert sorted(group.array_keys()) == sorted(group.attrs["snstream"]["columns"])
        return {name: group[name][:].tolist() for name in group.attrs["snstream"]["columns"]}
    if path.suffix == ".parquet":
        return pq.read_table(path).to_pydict()
    options = pyarrow.csv.ConvertOptions(null_values=[""])
    return pyarrow.csv.read_csv(path, convert_options=options).to_pydict()


def assert_labels(place, n_rows):
    assert count_rows(place) == n_rows
    np.testing.assert_array_equal(
        read_labels(place), labels_for(0, n_rows).label[:, 0], strict=True
    )


@every_format
@pytest.mark.parametrize("n_rows", [0, 10, 25])
def test_labels_come_back_and_nothing_else_is_left(tmp_path, suffix, n_rows):
    place = Place.of(tmp_path / "new" / f"out.{suffix}")
    assert count_rows(place) is None
    write_labels(place, 0, 31)
    write_labels(place, 0, n_rows, ids=list(range(n_rows)))
    assert_labels(place, n_rows)
    assert [path.name for path in (tmp_path / "new").iterdir()] == [f"out.{suffix}"]


@every_table
def test_tables_hold_ids_ranks_and_outliers(tmp_path, suffix):
    path, ids = tmp_path / f"out.{suffix}", [f'é, "{row}"' for row in range(25)]
    write_labels(Place.of(path), 0, 25, top=2, ids=ids, outlier_angle=1.0)
    label, probability, angle, *_ = labels_for(0, 25, 2)
    expected = {
        "label": label[:, 0],
        "probability": probability[:, 0],
        "angle": angle,
        "label_2": label[:, 1],
        "probability_2": probability[:, 1],
        "outlier": np.arange(25) > 16,
    }
    found, id_name = columns_of(path), "id" if suffix == "zarr" else "key"
    assert list(found) == [id_name, *expected]
    assert found[id_name] == ids
    for name, values in expected.items():
        np.testing.assert_array_equal(np.array(found[name], values.dtype), values)


@every_table
def test_an_id_named_like_a_result_is_called_id(tmp_path, suffix):
    write_labels(Place.of(tmp_path / f"out.{suffix}"), 0, 2, ids=[-5, 7], id_name="label")
    found = columns_of(tmp_path / f"out.{suffix}")
    assert (found["id"], found["label"]) == ([-5, 7], [0, 1])


@pytest.mark.parametrize(
    ("ids", "stored"),
    [
        (pa.array([1, None]), ["1", ""]),
        (pa.array(["a", "b"]).dictionary_encode(), ["a", "b"]),
        (pa.array([2**63, 0], pa.uint64()), [2**63, 0]),
        (pa.array([b"\xff\x00", b"ab"], pa.binary(2)), ["ff00", "6162"]),
        (pa.array([bytes(16)] * 2, pa.uuid()), [str(uuid.UUID(int=0))] * 2),
    ],
)
def test_ids_of_any_type_are_stored(tmp_path, ids, stored):
    for suffix in TABLES:
        write_labels(Place.of(tmp_path / f"out.{suffix}"), 0, 2, ids=ids)
    assert columns_of(tmp_path / "out.zarr")["id"] == stored
    assert columns_of(tmp_path / "out.parquet")["key"] == ids.to_pylist()
    assert count_rows(Place.of(tmp_path / "out.csv")) == 2


def test_csv_ids_stay_text_and_are_escaped_once(tmp_path):
    risky, safe = ["=1+1", "+1", "-x", "@a", "\tb", "\rc"], ['line\n"two"\n', "007", "'kept"]
    place = Place.of(tmp_path / "out.csv")
    write_labels(place, 0, 9, ids=risky + safe, id_name="=key")
    write_labels(place, 9, 10, ids=["=2"], id_name="=key", keep_rows=9)
    with open(place.path, newline="", encoding="utf-8") as file:
        first = [row[0] for row in csv.reader(file)]
    assert first == ["'=key", *(f"'{text}" for text in risky), *safe, "'=2"]
    assert_labels(place, 10)


@every_format
@pytest.mark.parametrize(("keep", "stop"), [(25, 48), (20, 21), (7, 12), (25, 25)])
def test_extending_keeps_the_first_rows(tmp_path, suffix, keep, stop):
    path, whole = tmp_path / f"out.{suffix}", tmp_path / f"whole.{suffix}"
    ids = [f"row {row}" for row in range(50)]
    write_labels(Place.of(path), 0, 25, ids=ids[:25])
    write_labels(Place.of(path), keep, stop, ids=ids[keep:stop], keep_rows=keep)
    assert_labels(Place.of(path), stop)
    if suffix != "npy":
        write_labels(Place.of(whole), 0, stop, ids=ids[:stop])
        np.testing.assert_equal(columns_of(path), columns_of(whole))


def test_zarr_keeps_the_workers_files_and_extends_without_touching_old_chunks(tmp_path):
    place = Place.of(tmp_path / "out.zarr")
    source = TableSource(matrix(10))
    with staging(place) as stage:
        spooled = LabelSpool.open(stage, Output(place), source, np.array([0, 10]))
        chunks = {0: spooled.write_chunk(0, labels_for(0, 10))}
        (written,) = (path.stat() for path in tmp_path.rglob("label/c/0"))
        spooled.finish(source, chunks, Origin())
    write_labels(place, 10, 25, keep_rows=10)
    write_labels(place, 25, 40, keep_rows=25)
    final = (tmp_path / "out.zarr/label/c/0").stat()
    assert (final.st_ino, final.st_mtime_ns) == (written.st_ino, written.st_mtime_ns)


@every_table
def test_an_output_that_does_not_match_is_not_extended(tmp_path, suffix):
    place = Place.of(tmp_path / f"out.{suffix}")
    write_labels(place, 0, 5, ids=list(range(5)))
    with pytest.raises(DataError, match="the new rows have label, probability, angle"):
        write_labels(place, 5, 7, keep_rows=5)
    with pytest.raises(DataError, match="label_2"):
        write_labels(place, 5, 6, top=2, ids=[5], keep_rows=5)
    with pytest.raises(DataError, match="it has 5 rows"):
        write_labels(place, 6, 7, ids=[6], keep_rows=6)
    if suffix != "csv":
        with pytest.raises(DataError, match="has type string"):
            write_labels(place, 5, 6, ids=["a"], keep_rows=5)
    assert_labels(place, 5)


def test_chunks_are_written_in_any_order_and_all_are_needed(tmp_path):
    place, source = Place.of(tmp_path / "out.npy"), TableSource(matrix(35))
    with staging(place) as stage:
        spooled = LabelSpool.open(stage, Output(place), source, np.array([0, 10, 20, 30, 35]))
        spooled = pickle.loads(pickle.dumps(spooled))
        with ThreadPoolExecutor(4) as pool:
            order = [2, 0, 0, 0]
            written = pool.map(spooled.write_chunk, order, [labels_for(0, 10)] * 4)
            chunks = dict(zip(order, written, strict=True))
        with pytest.raises(DataError, match="from row 10"):
            spooled.finish(source, chunks, Origin())
        with pytest.raises(ValueError, match="takes 5 labels"):
            spooled.write_chunk(3, labels_for(30, 40))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("out.txt", {}, r"\.zarr, \.parquet"),
        ("out.npy", {"top": 2}, "labels alone"),
        ("out.npy", {"outliers": True}, "labels alone"),
        ("out.csv", {"top": 0}, "at least 1"),
    ],
)
def test_an_impossible_output_is_refused_at_once(tmp_path, name, options, message):
    with pytest.raises(DataError, match=message):
        check_output(Place.of(tmp_path / name), Wanted(**options))


def test_nothing_but_a_label_output_is_replaced(tmp_path):
    zarr.create_array(tmp_path / "data.zarr", data=matrix())
    (tmp_path / "shards.parquet").mkdir()
    write_labels(Place.of(tmp_path / "noted.zarr"), 0, 5)
    (tmp_path / "noted.zarr/notes.txt").write_text("mine")
    before = set(tmp_path.rglob("*"))
    for name in ("data.zarr", "shards.parquet", "noted.zarr"):
        with pytest.raises(DataError, match="left as it is"):
            write_labels(Place.of(tmp_path / name), 0, 5)
    assert set(tmp_path.rglob("*")) == before


@every_format
@pytest.mark.slow_but_first
def test_an_output_at_a_url_is_replaced_and_extended(s3, suffix):
    place = Place.of(f"{s3[0]}/labels-{suffix}/out.{suffix}", s3[1])
    write_labels(place, 0, 3)
    write_labels(place, 0, 12, ids=list("abcdefghijkl"))
    write_labels(place, 12, 15, ids=list("mno"), keep_rows=12)
    assert_labels(place, 15)
    assert place.fs.ls(place.path.rpartition("/")[0]) == [place.path]


def test_a_remote_name_that_could_match_other_objects_is_refused():
    with pytest.raises(DataError, match="cannot hold"):
        check_output(Place.of("memory://runs/*.zarr"))


@pytest.mark.parametrize("suffix", ["", ".zarr", ".parquet", ".csv", ".npy"])
def test_version_1_outputs_still_open_and_extend(tmp_path, suffix):
    path = shutil.copytree(FIXTURES, tmp_path / "copy") / f"labels{suffix}"
    assert_labels(Place.of(path), 5)
    write_labels(Place.of(path), 5, 7, ids=["f", "g"], keep_rows=5)
    assert_labels(Place.of(path), 7)


def test_a_later_version_is_refused(tmp_path):
    shutil.copytree(FIXTURES, tmp_path, dirs_exist_ok=True)
    later = {"kind": "labels", "version": 2}
    zarr.open_group(tmp_path / "labels.zarr").attrs["snstream"] = later
    table = pq.read_table(FIXTURES / "labels.parquet")
    table = table.replace_schema_metadata({"snstream": json.dumps(later)})
    pq.write_table(table, tmp_path / "labels.parquet")
    for name in ("labels.zarr", "labels.parquet"):
        with pytest.raises(DataError, match="format version 2"):
            count_rows(Place.of(tmp_path / name))
