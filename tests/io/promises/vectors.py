"""The vectors: the forms of a cell, and the choice among columns."""

import io
import json
import pickle

import numpy as np
import pyarrow as pa

from tests.io.promises.rows import (
    FACTS,
    LETTERS,
    LISTS,
    MAIN_FORMS,
    RUN,
    N,
    Reads,
    Refused,
    file,
    settled,
    table,
    with_nulls,
)
from tests.io.samples import IDS, MATRIX, TEXTS
from tests.io.tables import ENCODINGS, in_base64, spark

TOKENS = {"input_ids": [[101, *range(row, row + 14), 102] for row in range(N)]}
LESSER = {**FACTS, **TOKENS, "position": MATRIX[:, :2].tolist()}
SPARSE = np.where(np.abs(MATRIX) < 0.2, 0, MATRIX)
SHUFFLED = np.random.default_rng(0).permutation(1000)[:N].tolist()
UNREADABLE = {
    "float16": lambda v: in_base64(v, "<f2"),
    "bfloat16": lambda v: in_base64(v.view("<u4") >> 16, "<u2"),
    "big-endian": lambda v: in_base64(v, ">f4"),
    "two rows": lambda v: [v.tolist(), v.tolist()],
    "no size": lambda v: {"indices": list(range(12)), "values": v.tolist()},
    "lost": lambda _: "System.Single[]",
    "never filled": lambda _: None,
}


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
ANSWERS = list(map(answer, IDS, map(in_base64, MATRIX)))
FAILED = [ANSWERS[0] | {"response": None}, ANSWERS[1] | {"response": {"body": {"error": "429"}}}]


def jsonl(records):
    return file("a.jsonl", "\n".join(map(json.dumps, records)))


def in_arrow(records):
    return lambda: pa.Table.from_pylist(records)


def as_npy(vector):
    np.save(buffer := io.BytesIO(), vector)
    return buffer.getvalue()


def late(encoding, blank):
    columns = {name: cells * 11 for name, cells in FACTS.items()}
    return columns | {"out": [blank] * 300 + list(map(ENCODINGS[encoding], MATRIX))}


def numbers_named(*names):
    return dict(zip(names, MATRIX.T.tolist(), strict=False))


AFTER_NULLS = np.vstack([np.full((300, 12), np.nan), MATRIX])
PRICES = {"price": (50 + 9 * MATRIX[:, 0]).tolist(), "rating": (3 + MATRIX[:, 1] / 2).tolist()}
GOODS = numbers_named("housing", "food", "goods", "services")
CHOICES = {
    "lists beside numbers": ({**FACTS, **LISTS}, MATRIX),
    "lists beside an empty column": ({"id": IDS, **LISTS, "title_embedding": [None] * N}, MATRIX),
    "named lists beside a few scores": (
        {"id": IDS, **LISTS, "top": MATRIX[:, :5].tolist()},
        MATRIX,
    ),
    "a run beside numbers": ({**FACTS, "embedding_model": IDS, **RUN}, MATRIX),
    "a run beside tokens": ({**LESSER, **RUN}, MATRIX),
    "all numbers": ({"id": IDS, **LETTERS}, MATRIX),
    "a few numbers that are alike": ({"id": IDS, **GOODS}, MATRIX[:, :4]),
    "numbers beside whole ones under an id's name": (
        {"id": IDS, "user_id": SHUFFLED, **LETTERS},
        MATRIX,
    ),
}
DOUBTS = {
    "two columns of lists": (
        {**LISTS, "other": (-MATRIX).tolist()},
        "'embedding', 'other'",
        "embedding",
        MATRIX,
    ),
    "lists and base64": ({**LISTS, "vec": list(map(in_base64, -MATRIX))}, "'vec'", "vec", -MATRIX),
    "two runs": (
        {**RUN, **{f"x{k}": v for k, v in RUN.items()}},
        "'dim_0:dim_11'",
        "dim_*",
        MATRIX,
    ),
    "a projection alone": ({"umap": MATRIX[:, :2].tolist()}, "a projection", "umap", MATRIX[:, :2]),
    "tokens alone": (TOKENS, "tokens", "input_ids", np.array(TOKENS["input_ids"])),
    "texts and a few numbers": (
        {"text": TEXTS, **GOODS},
        "facts",
        "housing:services",
        MATRIX[:, :4],
    ),
    "unlike numbers": (PRICES, "facts", "price, rating", np.transpose(list(PRICES.values()))),
    "labels at the end": ({**LETTERS, "code": SHUFFLED}, "'code' holds whole", "a:l", MATRIX),
    "text within a run": (RUN | {"dim_11": ["oops"] * N}, "'dim_11'", "dim_?", MATRIX[:, :10]),
}

ROWS = {}
for form in MAIN_FORMS:
    for name, encode in ENCODINGS.items():
        cells = {**LESSER, "out": list(map(encode, SPARSE))}
        ROWS[f"{name} in {form}"] = Reads(table(form, cells), rows=SPARSE)
    for name, encode in UNREADABLE.items():
        cells = {**LESSER, "embedding": list(map(encode, MATRIX))}
        ROWS[f"{name} in {form}"] = Refused(table(form, cells), "'embedding")
    for name, blank in ("list", []), ("base64", None), ("struct", None):
        ROWS[f"late {name} in {form}"] = Reads(
            table(form, late(name, blank)), IDS * 11, AFTER_NULLS
        )
    for name, (columns, rows) in CHOICES.items():
        ROWS[f"{name} in {form}"] = Reads(table(form, columns), rows=rows)
    for name, (columns, message, column, rows) in DOUBTS.items():
        then = settled(rows=rows, column=column)
        ROWS[f"{name} in {form}"] = Refused(table(form, {"id": IDS, **columns}), message, then)
