"""Choosing among the named arrays of an archive: the vectors, and the columns beside them."""

import posixpath
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa

from snstream.errors import DataError, warn
from snstream.io.sources.arrays import names
from snstream.io.sources.arrays.npy import Layout
from snstream.io.sources.base import PIECE_BYTES, Source
from snstream.io.sources.columns import evident_id
from snstream.io.sources.limits import check_matrix, is_bfloat16, is_real
from snstream.io.sources.stored import listed
from snstream.io.sources.views import from_bfloat16

_NOT_OBSERVATIONS = ("obsp/", "varm/", "varp/", "uns/", "raw/varm/")
"""The groups of AnnData whose matrices hold no vector for each observation."""


class Entry(NamedTuple):
    """What an archive says of one array."""

    shape: tuple[int, ...]
    dtype: np.dtype = np.dtype(object)
    problem: str | None = None
    """Why it cannot be read, worded to follow its name."""
    axes: tuple[str, ...] = ()
    sparse: bool = False
    linked: bool = False
    identity: Hashable = None
    """The same for all the names of one array."""

    @property
    def is_matrix(self) -> bool:
        return not self.problem and len(self.shape) == 2 and is_real(self.dtype)


class Chosen(NamedTuple):
    vectors: str
    id_column: str | None
    side_columns: tuple[str, ...]
    transposed: bool

    def describe(self) -> dict[str, Any]:
        return {"column": self.vectors, **({"transposed": True} if self.transposed else {})}


SideReader = Callable[[str, int, int], Iterator[pa.Array]]
"""Yields a range of the 1-D array of that name."""


class ArchiveSource(Source):
    """A matrix among an archive's arrays, with the 1-D ones along it as its side columns."""

    def set_sides(self, chosen: Chosen, reader: SideReader) -> None:
        self.chosen, self._side_reader = chosen, reader
        self.id_column, self.side_columns = chosen.id_column, chosen.side_columns

    def _read_side(self, name: str, start: int, stop: int) -> Iterator[pa.Array]:
        return self._side_reader(name, start, stop)


Entries = Mapping[str, Entry]
"""By name, or by path of names."""


def choose_arrays(
    archive: str,
    entries: Entries,
    column: str | None,
    id_column: str | None,
    index: str | None = None,
) -> Chosen:
    """`index` is the array that the format itself marks as naming the rows."""
    if column is None:
        column = _only_matrix(archive, entries)
    elif column not in entries and (column := column.strip("/")) not in entries:
        raise DataError(f"{archive} has no array {column!r}. It holds {listed(list(entries))}")
    for name in filter(None, (column, id_column)):
        if name in entries and entries[name].problem:
            raise DataError(f"{archive}: the array {name!r} {entries[name].problem}")
    check_matrix(f"{archive} ({column})", entries[column].shape, entries[column].dtype)
    chosen = with_sides(entries, column, id_column, index)
    if id_column is not None and id_column not in chosen.side_columns:
        raise DataError(
            f"{archive} has no array {id_column!r} with an id for each of the "
            f"{entries[column].shape[chosen.transposed]:,} rows. "
            f"The choices are: {listed(chosen.side_columns) or 'none'}"
        )
    if chosen.id_column is None and (
        lost := evident_id([n for n in entries if entries[n].problem])
    ):
        warn(f"{archive} gives no ids: {lost!r} {entries[lost].problem}")
    return chosen


def with_sides(entries: Entries, column: str, id_column: str | None, index: str | None) -> Chosen:
    """Tell which axis of a matrix counts the rows, and find the 1-D arrays along it."""
    matrix = entries[column]
    group = posixpath.dirname(column)
    lines = {
        n: entry for n, entry in entries.items() if len(entry.shape) == 1 and not entry.problem
    }
    near = {posixpath.basename(n): n for n in lines if posixpath.dirname(n) == group}
    key = lines.get(id_column or near.get("id") or near.get("ids") or "")
    transposed = names.rows_come_second(matrix.axes, key.axes[0] if key and key.axes else None)
    along, across = (matrix.axes or ("", ""))[:: -1 if transposed else 1]
    side = tuple(
        name
        for name, entry in lines.items()
        if entry.shape[0] == matrix.shape[transposed]
        if not across or across == along or entry.axes != (across,)
    )
    if id_column is None:
        near = {short: name for short, name in near.items() if name in side}
        marked = index if index in side and not column.startswith(_NOT_OBSERVATIONS) else None
        id_column = near.get(evident_id(list(near)) or along) or marked
    return Chosen(column, id_column, side, transposed)


