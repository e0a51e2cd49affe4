"""Vectors as pipelines write them are read, or refused by name. Nothing lesser stands in."""

import io
import json
import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from snstream.errors import DataError
from snstream.io.sources.opening import open_source
from snstream.io.sources.text import decoding
from tests.io.samples import IDS, MATRIX, column_of, rows_of, saved
from tests.io.tables import ENCODINGS, FORMS, in_base64, opened, spark

N = len(MATRIX)
FACTS = {"id": IDS, "year": [1990 + row % 7 for row in range(N)], "score": [0.5, 0.25] * (N // 2)}
LESSER = {
    "numbers": {},
    "tokens": {"input_ids": [[101, *range(row, row + 14), 102] for row in range(N)]},
    "projection": {"position": MATRIX[:, :2].tolist()},
}
MAIN_FORMS = ["parquet", "csv", "jsonl", "pandas"]


def jsonl(folder, records):
    return saved(folder, "a.jsonl", "\n".join(map(json.dumps, records)))


@pytest.mark.parametrize("form", MAIN_FORMS)
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_every_encoding_wins_over_what_lies_beside_it(tmp_path, encoding, form):
    matrix = np.where(np.abs(MATRIX) < 0.2, 0, MATRIX)
    cells = list(map(ENCODINGS[encoding], matrix))
    X = FORMS[form](tmp_path, {**FACTS, **LESSER["tokens"], **LESSER["projection"], "out": cells})
    source, warned = opened(X)
    assert_array_equal(rows_of(source), matrix)
    assert (column_of(source), warned) == (IDS, "")
    assert source.describe()["column"].startswith("out")
    assert_array_equal(rows_of(open_source(X, column=source.describe()["column"]), 7), matrix[7:])


def as_npy(vector):
    np.save(file := io.BytesIO(), vector)
    return file.getvalue()


UNREADABLE = {
    "float16": lambda v: in_base64(v, "<f2"),
    "bfloat16": lambda v: in_base64(v.view("<u4") >> 16, "<u2"),
    "big-endian": lambda v: in_base64(v, ">f4"),
    "int8": lambda v: in_base64(v * 30, "i1"),
    "two rows": lambda v: [v.tolist(), v.tolist()],
    "no size": lambda v: {"indices": list(range(12)), "values": v.tolist()},
    "lost": lambda _: "System.Single[]",
    "never filled": lambda _: None,
}


@pytest.mark.parametrize("form", MAIN_FORMS)
@pytest.mark.parametrize("fault", UNREADABLE)
def test_unreadable_vectors_are_named(tmp_path, fault, form):
    for lesser in LESSER.values():
        table = {**FACTS, **lesser, "embedding": list(map(UNREADABLE[fault], MATRIX))}
        with pytest.raises(DataError, match="'embedding"):
            open_source(FORMS[form](tmp_path, table))


@pytest.mark.parametrize("form", MAIN_FORMS)
def test_content_alone_gives_vectors_away(tmp_path, form):
    cells = [" ".join(f"{at}:{x:.4f}" for at, x in enumerate(row)) for row in MATRIX]
    with pytest.raises(DataError, match="column 'out' seems meant for the vectors"):
        open_source(FORMS[form](tmp_path, {**FACTS, "out": cells}))


@pytest.mark.parametrize("dtype", ["<f4", "<f8"])
def test_raw_bytes(tmp_path, dtype):
    cells = [row.astype(dtype).tobytes() for row in MATRIX]
    source = open_source(FORMS["parquet"](tmp_path, {**FACTS, "blob": cells}))
    assert source.dtype == dtype
    assert_array_equal(rows_of(pickle.loads(pickle.dumps(source))), MATRIX)


@pytest.mark.parametrize("pack", [as_npy, pickle.dumps, lambda v: b"\x80\1\0\0" + v.tobytes()])
def test_bytes_behind_a_header_are_refused(pack):
    with pytest.raises(DataError, match=r"'blob'.*not plainly float32"):
        open_source(pa.table({**FACTS, "blob": [pack(row) for row in np.tile(MATRIX, 32)]}))


@pytest.mark.parametrize("form", MAIN_FORMS)
@pytest.mark.parametrize(("encoding", "blank"), [("list", []), ("base64", None), ("struct", None)])
def test_vectors_that_begin_late(tmp_path, monkeypatch, form, encoding, blank):
    monkeypatch.setattr(decoding, "BLOCK_CHARACTERS", 2000)
    table = {name: cells * 11 for name, cells in FACTS.items()}
    table["out"] = [blank] * 300 + list(map(ENCODINGS[encoding], MATRIX))
    rows = rows_of(open_source(FORMS[form](tmp_path, table)))
    assert np.isnan(rows[:300]).all()
    assert_array_equal(rows[300:], MATRIX)


def test_a_field_that_is_absent_at_first(tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_CHARACTERS", 2000)
    records = [{"a": 1.5, "b": 2.5}] * 300 + [{"v": row} for row in MATRIX.tolist()]
    assert_array_equal(rows_of(open_source(jsonl(tmp_path, records)), 300), MATRIX)


def answer(key, *vectors):
    data = [{"index": at, "embedding": vector} for at, vector in enumerate(vectors)]
    body = {"data": data, "usage": {"prompt_tokens": 3, "total_tokens": 3}}
    return {"id": "request", "custom_id": key, "response": {"status_code": 200, "body": body}}


SERVICES = {
    "OpenAI": answer,
    "Cohere": lambda key, v: {"id": key, "embeddings": {"float": [v]}, "texts": ["a"]},
    "Gemini": lambda key, v: {"key": key, "response": {"embedding": {"values": v}}},
    "Vertex": lambda key, v: {"key": key, "predictions": [{"embeddings": {"values": v}}]},
    "Bedrock": lambda key, v: {
        "recordId": key,
        "modelOutput": {"embedding": v, "embeddingsByType": {"float": v}, "tokenCount": 3},
    },
    "Pinecone": lambda key, v: {
        "id": key,
        "values": v,
        "sparse_values": {"indices": [1, 5], "values": [0.5, 0.25]},
    },
}


@pytest.mark.parametrize("service", SERVICES)
def test_batch_outputs(tmp_path, service):
    records = list(map(SERVICES[service], IDS, MATRIX.tolist()))
    for X in jsonl(tmp_path, records), pa.Table.from_pylist(records):
        source, warned = opened(X)
        assert_array_equal(rows_of(source), MATRIX)
        assert (column_of(source), warned) == (IDS, "")


@pytest.mark.parametrize("rows", [range(N), [0], [N - 1]])
def test_an_answer_with_several_vectors_is_never_cut_to_one(tmp_path, rows):
    records = [answer(IDS[at], *[v] * (1 + (at in rows))) for at, v in enumerate(MATRIX.tolist())]
    for X in jsonl(tmp_path, records), pa.Table.from_pylist(records):
        with pytest.raises(DataError, match="holds 2 vectors"):
            rows_of(open_source(X))


def test_a_failed_request_is_a_null_row(tmp_path):
    records = [answer(key, in_base64(row)) for key, row in zip(IDS, MATRIX, strict=True)]
    records[0]["response"] = None
    records[1]["response"] = {"status_code": 429, "body": {"error": {"message": "slow down"}}}
    rows = rows_of(open_source(jsonl(tmp_path, records)))
    assert np.isnan(rows[:2]).all()
    assert_array_equal(rows[2:], MATRIX[2:])


@pytest.mark.parametrize("change", [{"size": 13}, {"indices": [12] * 12}, {"values": [0.5]}])
def test_a_bad_sparse_vector_is_named(change):
    cells = [spark(row, sparse=True) for row in MATRIX]
    cells[21].update(change)
    with pytest.raises(DataError, match="row 21"):
        rows_of(open_source(pa.table({"features": cells})))


def test_matrices_of_one_row():
    tensors = pa.FixedShapeTensorArray.from_numpy_ndarray(MATRIX[:, None].copy())
    for X in pa.table({**FACTS, "v": tensors}), pd.DataFrame({**FACTS, "v": list(MATRIX[:, None])}):
        assert_array_equal(rows_of(open_source(X)), MATRIX)


def test_rows_in_an_envelope(tmp_path):
    hits = [{"_id": key, "_source": {"v": v}} for key, v in zip(IDS, MATRIX.tolist(), strict=True)]
    content = json.dumps({"took": 3, "hits": {"total": {"value": N}, "hits": hits}})
    source = open_source(saved(tmp_path, "a.json", content))
    assert_array_equal(rows_of(source), MATRIX)
    assert column_of(source) == IDS


def test_lists_of_dimensions_are_not_taken_for_rows(tmp_path):
    def path(stem):
        columns = {f"{stem}{at}": cells for at, cells in enumerate(np.tile(MATRIX, 2).T.tolist())}
        return FORMS["parallel"](tmp_path, {**columns, "id": IDS})

    assert open_source(path("dim_")).shape == (N, 24)
    with pytest.raises(DataError, match="'id' is a column of ids"):
        open_source(path("x"))
