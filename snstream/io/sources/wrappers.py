"""Sources that read through others: a range of one, one in another form, and several in a row."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from snstream.errors import DataError
from snstream.io.sources.base import PIECE_BYTES, Rows, Source, is_bfloat16, overlaps

if TYPE_CHECKING:
    import pyarrow as pa

OF_ANY_ROWS = (
    *("name", "n_rows", "n_columns", "dtype", "sparse", "resident", "portable", "remote"),
    *("is_text", "read_bytes", "dimension_names", "side_columns", "id_column", "id_doubt"),
    *("blocks", "keeps_order"),
)
_OF_FIRST_ROWS = "location", "file", "stamp", "seal", "partition"
_OF_ALL_ROWS = (
    *_OF_FIRST_ROWS,
    *("facts", "own_names"),
    *("cuts", "id_names", "index_column", "counter_column"),
    *("expect", "read_stored_column", "locate", "written_rows", "block_keys"),
)


def take_over(wrapper: Source, whole: Source, names: Sequence[str]) -> None:
    vars(wrapper).update({name: getattr(whole, name) for name in names})


class RowRange(Source):
    """Rows `start` to `stop` of another source."""

    def __init__(self, whole: Source, start: int, stop: int) -> None:
        take_over(
            self, whole, (*OF_ANY_ROWS, "facts", "own_names", *(() if start else _OF_FIRST_ROWS))
        )
        self.whole, self.start, self.n_rows = whole, start, stop - start
        if whole.cuts is not None:
            self.cuts = np.unique(np.clip(whole.cuts, start, stop)) - start

    def read(self, start: int, stop: int, *, reuse: bool = False) -> Iterator[Rows]:
        return self.whole.read(self.start + start, self.start + stop, reuse=reuse)

    def expect(self, start: int, stop: int) -> None:
        self.whole.expect(self.start + start, self.start + stop)

    def block_keys(self, start: int, stop: int) -> list[Any]:
        return self.whole.block_keys(self.start + start, self.start + stop)

    def read_column(self, name: str, start: int, stop: int) -> Iterator[pa.Array]:
        return self.whole.read_column(name, self.start + start, self.start + stop)

    def locate(self, row: int) -> str:
        return self.whole.locate(self.start + row)

    @property
    def row_bytes(self) -> float:
        return self.whole.row_bytes


class Converted(Source):
    """One dense part, with each piece passed through `convert`, which also gets its first row.

    Whoever makes it sets what differs, such as the `dtype`.
    """

    def __init__(self, whole: Source, convert: Callable[[Rows, int], Rows]) -> None:
        take_over(self, whole, OF_ANY_ROWS + _OF_ALL_ROWS)
        self.whole, self.convert = whole, convert
        self.read_bytes += 2 * PIECE_BYTES

    def read(self, start: int, stop: int, *, reuse: bool = False) -> Iterator[Rows]:
        step = self.piece_rows
        for piece in self.whole.read(start, stop, reuse=reuse):
            for low in range(0, len(piece), step):
                yield self.convert(piece[low : low + step], start + low)
            start += len(piece)

    def read_table(self, start: int, stop: int, size: int) -> Iterator[pa.Table]:
        if self.convert is from_bfloat16:  # Parquet has no such type.
            return super().read_table(start, stop, size)
        return self.whole.read_table(start, stop, size)


def widened(source: Source, holds_bfloat16: bool = False) -> Source:
    """The source as float32 if its items hold bfloat16, and else as it is."""
    if not (holds_bfloat16 or is_bfloat16(source.dtype)):
        return source
    wide = Converted(source, from_bfloat16)
    wide.dtype, wide.facts = np.dtype(np.float32), {**source.facts, "stored_as": "bfloat16"}
    return wide


def from_bfloat16(values: np.ndarray, first: int = 0) -> np.ndarray:
    """A bfloat16 is the upper half of a float32."""
    return np.left_shift(values.view(np.uint16), 16, dtype=np.uint32).view(np.float32)


class Chain(Source):
    """Sources of one width and with the same columns, end to end. Pieces keep their own dtype."""

    def __init__(self, parts: Sequence[Source], name: str) -> None:
        self._parts = tuple(leaf for part in parts for leaf in part.parts)
        filled = [part for part in self._parts if part.n_rows] or self._parts[:1]
        for part in filled:
            check_alike(filled[0], part)
        take_over(self, filled[0], OF_ANY_ROWS)
        self._offsets = np.cumsum([0, *(part.n_rows for part in self._parts)])
        self.name, self.n_rows = name, int(self.offsets[-1])
        self.facts = {**filled[0].facts, "files": len(self._parts)}
        self.dtype = np.result_type(*{part.dtype for part in filled})
        self.dimension_names = next((p.dimension_names for p in filled if p.dimension_names), ())
        self.resident = all(part.resident for part in filled)
        self.portable = all(part.portable for part in self._parts)
        self.remote = any(part.remote for part in filled)
        self.read_bytes = max(part.read_bytes for part in filled)
        if any(part.cuts is not None for part in filled):
            inner = zip(self.offsets, map(_cuts_of, self._parts), strict=False)
            self.cuts = np.unique(np.concatenate([self.offsets, *(o + c for o, c in inner)]))

    def read(self, start: int, stop: int, *, reuse: bool = False) -> Iterator[Rows]:
        for part, low, high in self._overlaps(start, stop):
            yield from part.read(low, high, reuse=reuse)

    def expect(self, start: int, stop: int) -> None:
        for part, low, high in self._overlaps(start, stop):
            part.expect(low, high)

    def block_keys(self, start: int, stop: int) -> list[Any]:
        parts = self._overlaps(start, stop) if self.blocks else ()
        return [key for part, low, high in parts for key in part.block_keys(low, high)]

    def read_column(self, name: str, start: int, stop: int) -> Iterator[pa.Array]:
        for part, low, high in self._overlaps(start, stop):
            yield from part.read_column(name, low, high)

    def locate(self, row: int) -> str:
        part, low, _ = next(self._overlaps(row, row + 1))
        return part.locate(low)

    @property
    def parts(self) -> Sequence[Source]:
        return self._parts

    @property
    def offsets(self) -> np.ndarray:
        return self._offsets

    @property
    def row_bytes(self) -> float:
        return sum(part.row_bytes * part.n_rows for part in self._parts) / max(self.n_rows, 1)

    def _overlaps(self, start: int, stop: int) -> Iterator[tuple[Source, int, int]]:
        return ((self._parts[i], low, high) for i, low, high in overlaps(self.offsets, start, stop))


def rows_within(source: Source, ranges: Sequence[range]) -> Source:
    """A range of each part. One that is taken whole stays itself, so that persisted blocks are
    used where they lie."""
    pairs = list(zip(source.parts, ranges, strict=True))
    if all(len(rows) == part.n_rows for part, rows in pairs):
        return source
    parts = [
        part if len(rows) == part.n_rows else RowRange(part, rows.start, rows.stop)
        for part, rows in [pair for pair in pairs if pair[1]] or pairs[:1]
    ]
    some = parts[0] if len(pairs) == 1 else Chain(parts, source.name)
    some.searched, some.options = source.searched, source.options
    return some


def check_alike(first: Source, other: Source) -> None:
    if other.n_columns != first.n_columns:
        raise DataError(
            f"{other.name} has {other.n_columns} columns, but {first.name} has {first.n_columns}"
        )
    if other.sparse != first.sparse:
        raise DataError(f"{first.name} and {other.name} mix sparse and dense rows")


def _cuts_of(source: Source) -> np.ndarray:
    return np.arange(0, source.n_rows, source.piece_rows) if source.cuts is None else source.cuts
