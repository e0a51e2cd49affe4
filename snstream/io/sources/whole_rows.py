"""An array's vectors and side columns as one table, and streams of Arrow data cut to length."""

from collections.abc import Container, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from snstream.errors import DataError
from snstream.io.sources.base import Source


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
            self.rest, count = piece.slice(len(taken[-1])), count - len(taken[-1])
        return taken


def free_name(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "_"
    return name


def tables_of(source: Source, start: int, stop: int) -> Iterator[pa.Table]:
    sides = {
        n: Cutter(source.read_column(n, start, stop), source.name) for n in source.side_columns
    }
    name = free_name("embedding", sides)
    for rows in source.read(start, stop):
        if len(rows):
            values = np.ascontiguousarray(rows, rows.dtype.newbyteorder("=")).ravel()
            vectors = pa.FixedSizeListArray.from_arrays(pa.array(values), source.n_columns)
            beside = {n: pa.chunked_array(side.take(len(rows))) for n, side in sides.items()}
            yield pa.table({**beside, name: vectors})