for name, service in SERVICES.items():
    records = list(map(service, IDS, MATRIX.tolist()))
    ROWS |= {
        f"{name} in jsonl": Reads(jsonl(records)),
        f"{name} in Arrow": Reads(in_arrow(records)),
    }
for name, pack in {"npy": as_npy, "a pickle": pickle.dumps}.items():
    blobs = {"id": IDS, **numbers_named("x", "y"), "blob": list(map(pack, np.tile(MATRIX, 32)))}
    ROWS[f"bytes of {name}"] = Refused(table("parquet", blobs), "'blob'.*not plainly float32")
for dtype in "<f4", "<f8":
    blobs = {**FACTS, "blob": [row.astype(dtype).tobytes() for row in MATRIX]}
    ROWS[f"raw bytes of {dtype}"] = Reads(table("parquet", blobs))
for name, change in {"size": 13, "indices": [12] * 12, "values": [0.5]}.items():
    cells = [
        spark(row, True) | ({name: change} if at == 21 else {}) for at, row in enumerate(MATRIX)
    ]
    ROWS[f"sparse with wrong {name}"] = Refused(table("in memory", {"features": cells}), "row 21")
for row in 0, N - 1:
    records = [answer(IDS[at], *[v] * (1 + (at == row))) for at, v in enumerate(MATRIX.tolist())]
    ROWS[f"two answers in row {row}"] = Refused(jsonl(records), "holds 2 vectors")

ROWS |= {
    "failed requests": Reads(jsonl(FAILED + ANSWERS[2:]), rows=with_nulls(0, 1)),
    "a field that is absent at first": Reads(
        jsonl([{"a": 1.5, "b": 2.5}] * 300 + [{"v": row} for row in MATRIX.tolist()]),
        None,
        AFTER_NULLS,
    ),
    "vectors beside a field of mixed types": Reads(
        jsonl(
            {"id": key, "doc": {"v": v, "n": v[0] > 0 or "no"}}
            for key, v in zip(IDS, MATRIX.tolist(), strict=True)
        )
    ),
    "a frame of nothing but numbers": Reads(
        table("pandas", PRICES), None, np.transpose(list(PRICES.values()))
    ),
    "a nested field by name": Reads(
        table("parquet", {"id": IDS, "body": [{"a": v, "b": v[::-1]} for v in MATRIX.tolist()]}),
        rows=MATRIX[:, ::-1],
        options={"column": "body.b"},
    ),
    "dimensions by a list": Reads(
        table("csv", RUN), None, MATRIX[:, [3, 1]], {"column": "dim_3, dim_1"}
    ),
    "dimensions by position": Reads(
        file("a.csv", lambda path: np.savetxt(path, MATRIX, delimiter=",")),
        None,
        MATRIX[:, 2:5],
        {"column": "2:4"},
    ),
    "a column that is not there": Refused(
        table("parquet", LISTS),
        "no column 'vector'. It holds 'embedding'",
        None,
        {"column": "vector"},
    ),
    "a column of text as the vectors": Refused(
        table("csv", {"id": IDS, **LISTS}), "'id' does not hold vectors", None, {"column": "id"}
    ),
    "no numbers at all": Refused(table("csv", {"id": IDS, "text": TEXTS}), "no vectors among"),
}

TOPICS = np.random.default_rng(0).normal(size=(2, 90, 128))
TOPICS = TOPICS[0, np.arange(90) % 5] + TOPICS[1]
PACKED = np.packbits(TOPICS > 0, axis=1)
SIGNED = (PACKED.astype(int) - 128).astype("i1")
AS_BITS = settled(None, np.sign(TOPICS), bits=True)
QUANTISED = {
    "scaled to the range": (255 * (TOPICS - TOPICS.min()) / np.ptp(TOPICS)).astype("u1"),
    "clipped": np.clip(127 * TOPICS, -127, 127).astype("i1"),
    "small": (20 * TOPICS).astype("i1"),
    "with copies": np.repeat(np.clip(50 * TOPICS, -127, 127).astype("i1")[:9], 10, axis=0),
}
ROWS |= {
    "packed bytes": Refused(lambda: PACKED, "packed bits", AS_BITS),
    "packed signed bytes": Refused(lambda: SIGNED, "packed bits", AS_BITS),
    "packed bytes in JSON": Refused(
        jsonl({"v": row} for row in SIGNED.tolist()), "packed bits", AS_BITS
    ),
    "packed bytes as numbers": Refused(
        lambda: PACKED, "--no-bits", settled(None, PACKED, bits=False)
    ),
    "bits that are no bytes": Refused(
        lambda: [[1, 2], [3, 4.5]], "row 1: --bits", None, {"bits": True}
    ),
    **{f"bytes {name}": Reads(rows.copy, None, rows) for name, rows in QUANTISED.items()},
}
