"""Helpers for joining columns into whole rows: streams cut to length, and unused names."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from snstream.errors import DataError

WHOLE_NUMBER = r"0|-?[1-9]\d{0,17}"
"""Text that an int64 prints back the same: 007 is none."""
VECTORS = "embedding"
"""The column for vectors that have no name of their own."""


class Cutter:
    """Hands out a stream of arrays or tables in any lengths."""

    def __init__(self, pieces: Iterator[Any], name: str) -> None:
        self.pieces, self.name, self.rest = pieces, name, None

    def take(self, count: int) -> list[Any]:
        taken = []
        while count:
            if (piece := self.rest or next(self.pieces, None)) is None:
                raise DataError(f"{self.name} has a column that is shorter than its vectors")
            taken.append(piece.slice(0, count))
            self.rest = piece.slice(len(taken[-1]))
            count -= len(taken[-1])
        return taken


def free_name(name: str, taken: Iterable[str]) -> str:
    """It differs in more than case, which DuckDB, Spark and some file systems ignore."""
    folded = {other.lower() for other in taken}
    while name.lower() in folded:
        name += "_"
    return name


def as_lists(rows: np.ndarray) -> Any:
    import pyarrow as pa

    values = np.ascontiguousarray(rows, rows.dtype.newbyteorder("=")).ravel()
    return pa.FixedSizeListArray.from_arrays(pa.array(values), rows.shape[1])


def serialized(table: Any) -> Any:
    """An Arrow table as the buffer that `pyarrow.ipc.open_stream` reads."""
    import pyarrow as pa

    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue()
