"""One small matrix with ids, and ways to read a source back whole."""

import numpy as np
import pyarrow as pa

MATRIX = np.random.default_rng(0).normal(size=(30, 12)).astype(np.float32)
IDS = [f"doc-{row}" for row in range(len(MATRIX))]
TEXTS = [f'Café, "no. {row}"' for row in range(len(MATRIX))]


def rows_of(source, start=0, stop=None):
    pieces = source.read(start, source.n_rows if stop is None else stop, reuse=True)
    return np.concatenate([np.array(piece) for piece in pieces])


def column_of(source, name=None, start=0, stop=None):
    stop = source.n_rows if stop is None else stop
    pieces = source.read_column(source.id_column if name is None else name, start, stop)
    return [value for piece in pieces for value in piece.to_pylist()]


def list_table(type_=None, matrix=MATRIX, ids=IDS):
    vectors = pa.array(list(matrix), type_ or pa.list_(pa.float32()))
    return pa.table({"id": ids, "embedding": vectors})


def saved(folder, name, content):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path
