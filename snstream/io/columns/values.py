"""Reading a column as numbers, as dates or times, or as text, whatever its parts hold."""

from collections.abc import Iterator
from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc

from snstream.errors import DataError
from snstream.io.columns.types import as_text, first_piece, is_number, plain, types_of
from snstream.io.sources.base import Source
from snstream.io.sources.text.spill import SpilledSource

_IN_TEXT = [pa.float64(), pa.date32()]
_IN_TEXT += [pa.timestamp(unit, zone) for unit in ("us", "ns") for zone in (None, "UTC")]
_GAPS = ["", "na", "n/a", "nan", "nat", "null", "none"]
"""What text files have for a missing number or date. As an Arrow array, it would import pandas."""


def kind_of(source: Source, name: str, spelled: bool = False) -> pa.DataType:
    """That of a number, of a date or time, or text. With `spelled`, any text may spell those."""
    kinds = types_of(source, name)
    spelled = spelled or all(isinstance(part, SpilledSource) for part in source.parts)
    if spelled and pa.string() in kinds:
        # A text file has no types, so its first values decide.
        first = first_piece(source, name).cast(pa.string())
        for kind in _IN_TEXT:
            with suppress(pa.ArrowInvalid):
                if _cast(first, kind).null_count < len(first):
                    return kind
    if kinds and all(is_number(kind) or pa.types.is_decimal(kind) for kind in kinds):
        return pa.float64()
    if kinds and all(pa.types.is_date(kind) for kind in kinds):
        return pa.date32()
    if len({getattr(kind, "tz", 0) for kind in kinds}) == 1 and pa.types.is_timestamp(
        kind := kinds.pop()
    ):
        return pa.timestamp(kind.unit if not kinds else "us", kind.tz)
    return pa.string()


def read_values(source: Source, name: str, kind: pa.DataType, rows: range) -> Iterator[pa.Array]:
    for piece in source.read_column(name, rows.start, rows.stop):
        try:
            yield _cast(piece, kind)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
            raise DataError(
                f"column {name!r} of {source.name} begins as {kind}, but not all is: {error}"
            ) from None


def _cast(piece: pa.Array, kind: pa.DataType) -> pa.Array:
    if kind == pa.string():
        return as_text(piece)
    if plain(piece.type) != pa.string():
        return piece.cast(plain(piece.type)).cast(kind, safe=False)  # the last digits may go
    texts = pc.utf8_trim_whitespace(piece.cast(pa.string()))
    return pc.if_else(pc.is_in(pc.ascii_lower(texts), pa.array(_GAPS)), None, texts).cast(kind)
