"""The ways in which pipelines encode a vector, and the forms in which they save a table."""

import base64
import json
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq

from snstream.io.sources.opening import open_source


def in_base64(vector, dtype="<f4"):
    return base64.b64encode(vector.astype(dtype).tobytes()).decode()


def spark(vector, sparse):
    if not sparse:
        return {"type": 1, "size": None, "indices": None, "values": vector.tolist()}
    at = np.flatnonzero(vector)
    return {"type": 0, "size": len(vector), "indices": at.tolist(), "values": vector[at].tolist()}


ENCODINGS = {
    "list": lambda v: v.tolist(),
    "printed": lambda v: str(v.tolist()),
    "base64": in_base64,
    "base64 of float64": lambda v: in_base64(v, "<f8"),
    "bars": lambda v: "|".join(map(str, v.tolist())),
    "semicolons": lambda v: ";".join(map(str, v.tolist())),
    "one row": lambda v: [v.tolist()],
    "struct": lambda v: {"values": v.tolist(), "statistics": {"tokens": 7}},
    "answer": lambda v: {"data": [{"index": 0, "embedding": in_base64(v)}]},
    "faces": lambda v: [{"embedding": v.tolist(), "box": [1, 2, 30, 40]}],
    "json": lambda v: json.dumps({"embedding": v.tolist(), "ok": True}),
    "spark dense": lambda v: spark(v, sparse=False),
    "spark sparse": lambda v: spark(v, sparse=True),
    "spark mixed": lambda v: spark(v, sparse=v[0] > 0),
    "spark printed": lambda v: "({size},{indices},{values})".format(**spark(v, sparse=True)),
}


def _records(table):
    return [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]


def _frame(table):
    return pd.DataFrame({name: pd.Series(cells, dtype=object) for name, cells in table.items()})


def _file(suffix, write):
    def save(folder, table):
        write(table, path := folder / f"table.{suffix}")
        return path

    return save


def _text(suffix, spell):
    return _file(suffix, lambda table, path: path.write_text(spell(table), "utf-8"))


FORMS = {
    "parquet": _file("parquet", lambda t, path: pq.write_table(pa.table(t), path, 100)),
    "arrow": _file("arrow", lambda t, path: pa.feather.write_feather(pa.table(t), path)),
    "csv": _text("csv", lambda t: _frame(t).to_csv(index=False)),
    "quoted csv": _text("csv", lambda t: _frame(t).to_csv(index=False, quoting=1)),
    "semicolon csv": _text("csv", lambda t: _frame(t).to_csv(index=False, sep=";")),
    "tsv": _text("tsv", lambda t: _frame(t).to_csv(index=False, sep="\t")),
    "jsonl": _text("jsonl", lambda t: "\n".join(map(json.dumps, _records(t)))),
    "records": _text("json", lambda t: json.dumps(_records(t))),
    "parallel": _text("json", json.dumps),
    "envelope": _text("json", lambda t: json.dumps({"result": {"points": _records(t)}, "ms": 1})),
    "pandas": lambda _, table: _frame(table).infer_objects(),
    "polars": lambda _, table: pl.from_arrow(pa.table(table)),
    "in memory": lambda _, table: pa.table(table),
}
"""Each takes a folder and a dict of columns, and returns what `open_source` takes."""


def opened(X, **options):
    """A source, and the text of the warnings that opening it gave."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return open_source(X, **options), " ".join(str(warning.message) for warning in caught)
