"""Reading a column as numbers, as dates or times, or as text, whatever its parts hold."""

from collections.abc import Iterator, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from snstream.errors import DataError
from snstream.io.columns.types import as_text, is_number, plain, types_of
from snstream.io.sources.base import Source
from snstream.io.sources.tables.casting import in_one_zone
from snstream.io.sources.tables.numbers import tidied

TIMES = [pa.date32(), *(pa.timestamp(u, zone) for u in ("us", "ns") for zone in (None, "UTC"))]


def kind_of(source: Source, name: str, spelled: Sequence[pa.DataType] = TIMES) -> pa.DataType:
    """That of a number, of a date or time, or text. Text counts as the first of the types that
    are `spelled` by all its values."""
    kinds = types_of(source, name)
    if pa.string() in kinds:
        return next((kind for kind in spelled if _spell(source, name, kind)), pa.string())
    if kinds and all(is_number(kind) or pa.types.is_decimal(kind) for kind in kinds):
        return pa.float64()
    if kinds and all(map(pa.types.is_date, kinds)):
        return pa.date32()
    kinds = set(in_one_zone(list(kinds)))
    if kinds and all(map(pa.types.is_timestamp, kinds)) and len({kind.tz for kind in kinds}) == 1:
        kind = kinds.pop()
        return pa.timestamp("us", kind.tz) if kinds else kind
    return pa.string()


def read_values(source: Source, name: str, kind: pa.DataType, rows: range) -> Iterator[pa.Array]:
    for piece in source.read_column(name, rows.start, rows.stop):
        try:
            yield _cast(piece, kind)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
            raise DataError(
                f"column {name!r} of {source.name} is not all {kind}: {error}"
            ) from None


def _spell(source: Source, name: str, kind: pa.DataType) -> bool:
    try:
        found = read_values(source, name, kind, range(source.n_rows))
        return sum(len(values) - values.null_count for values in found) > 0
    except DataError:
        return False


def _cast(piece: pa.Array, kind: pa.DataType) -> pa.Array:
    if kind == pa.string():
        return as_text(piece)
    if plain(piece.type) != pa.string():  # A float or a time may lose its last digits.
        return piece.cast(plain(piece.type)).cast(kind, safe=pa.types.is_integer(kind))
    texts = tidied(piece.cast(pa.string()))
    return pc.if_else(pc.equal(texts, "NaT"), None, texts).cast(kind)
