"""The ids and texts that go with the rows, each as one stream in the order of the rows."""

import os
import re
import warnings
from collections.abc import Iterator, Mapping, Set
from itertools import islice, repeat
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from snstream.errors import DataError
from snstream.io.outputs.column_types import common_type, first_piece, plain, read_as
from snstream.io.sources.base import Source
from snstream.io.sources.stored import listed
from snstream.io.sources.text.decoding import open_text
from snstream.io.storage.places import Place

Texts = Iterator[str | None]
NO_TEXTS: Texts = repeat(None)

READ_CHARACTERS = 1000
"""How much of each text is used. It bounds a batch's memory and the time spent on a row."""

_TEXT_NAMES = (
    "text texts content pagecontent chunktext chunk passage sentence document documents body "
    "abstract summary description question query title"
)


def ids_of(source: Source) -> tuple[pa.DataType, Iterator[Any]]:
    """Whole numbers stay so. Any other id becomes text, which JSON can hold."""
    if source.id_column is None:
        return pa.string(), repeat(None)
    kind = common_type(source, source.id_column)
    kind = kind if pa.types.is_integer(kind) else pa.string()
    pieces = read_as(source, source.id_column, kind)
    return kind, (value for piece in pieces for value in piece.to_pylist())


def texts_of(source: Source, text_column: str | None, texts: Any) -> Texts:
    """A text or None for every row. What cannot match the rows is refused before the pass."""
    if texts is None:
        name = text_column_of(source, text_column)
        return NO_TEXTS if name is None else _from_column(source, name)
    if text_column is not None:
        raise ValueError("give either texts (--texts) or text_column (--text-column), not both")
    if isinstance(texts, str | os.PathLike | Place):
        return _from_file(source, Place.of(texts))
    return _from_sequence(source, texts)


def text_column_of(source: Source, name: str | None) -> str | None:
    if name is None:
        return _evident_column(source)
    if name not in source.side_columns:
        advice = "It holds only vectors, so give the texts apart, with texts (--texts)"
        if source.side_columns:
            advice = f"Beside the vectors it has {listed(source.side_columns)}"
        raise DataError(f"{source.name} has no column {name!r}. {advice}")
    return name


def _evident_column(source: Source) -> str | None:
    by_name = {re.sub(r"[\W_]", "", name.lower()): name for name in source.side_columns}
    named = {n: first_piece(source, n) for n in filter(None, map(by_name.get, _TEXT_NAMES.split()))}
    if texts := [name for name, piece in named.items() if plain(piece.type) == pa.string()]:
        return next((name for name in texts if _is_filled(named[name])), texts[0])
    prose = [name for name in source.side_columns if _holds_prose(first_piece(source, name))]
    if len(prose) > 1:
        warnings.warn(
            f"several columns of {source.name} hold text, so none is used: {listed(prose)}. "
            "Choose one with text_column (--text-column)",
            stacklevel=6,
        )
    return prose[0] if len(prose) == 1 else None


def _is_filled(piece: pa.Array) -> bool:
    lengths = pc.utf8_length(pc.utf8_trim_whitespace(piece.cast(pa.string())))
    return (pc.sum(pc.greater(lengths, 0)).as_py() or 0) > len(piece) / 2


def _holds_prose(piece: pa.Array) -> bool:
    """Unlike keys, addresses and dates, most values have words with spaces between them."""
    if plain(piece.type) != pa.string():
        return False
    spaced = pc.match_substring_regex(piece.cast(pa.string()), r"\pL \pL")
    return (pc.mean(spaced).as_py() or 0) > 0.5


def _from_column(source: Source, name: str) -> Texts:
    pieces = read_as(source, name, pa.string())
    clipped = (pc.utf8_slice_codeunits(piece, 0, READ_CHARACTERS) for piece in pieces)
    return (text for piece in clipped for text in piece.to_pylist())


def _from_file(source: Source, place: Place) -> Texts:
    if not place.exists() or place.fs.isdir(place.path):
        raise DataError(f"there is no file of texts at {place}")
    n_lines = last_filled = 0
    for n_lines, line in enumerate(_lines(place), 1):
        last_filled = n_lines if line else last_filled
    if not last_filled <= source.n_rows <= n_lines:  # blank lines at the end do no harm
        raise DataError(
            f"{place} has {n_lines:,} lines, but {source.name} has {source.n_rows:,} rows. It "
            "needs one line for each row: no header, no extra blank lines, no breaks within a text"
        )
    return islice(_lines(place), source.n_rows)


def _lines(place: Place) -> Iterator[str]:
    with open_text(place) as text:
        for line in text.lines():
            yield line.text.strip()[:READ_CHARACTERS]


def _from_sequence(source: Source, texts: Any) -> Texts:
    if not hasattr(texts, "__len__") or isinstance(texts, Mapping | Set):
        raise ValueError(f"texts must be a sequence or a path, not a {type(texts).__name__}")
    if len(texts) != source.n_rows or len(getattr(texts, "shape", ())) > 1:
        shape = getattr(texts, "shape", (len(texts),))
        raise DataError(f"texts has shape {shape}, but {source.name} has {source.n_rows:,} rows")
    return (_checked(value, row) for row, value in enumerate(texts))


def _checked(value: Any, row: int) -> str | None:
    if isinstance(value, str):  # Arrow cannot hold half of a surrogate pair
        return value[:READ_CHARACTERS].encode(errors="replace").decode()
    if isinstance(value, pa.Scalar):
        return _checked(value.as_py(), row)
    if value is None or str(value) in ("nan", "<NA>"):  # the gaps of pandas
        return None
    raise DataError(f"texts, row {row} is not text, but {type(value).__name__}")