def candidates(archive: str, entries: Entries) -> list[str]:
    """The arrays that could hold the vectors. A single one is the evident choice."""
    found: dict[Hashable, str] = {}
    for name in sorted(entries, key=lambda name: entries[name].linked):
        if entries[name].is_matrix:
            found.setdefault(entries[name].identity or name, name)
    choices = list(found.values())
    choices = [n for n in choices if not n.startswith(_NOT_OBSERVATIONS)] or choices
    full = [n for n in choices if entries[n].shape[1] > 3 or not names.names_picture(n)]
    if len(full) == 1 and (full[0] == "X" or names.names_vectors(full[0])):
        choices = full
    plain = [name for name in choices if not (entries[name].sparse or entries[name].linked)]
    if len(choices) > len(plain) == 1 and plain == list(filter(names.names_vectors, choices)):
        _warn_of_choice(archive, plain[0], listed([n for n in choices if n not in plain]))
        choices = plain
    if len(choices) == 1:
        _check_not_lesser(archive, entries, choices[0])
    return choices


def flat_column(file: IO[bytes], layout: Layout, start: int, stop: int) -> Iterator[pa.Array]:
    """Yield a range of a 1-D array that lies in a file as it does in memory."""
    size = layout.dtype.itemsize
    step = max(1, PIECE_BYTES // max(size, 1))
    file.seek(layout.offset + start * size)
    for low in range(start, stop, step):
        yield as_column(np.frombuffer(file.read(min(step, stop - low) * size), layout.dtype))


def as_column(values: np.ndarray) -> pa.Array:
    """Part of a 1-D array as an Arrow array, with byte strings as text."""
    if is_bfloat16(values.dtype):
        values = from_bfloat16(values)
    if values.dtype.kind in "fiubMm":
        return pa.array(values.astype(values.dtype.newbyteorder("=")))
    texts = [v.decode(errors="replace") if isinstance(v, bytes) else v for v in values.tolist()]
    return pa.array([None if text is None else str(text) for text in texts], pa.string())


def _only_matrix(archive: str, entries: Entries) -> str:
    choices = candidates(archive, entries)
    if len(choices) > 1:
        raise DataError(
            f"{archive} has several arrays that could hold the vectors: {listed(choices)}. "
            "Choose one with --column (column=)"
        )
    if not choices:
        held = listed([f"{name} {entry.shape}" for name, entry in entries.items()]) or "nothing"
        raise DataError(f"{archive} has no 2-D array of numbers. It holds {held}{unread(entries)}")
    return choices[0]


def unread(entries: Entries) -> str:
    """A sentence on an array that cannot be read, to end a message with."""
    faulty = sorted((n for n in entries if entries[n].problem), key=names.names_notes)
    return f". The array {faulty[0]!r} {entries[faulty[0]].problem}" if faulty else ""


def _check_not_lesser(archive: str, entries: Entries, choice: str) -> None:
    """The only matrix that can be read may be a by-product of vectors that cannot."""
    matrix = entries[choice]
    evident = choice == "X" or names.names_vectors(choice)
    for name, entry in entries.items():
        if not (why := _why_not_vectors(entry)) or name.startswith(_NOT_OBSERVATIONS):
            continue
        named = (name == "X" or names.names_vectors(name)) and not names.names_notes(name)
        aligned = matrix.shape[0] in entry.shape and not names.names_notes(name)
        slight = names.names_lesser(choice) or matrix.shape[1] <= 3 < max(
            entry.shape[1:], default=0
        )
        if not evident and (named or (aligned and slight and len(entry.shape) > 1)):
            raise DataError(
                f"{archive}: the array {name!r} {why}. To cluster {choice!r} {matrix.shape} "
                "in its place, name that with --column (column=)"
            )
        if named or (aligned and not evident):
            _warn_of_choice(archive, choice, f"{name!r}, which {why}")


def _why_not_vectors(entry: Entry) -> str | None:
    """None for a matrix, and for an array that is plainly something else."""
    if entry.problem or entry.is_matrix:
        return entry.problem
    if len(entry.shape) > 2 and is_real(entry.dtype):
        return f"is {len(entry.shape)}-D with shape {entry.shape}, but vectors need a 2-D array"
    nested = any(entry.dtype[field].shape for field in entry.dtype.names or ())
    if nested or (len(entry.shape) > 1 and entry.dtype.kind in "cV"):
        return f"holds values of type {entry.dtype}, not real numbers"
    return None


def _warn_of_choice(archive: str, choice: str, others: str) -> None:
    warn(
        f"{archive}: the vectors are taken from {choice!r}, not from {others}. "
        "Settle it with --column (column=)"
    )
