"""The ids and texts that go with the rows, read range by range wherever the rows are."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from functools import partial
from itertools import islice
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from snstream.errors import DataError
from snstream.io.columns.types import check_ids, common_type, read_as
from snstream.io.sources.base import Source
from snstream.io.sources.choosing.texts import choose_texts
from snstream.io.sources.opening import check_lined_up
from snstream.io.sources.text.blocks import Blocks
from snstream.io.sources.text.decoding import UNDECODED, blocks_of, lines_of, not_unicode
from snstream.io.storage.places import Place
from snstream.io.storage.temporary import temporary_folder

READ_CHARACTERS = 1000
"""How much of each text is used. It bounds a batch's memory and the time spent on a row."""

_TEXTS_AT_ONCE = 2048  # of a sequence: a few MB at most


class Column:
    """A value for each row, from `pieces_of(rows)`. Without that, all are null."""

    copy: Place | None = None
    """The temporary file that it is read from, if any."""

    def __init__(self, pieces_of: Callable[[range], Iterator[pa.Array]] | None = None) -> None:
        self.pieces_of = pieces_of

    def read(self, start: int, stop: int) -> pa.Array:
        if self.pieces_of is None:
            return pa.nulls(stop - start, pa.string())
        return pa.concat_arrays(list(self.pieces_of(range(start, stop))))


def ids_of(source: Source) -> Column:
    """Whole numbers stay so. Any other id becomes text, which JSON can hold."""
    check_ids(source)
    if source.id_column is None:
        return Column()
    kind = common_type(source, source.id_column)
    kind = kind if pa.types.is_integer(kind) else pa.string()
    return Column(partial(read_as, source, source.id_column, kind))


def texts_of(source: Source, text_column: str | None, texts: Any) -> Column:
    """A text or null for every row. What cannot match the rows is refused before the pass."""
    if texts is None:
        name = choose_texts(source, text_column)
        return Column() if name is None else Column(partial(_texts_of, source, name))
    if text_column is not None:
        raise ValueError("give either texts (--texts) or text_column (--text-column), not both")
    check_lined_up(source, texts, "texts", "Make them a column of X, and give text_column")
    if isinstance(texts, str | os.PathLike | Place):
        return _copied(_from_file(source, Place.of(texts)), Place.of(texts))
    return _copied(_from_sequence(source, texts), "texts")


def _texts_of(source: Source, name: str, rows: range) -> Iterator[pa.Array]:
    return map(_clipped, read_as(source, name, pa.string(), rows))


def _clipped(texts: pa.Array) -> pa.Array:
    return pc.utf8_slice_codeunits(texts, 0, READ_CHARACTERS)


def _copied(pieces: Iterable[pa.Array], origin: Any) -> Column:
    """The texts in a temporary file, from which any thread or process can read any range."""
    column = Column()
    with temporary_folder(column, origin) as folder:
        blocks = Blocks(folder / "texts", (pa.table({"text": piece}) for piece in pieces))
    column.copy, column.pieces_of = Place.of(blocks.path), partial(_copies_of, blocks)
    return column


def _copies_of(blocks: Blocks, rows: range) -> Iterator[pa.Array]:
    for first, batch in blocks.batches(["text"], rows.start):
        yield batch[0][: rows.stop - first]
        if first + len(batch) >= rows.stop:
            return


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
    for block in blocks_of(lines_of(place), lambda line: len(line.text)):
        if any(UNDECODED in line.text for line in block):
            raise not_unicode(place)
        yield pa.array([line.text.strip()[:READ_CHARACTERS] for line in block])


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
