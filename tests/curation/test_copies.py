"""Rows that `split` and `kept` write read back with the values that they had."""

import datetime
import json
from contextlib import suppress

import deltalake
import lance
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.json
import pyarrow.parquet as pq
import pytest
from pyarrow import feather

from snstream import SphericalKMeans, find_duplicates, open_source, split
from snstream.curation import kept
from snstream.io.columns.copying import Copy
from tests.curation import arrow_tables as tables

N = 60
ROWS = np.random.default_rng(0).normal(size=(N, 16)).astype(np.float32)
ROWS[40:50] = ROWS[:10]
STAYS = np.r_[0:40, 50:N]
BASE = {"id": range(N), "embedding": list(ROWS)}


@pytest.fixture(scope="module")
def model():
    return SphericalKMeans(3, random_state=0).fit(ROWS)


@pytest.fixture(autouse=True)
def _in_its_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def copied(X):
    """All rows, as none is a duplicate of the other set."""
    find_duplicates(X, 1.0, against=np.ones((1, open_source(X).n_columns)), kept="copy")
    return pq.read_table("copy")


def write_json_lines(table, path):
    with open(path, "w") as file:
        file.writelines(f"{json.dumps(row)}\n" for row in table.to_pylist())


def read_delta(path):
    return ds.dataset(path).to_table()  # it has one file, and no rows were deleted


EVERY = list(tables.WRAPPERS)
FORMATS = {
    "parquet": (tables.IN_ARROW, EVERY, pq.write_table, pq.read_table),
    "arrow": (tables.IN_ARROW, EVERY, feather.write_feather, feather.read_table),
    "delta": (
        tables.IN_DELTA,
        ["list", "struct", "map"],
        lambda table, path: deltalake.write_deltalake(path, table),
        read_delta,
    ),
    "lance": (
        tables.IN_LANCE,
        EVERY[:3],
        lance.write_dataset,
        lambda p: lance.dataset(p).to_table(),
    ),
    "jsonl": (tables.IN_JSON, EVERY[:2], write_json_lines, pyarrow.json.read_json),
}


def plainly(value):
    """pandas has arrays for lists, and several words for a gap."""
    if isinstance(value, dict):
        return {key: plainly(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return list(map(plainly, value))
    return None if pd.isna(value) else value


def as_pandas_may(value, nested=False):
    """It makes floats of nested integers in just those chunks that have a gap."""
    if isinstance(value := plainly(value), dict):
        return {key: as_pandas_may(item, True) for key, item in value.items()}
    if isinstance(value, list):
        return [as_pandas_may(item, True) for item in value]
    return float(value) if nested and type(value) in (int, np.int64, np.uint64) else value


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2, 3))])
@pytest.mark.parametrize("suffix", FORMATS)
def test_three_readers_find_the_values_of_the_input(model, suffix, seed, monkeypatch):
    monkeypatch.setattr(kept, "_FILE_BYTES", 2000)
    monkeypatch.setattr("snstream.io.columns.copying.PIECE_BYTES", 3000)
    leaves, wrappers, write, read = FORMATS[suffix]
    table = tables.random_table(np.random.default_rng(seed), N, leaves, wrappers)
    for name, values in BASE.items():
        table = table.append_column(name, pa.array(values))
    write(table, path := f"in.{suffix}")
    given, source = read(path), open_source(path, column="embedding")
    split(model, source, "shards")
    find_duplicates(source, kept="clean")
    by_id = np.argsort(model.labels_, kind="stable")
    for folder, rows in (("shards", by_id), ("clean", STAYS)):
        back = pq.read_table(folder)
        assert [name for name in back.column_names if name != "label"] == given.column_names
        assert back.schema.field("c3").metadata == given.schema.field("c3").metadata
        if suffix not in ("delta", "jsonl"):
            assert back.schema.metadata[b"origin"] == b"a test"
        polars = pl.read_parquet(folder)
        for name in given.column_names:
            readings = [
                (back[name].to_pylist(), given[name].to_pylist()),
                (polars[name].to_list(), pl.from_arrow(given.select([name]))[name].to_list()),
            ]
            with suppress(pa.ArrowNotImplementedError):  # pandas cannot read every input
                own = given.select([name]).to_pandas()[name].tolist()
                found = pd.read_parquet(folder, columns=[name])[name].tolist()
                assert list(map(as_pandas_may, found)) == [as_pandas_may(own[row]) for row in rows]
            for ours, theirs in readings:
                assert ours == [theirs[row] for row in rows], name


