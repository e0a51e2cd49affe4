"""Helpers for joining columns into whole rows: streams cut to length, and unused names."""

from collections.abc import Container, Iterator
from typing import Any

from snstream.errors import DataError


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


def free_name(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "_"
    return name


def serialized(table: Any) -> Any:
    """An Arrow table as the buffer that `pyarrow.ipc.open_stream` reads."""
    import pyarrow as pa

    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue()
