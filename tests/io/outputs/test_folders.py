"""Tables of rows as folders of parts, read by other tools."""

import json
import os

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow.parquet as pq
import pytest

from snstream import balanced_sample, find_duplicates, split
from tests.cli.shell import attempt, succeed
from tests.report.samples import table_of
from tests.resilience import mixture, topics

ROWS = topics(3000)
TABLE = table_of(ROWS, id=[f"doc {row}" for row in range(len(ROWS))])
READERS = {
    "pyarrow": lambda folder: pq.read_table(folder).to_pandas(),
    "polars": lambda folder: pl.read_parquet(folder).to_pandas(),
    "pandas": pd.read_parquet,
    "duckdb": lambda folder: duckdb.sql(f"select * from '{folder}/*.parquet'").df(),
    "dask": lambda folder: dd.read_parquet(folder).compute(scheduler="synchronous"),
}


@pytest.fixture(scope="module")
def model():
    return mixture().fit(ROWS)


@pytest.fixture(autouse=True)
def data(monkeypatch, tmp_path):
    monkeypatch.setattr("snstream.execution.plan.segment_rows", lambda _: 200)
    monkeypatch.setattr("snstream.execution.plan.PART_ROWS", (200, 200))
    monkeypatch.chdir(tmp_path)
    os.mkdir("data")
    pq.write_table(TABLE, "data/a.parquet", row_group_size=100)


@pytest.mark.parametrize("kind", ["labels", "duplicates", "sample"])
def test_all_readers_find_the_rows_of_the_single_file_in_order(model, kind):
    for out in ("folder", "single.parquet"):
        if kind == "labels":
            model.predict("data", out, top=2, outliers=0.1)
        elif kind == "duplicates":
            find_duplicates("data", 0.9, out=out)
        else:
            balanced_sample(model, "data", 500, random_state=0, out=out)
    expected = pd.read_parquet("single.parquet")
    if "row" not in expected:
        expected.insert(0, "row", np.arange(len(ROWS)))
    assert len([name for name in os.listdir("folder") if name.endswith(".parquet")]) == 15
    for name, read in READERS.items():
        found = read("folder").reset_index(drop=True)
        pd.testing.assert_frame_equal(found, expected, check_dtype=False, obj=name)
    facts = pq.read_table("folder").schema.metadata[b"snstream"]
    single = json.loads(pq.read_schema("single.parquet").metadata[b"snstream"])
    assert json.loads(facts) == {name: single[name] for name in single.keys() - {"origin"}}


def test_an_update_adds_parts_and_leaves_the_others_untouched():
    succeed("fit data -k 6 -o model.npz --labels labels/")
    before = {part.name: part.inode() for part in os.scandir("labels") if "part" in part.name}
    pq.write_table(table_of(topics(500, seed=1), id=["new"] * 500), "data/b.parquet")
    succeed("update model.npz data --labels labels/")
    assert {part.name: part.inode() for part in os.scandir("labels")}.items() > before.items()
    for read in READERS.values():
        found = read("labels")
        assert found["row"].tolist() == list(range(3500))
        assert found["id"].tolist() == TABLE["id"].to_pylist() + ["new"] * 500


@pytest.mark.parametrize("lost", ["_SUCCESS", "part-000000000400.parquet"])
def test_a_folder_that_has_lost_a_file_is_neither_extended_nor_replaced_unasked(lost):
    succeed("fit data -k 6 -o model.npz --labels labels/")
    os.remove(f"labels/{lost}")
    before = sorted(os.listdir("labels"))
    pq.write_table(table_of(topics(500, seed=1), id=["new"] * 500), "data/b.parquet")
    assert lost in attempt("update model.npz data --labels labels/").stderr
    assert "--force" in attempt("predict model.npz data -o labels/").stderr
    assert sorted(os.listdir("labels")) == before


def test_added_parts_are_as_private_as_the_others():
    succeed("fit data -k 6 -o model.npz --labels labels/")
    for part in os.scandir("labels"):
        os.chmod(part, 0o600)
    pq.write_table(table_of(topics(500, seed=1), id=["new"] * 500), "data/b.parquet")
    succeed("update model.npz data --labels labels/")
    assert os.stat("labels/part-000000003000.parquet").st_mode & 0o777 == 0o600


def test_other_tools_open_a_split(model):
    split(model, "data", "shards")
    for name in ("pyarrow", "polars", "pandas", "dask"):
        found = READERS[name]("shards").set_index("id")["label"][TABLE["id"].to_pylist()]
        assert list(map(int, found)) == model.predict(ROWS).tolist(), name
