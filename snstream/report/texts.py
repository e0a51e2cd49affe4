"""The ids and texts that go with the rows, read range by range wherever the rows are."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snstream.errors import DataError, warn
from snstream.io.columns.types import common_type, first_piece, plain, read_as
from snstream.io.sources.base import RowRange, Source, overlaps
from snstream.io.sources.dimensions import bare
from snstream.io.sources.stored import listed
from snstream.io.sources.text.decoding import BLOCK_CHARACTERS, open_text
from snstream.io.storage.places import Place
from snstream.io.storage.temporary import temporary_folder

READ_CHARACTERS = 1000
"""How much of each text is used. It bounds a batch's memory and the time spent on a row."""

_TEXTS_AT_ONCE = 2048  # of a sequence: a few MB at most
_COPY_SCHEMA = pa.schema({"text": pa.string()})
_TEXT_NAMES = (
    "text texts content pagecontent chunktext chunk passage sentence document documents body "
    "abstract summary description question query title"
)


class Column:
    """A value for each row, from `pieces_from(row)`. Without that, all are null.

    The rows between two `cuts` are decoded from their beginning, and may be many segments. So each
    thread keeps its reader open, and goes on with it where that is quicker than a new one.
    """

    copy: Place | None = None
    """The temporary file that it is read from, if any."""

    def __init__(
        self,
        pieces_from: Callable[[int], Iterator[pa.Array]] | None = None,
        cuts: np.ndarray | None = None,
    ) -> None:
        self.pieces_from, self.cuts = pieces_from, cuts
        self._readers: dict[int, tuple[int, pa.Array, Iterator[pa.Array]]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Column, (self.pieces_from, self.cuts)

    def read(self, start: int, stop: int) -> pa.Array:
        if self.pieces_from is None:
            return pa.nulls(stop - start, pa.string())
        reader = self._readers.pop(threading.get_ident(), None)
        if reader is None or not self._leads_to(reader[0], len(reader[1]), start):
            reader = start, pa.nulls(0), self.pieces_from(start)
        first, piece, rest = reader
        parts = []
        while piece is not None:
            if len(part := piece[max(start - first, 0) : stop - first]):
                parts.append(part)
            if first + len(piece) >= stop:
                self._readers[threading.get_ident()] = first, piece, rest
                return pa.concat_arrays(parts)
            first += len(piece)
            piece = next(rest, None)
        raise DataError(
            f"the ids or texts end before row {stop}: they changed while they were read"
        )

    def _leads_to(self, first: int, n_held: int, row: int) -> bool:
        if self.cuts is None or row <= first + n_held:
            return first <= row <= first + n_held
        return self.cuts[self.cuts.searchsorted(row, "right") - 1] <= first + n_held


def ids_of(source: Source) -> Column:
    """Whole numbers stay so. Any other id becomes text, which JSON can hold."""
    if source.id_column is None:
        return Column()
    kind = common_type(source, source.id_column)
    kind = kind if pa.types.is_integer(kind) else pa.string()
    return Column(partial(_values_from, source, source.id_column, kind), source.cuts)


def texts_of(source: Source, text_column: str | None, texts: Any) -> Column:
    """A text or null for every row. What cannot match the rows is refused before the pass."""
    if texts is None:
        name = text_column_of(source, text_column)
        return Column() if name is None else Column(partial(_texts_from, source, name), source.cuts)
    if text_column is not None:
        raise ValueError("give either texts (--texts) or text_column (--text-column), not both")
    if isinstance(texts, str | os.PathLike | Place):
        return _copied(_from_file(source, Place.of(texts)), Place.of(texts))
    return _copied(_from_sequence(source, texts), "texts")


def text_column_of(source: Source, name: str | None) -> str | None:
    if name is None:
        return _evident_column(source)
    check_column(
        source, name, "It holds only vectors, so give the texts apart, with texts (--texts)"
    )
    return name


def check_column(source: Source, name: str, if_none: str) -> None:
    if name not in source.side_columns:
        others = f"Beside the vectors it has {listed(source.side_columns)}"
        raise DataError(
            f"{source.name} has no column {name!r}. {others if source.side_columns else if_none}"
        )


def _evident_column(source: Source) -> str | None:
    by_name = {bare(name): name for name in source.side_columns}
    named = {n: first_piece(source, n) for n in filter(None, map(by_name.get, _TEXT_NAMES.split()))}
    if texts := [name for name, piece in named.items() if plain(piece.type) == pa.string()]:
        return next((name for name in texts if _is_filled(named[name])), texts[0])
    prose = [name for name in source.side_columns if _holds_prose(first_piece(source, name))]
    if len(prose) > 1:
        warn(
            f"several columns of {source.name} hold text, so none is used: {listed(prose)}. "
            "Choose one with text_column (--text-column)"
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


def _values_from(source: Source, name: str, kind: pa.DataType, start: int) -> Iterator[pa.Array]:
    return read_as(RowRange(source, start, source.n_rows), name, kind)


def _texts_from(source: Source, name: str, start: int) -> Iterator[pa.Array]:
    return map(_clipped, _values_from(source, name, pa.string(), start))


def _clipped(texts: pa.Array) -> pa.Array:
    return pc.utf8_slice_codeunits(texts, 0, READ_CHARACTERS)


def _copied(pieces: Iterable[pa.Array], origin: Any) -> Column:
    """The texts in a temporary file, from which any thread or process can read any range."""
    column, starts = Column(), [0]
    with (
        temporary_folder(column, origin) as folder,
        pa.ipc.new_file(path := str(folder / "texts"), _COPY_SCHEMA) as file,
    ):
        for piece in pieces:
            file.write(pa.record_batch([piece], _COPY_SCHEMA))
            starts.append(starts[-1] + len(piece))
    column.copy = Place.of(path)
    column.pieces_from = partial(_copies_from, path, np.array(starts))
    return column


def _copies_from(path: str, starts: np.ndarray, start: int) -> Iterator[pa.Array]:
    with pa.OSFile(path) as file:
        batches = pa.ipc.open_file(file)
        for index, low, high in overlaps(starts, start, starts[-1]):
            yield batches.get_batch(index)[0][low:high]


def _from_file(source: Source, place: Place) -> Iterator[pa.Array]:
    if not place.exists() or place.fs.isdir(place.path):
        raise DataError(f"there is no file of texts at {place}")
    n_lines, filled_beyond = 0, False
    for lines in _lines(place):
        beyond = lines[max(source.n_rows - n_lines, 0) :]
        filled_beyond |= pc.not_equal(beyond, "").true_count > 0
        n_lines += len(lines)
        yield lines
    if n_lines < source.n_rows or filled_beyond:  # blank lines at the end do no harm
        raise DataError(
            f"{place} has {n_lines:,} lines, but {source.name} has {source.n_rows:,} rows. It "
            "needs one line for each row: no header, no extra blank lines, no breaks within a text"
        )


def _lines(place: Place) -> Iterator[pa.Array]:
    unfinished = ""
    with open_text(place) as text:
        while block := text.read(BLOCK_CHARACTERS) or ("\n" if unfinished else ""):
            lines = pc.split_pattern(pa.array([unfinished + block]), "\n").values
            unfinished = lines[-1].as_py()[:BLOCK_CHARACTERS]
            yield _clipped(pc.utf8_trim_whitespace(lines[:-1]))


def _from_sequence(source: Source, texts: Any) -> Iterator[pa.Array]:
    if not hasattr(texts, "__len__") or isinstance(texts, Mapping | Set):
        raise ValueError(f"texts must be a sequence or a path, not a {type(texts).__name__}")
    if len(texts) != source.n_rows or len(getattr(texts, "shape", ())) > 1:
        shape = getattr(texts, "shape", (len(texts),))
        raise DataError(f"texts has shape {shape}, but {source.name} has {source.n_rows:,} rows")
    values = (_checked(value, row) for row, value in enumerate(texts))
    while some := list(islice(values, _TEXTS_AT_ONCE)):
        yield pa.array(some, pa.string())


def _checked(value: Any, row: int) -> str | None:
    if isinstance(value, str):  # Arrow cannot hold half of a surrogate pair
        return value[:READ_CHARACTERS].encode(errors="replace").decode()
    if isinstance(value, pa.Scalar):
        return _checked(value.as_py(), row)
    if value is None or str(value) in ("nan", "<NA>"):  # the gaps of pandas
        return None
    raise DataError(f"texts, row {row} is not text, but {type(value).__name__}")