@pytest.mark.parametrize(
    "times",
    [
        pa.array([datetime.datetime(9999, 12, 31), datetime.datetime(1, 1, 2)] * 30),
        pa.array([1_700_000_000_123_456_789, None] * 30, pa.timestamp("ns")),
    ],
    ids=["far", "fine"],
)
def test_int96_times_keep_their_range_or_their_digits(times):
    table = pa.table({**BASE, "at": times, "within": pa.StructArray.from_arrays([times], ["at"])})
    pq.write_table(table, "in.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    assert copied("in.parquet").select(["at", "within"]) == table.select(["at", "within"])


def test_views_runs_and_extensions_are_copied():
    lists = [[f"text {row}"] * (row % 3) if row % 5 else None for row in range(N)]
    table = pa.table(
        {
            **BASE,
            "views": pa.array(lists, pa.list_view(pa.string_view())),
            "runs": pa.RunEndEncodedArray.from_arrays([7, N], ["a", None]),
            "uuid": pa.array([bytes([row] * 16) for row in range(N)], pa.uuid()),
        }
    )
    back = copied(open_source(table[3:], id_column="id"))
    assert back.to_pydict() == table[3:].to_pydict()
    assert back["uuid"].type == pa.uuid()


def test_what_parquet_cannot_hold_is_refused_by_name_before_the_work(model, tmp_path):
    spans = pa.array([(1, 2, 3)] * N, pa.month_day_nano_interval())
    rows = list(np.vstack([np.zeros(16, np.float32), ROWS[1:]]))  # the work would stop at once
    table = pa.table({"embedding": rows, "spans": spans})
    for attempt in (lambda: split(model, table, "out"), lambda: copied(table)):
        with pytest.raises(ValueError, match="Parquet lacks in the column 'spans'"):
            attempt()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("stored", [True, False])
def test_pandas_gets_its_types_and_its_index_back(model, stored):
    frame = pd.DataFrame(
        {"embedding": list(ROWS), "hash": pd.array([2**60 + 1, None] * 30, "Int64")}
    )
    frame["Label"] = pd.Categorical(["low", "high"] * 30, ["none", "low", "high"], ordered=True)
    frame["tags"] = [[2**60 + 1]] * N
    frame.index = pd.RangeIndex(100, 100 + 2 * N, 2, name="doc")
    frame.to_parquet("in.parquet")
    with pytest.warns(UserWarning, match="'Label' of .* is written as 'input_Label'"):
        split(model, "in.parquet" if stored else frame, "out")
    back = pd.read_parquet("out")
    back = (back if stored else back.set_index("doc")).sort_index()
    assert back.index.tolist() == frame.index.tolist()
    assert back["hash"].equals(frame["hash"].set_axis(back.index))
    assert back["input_Label"].array.equals(frame["Label"].array)
    assert plainly(back["tags"].tolist()) == frame["tags"].tolist()


def test_the_names_of_folders_become_columns():
    keys = {"language": ["en/us", None, "de"] * 20, "year": [2024, 2025] * 30}
    table = pa.table({**BASE, **keys})
    hive = {"partitioning": list(keys), "partitioning_flavor": "hive"}
    ds.write_dataset(table, "run=7", format="parquet", **hive)
    for path in ("run=7", "run=7/*/*/*.parquet"):
        assert copied(path).sort_by("id").to_pydict() == table.to_pydict()
    marks = find_duplicates("run=7", keep_by="year")
    assert marks["cosine"].null_count == 50


def test_shards_are_aligned_by_the_names_of_their_columns(tmp_path):
    (tmp_path / "in").mkdir()
    for part, (key, order) in enumerate([("id", range(16)), ("ID", range(15, -1, -1))]):
        rows = np.arange(30) + 30 * part
        meta = [{"a": 1}] * 30 if part else [{"b": "x", "a": 2.5}] * 30
        columns = {key: rows, "meta": meta, **{f"d{j}": ROWS[rows, j] for j in order}}
        pq.write_table(pa.table(columns), f"in/part-{part}.parquet")
    back = copied("in")
    assert back["id"].to_pylist() == list(range(N))
    assert back["meta"].to_pylist() == [{"b": "x", "a": 2.5}] * 30 + [{"b": None, "a": 1}] * 30
    assert np.array_equal(np.transpose(back.columns[2:]), ROWS)


def test_json_keeps_late_fields_and_says_what_it_writes_as_text(monkeypatch):
    monkeypatch.setattr("snstream.io.sources.text.decoding.BLOCK_CHARACTERS", 2000)
    records = [{"id": row, "vector": [0.1, row + 1], "mixed": 7, "score": 1} for row in range(N)]
    records[-1] |= {"late": {"tags": ["a"]}, "mixed": "seven", "score": 0.5}
    with open("in.jsonl", "w") as file:
        file.writelines(f"{json.dumps(record)}\n" for record in records)
    with pytest.warns(UserWarning, match="values of 'mixed' in in.jsonl, so it is written as text"):
        back = copied("in.jsonl").to_pylist()
    assert (back[0], back[-1]) == (records[0] | {"mixed": "7", "late": None}, records[-1])


def test_csv_gets_the_types_that_all_its_cells_spell(tmp_path):
    (tmp_path / "in").mkdir()
    header = "id,score,count,code,ok,price,embedding\n"
    (tmp_path / "in/1.csv").write_text(header + 'a,0.5,,007,True,1.50,"[0.1, 0.7]"\n')
    (tmp_path / "in/2.csv").write_text(header + 'b,2,9007199254740993,8,false,free,"[0.3, 1]"\n')
    assert copied("in").to_pydict() == {
        "id": ["a", "b"],
        "score": [0.5, 2],
        "count": [None, 2**53 + 1],
        "code": ["007", "8"],
        "ok": [True, False],
        "price": ["1.50", "free"],
        "embedding": [[0.1, 0.7], [0.3, 1]],
    }


def test_lance_blobs_come_as_their_bytes():
    image = pa.field("image", pa.large_binary(), metadata={"lance-encoding:blob": "true"})
    blobs = [f"image {row}".encode() for row in range(N)]
    table = pa.table(BASE).append_column(image, pa.array(blobs, image.type))
    lance.write_dataset(table, "in.lance", data_storage_version="2.1")
    assert copied("in.lance")["image"].to_pylist() == blobs


def test_long_texts_are_read_a_few_at_a_time_even_after_short_ones():
    texts = ["short"] * 40 + [f"{row:04}" * 250_000 for row in range(80)]
    table = pa.table({"embedding": list(ROWS) * 2, "text": texts})
    pq.write_table(table, "in.parquet", row_group_size=40)
    pieces = list(Copy.of(open_source("in.parquet")).tables(0, 2 * N))
    assert max(piece.nbytes for piece in pieces) < 20e6
    assert pa.concat_tables(pieces)["text"].to_pylist() == texts
