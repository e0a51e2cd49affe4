"""What a command finds in an input, it finds in a copy of it, and whatever a shard lacks."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from snstream import SphericalKMeans, find_duplicates, open_source, split, summarize

N = 90
ROWS = np.eye(16)[np.arange(N) % 3] + np.random.default_rng(0).normal(0, 0.15, (N, 16))
WORDS = np.array(["harbour", "violin", "glacier"])[np.arange(N) % 3]
TEXTS = [f"a note on the {word} number {row}" for row, word in enumerate(WORDS)]
SPARK = b"org.apache.spark.sql.parquet.row.metadata"


@pytest.fixture(scope="module")
def model():
    return SphericalKMeans(3, means_init=np.eye(16)[:3]).fit(ROWS)


@pytest.fixture(autouse=True)
def _in_its_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()


def first_terms(summary):
    return [terms[0].split()[0] for terms in summary["terms"].to_pylist()]


def test_nested_texts_and_dates_of_json_are_found_in_its_copy(model):
    days = pd.date_range("2021-01-01", periods=N, freq="5D").strftime("%Y-%m-%dT%H:%M:%SZ")
    payloads = [{"text": text, "created": day} for text, day in zip(TEXTS, days, strict=True)]
    frame = pd.DataFrame({"payload": payloads, "vector": ROWS.tolist()})
    frame.to_json("in.jsonl", orient="records", lines=True)
    find_duplicates("in.jsonl", 0.999, kept="clean")
    for data in "in.jsonl", "clean":
        summary = summarize(model, data, by="payload.created")
        assert first_terms(summary) == list(WORDS[:3])
        assert summary["payload.created"][0][0].as_py() == {"value": "2021-01", "rows": 3}


def test_a_shard_without_texts_costs_only_its_own(model):
    pq.write_table(pa.table({"embedding": list(ROWS[:6])}), "in/0.parquet")
    pq.write_table(pa.table({"embedding": list(ROWS), "remark": TEXTS})[6:], "in/1.parquet")
    assert first_terms(summarize(model, "in")) == list(WORDS[:3])


def test_text_of_an_unknown_code_page_is_neither_copied_nor_shown(model):
    frame = pd.DataFrame(ROWS).add_prefix("d").assign(text="Привет мир")
    frame.to_csv("in.csv", index=False, encoding="cp1251")
    for work in (lambda: split(model, "in.csv", "out"), lambda: summarize(model, "in.csv")):
        with pytest.raises(ValueError, match=r"column 'text' of in\.csv is not UTF-8"):
            work()
    assert model.predict("in.csv").tolist() == [0, 1, 2] * 30


def test_spark_finds_its_types_and_the_columns_of_folders(model):
    at = {"name": "at", "type": "timestamp", "nullable": True, "metadata": {}}
    vector = at | {"name": "v", "type": {"type": "array", "elementType": "double"}}
    table = pa.table({"v": list(ROWS), "at": pa.array(range(N), pa.timestamp("us"))})
    table = table.replace_schema_metadata({SPARK: json.dumps({"fields": [vector, at]})})
    pq.write_to_dataset(table.append_column("lang", [["de", "en"] * 45]), "in", ["lang"])
    split(model, "in", "out")
    written = pq.read_schema("out/label=0/part-00000.parquet").metadata[SPARK]
    assert json.loads(written)["fields"] == [vector, at, at | {"name": "lang", "type": "string"}]


@pytest.mark.parametrize(
    "ranks",
    [
        [pa.array([str(10**18 + later)]) for later in (0, 1)],
        [
            pa.array([later], pa.timestamp("s", zone))
            for later, zone in enumerate(["Asia/Tokyo", "UTC"])
        ],
    ],
    ids=["19 digits as text", "times in two zones"],
)
def test_the_row_that_ranks_higher_by_the_least_step_is_kept(ranks):
    for number, rank in enumerate(ranks):
        pq.write_table(
            pa.table({"id": [number], "v": [ROWS[0]], "rank": rank}), f"in/{number}.parquet"
        )
    find_duplicates("in", keep_by="rank", kept="clean")
    assert pq.read_table("clean")["id"].to_pylist() == [1]


def test_two_sets_must_have_their_dimensions_in_one_order():
    test = pd.DataFrame(ROWS).add_prefix("dim")
    with pytest.raises(ValueError, match=r"another order.*--column"):
        find_duplicates(train := test.sort_index(axis=1), against=test)
    listed = open_source(train, column=",".join(test))
    assert find_duplicates(listed, against=test)["duplicate_of"].to_pylist() == list(range(N))


def test_ids_in_doubt_stop_only_the_work_that_writes_them(model):
    table = pa.table({"doc_id": range(N), "chunk_id": range(N), "embedding": list(ROWS)})
    assert model.predict(table).tolist() == [0, 1, 2] * 30
    for work in (find_duplicates, lambda X: summarize(model, X)):
        with pytest.raises(ValueError, match="--id-column"):
            work(table)
