"""What the readers of text hand over."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from snstream.io.sources.columns import TableLayout


class ParsedRows(NamedTuple):
    """Some parsed rows."""

    lines: Sequence[int]
    vectors: Any
    """A float64 matrix, or an Arrow array of lists."""
    side: Sequence[pa.Array]
    """The side columns, as text."""
    records: Sequence[dict[str, Any]] = ()
    """Of JSON: each row as it was written."""


class Parsed(NamedTuple):
    """What a text reader hands over. The parsing happens as `blocks` is consumed."""

    title: str
    layout: TableLayout
    blocks: Iterable[ParsedRows]
    whole_columns: Sequence[str] = ()
    """The side columns that begin with whole numbers."""
    width: int | None = None
    """The length of the lists, where the file states it."""


def place_of(name: object, row: int, line: int) -> str:
    return f"{name}, row {row} (line {line})"
