"""Archives of named arrays: the matrix among them, and the 1-D arrays along it."""

import posixpath
import re
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from snstream.io.sources.base import Source, is_bfloat16, matrix_fault
from snstream.io.sources.choosing.names import is_dimension_name, is_vector_name
from snstream.io.sources.choosing.vectors import Columns, Kind, Profile, choose_vectors
from snstream.io.sources.wrappers import from_bfloat16

_NOT_OBSERVATIONS = ("obsp/", "varm/", "varp/", "uns/", "raw/varm/")
"""The groups of AnnData whose matrices hold no vector for each observation."""
_ROW = re.compile(r"(\w+_)?((id|sample|row|doc|document|item|cell|text|sentence|word)s?|obs\w*)")

LineReader = Callable[[str, int, int], Iterator[pa.Array]]
"""Yields a range of the 1-D array of that name."""


class Entry(NamedTuple):
    """What an archive says of one array."""

    shape: tuple[int, ...]
    dtype: np.dtype = np.dtype(object)
    fault: str = ""
    """Why it cannot be read, worded to follow its name."""
    axes: tuple[str, ...] = ()
    sparse: bool = False
    alias: bool = False
    """It is a further name of another entry."""

    @property
    def profile(self) -> Profile:
        if not (fault := self.fault or matrix_fault(self.shape, self.dtype)):
            return Profile(Kind.VECTORS, self.shape[not _rows_come_second(self.axes, None)])
        is_line = len(self.shape) < 2 and not self.fault
        return Profile(Kind.OTHER if is_line else Kind.OPAQUE, fault="" if is_line else fault)


class Matrix(NamedTuple):
    """The array that holds the vectors, and how it lies."""

    name: str
    entries: Mapping[str, Entry]
    marked: str | None = None
    """The array that the format itself marks as naming the rows."""

    @classmethod
    def choose(
        cls,
        archive: str,
        entries: Mapping[str, Entry],
        column: str | None,
        index: str | None = None,
    ) -> "Matrix":
        names = list(entries)
        if column is None:
            names = [n for n in names if not (entries[n].alias or n.startswith(_NOT_OBSERVATIONS))]
        columns = Columns(archive, {name: entries[name].profile for name in names}, is_archive=True)
        (name,), _ = choose_vectors(columns, column and column.strip("/"), None)
        return cls(name, entries, None if name.startswith(_NOT_OBSERVATIONS) else index)

    @property
    def transposed(self) -> bool:
        ids = (self.entries[n].axes for n, short in self._near.items() if short in ("id", "ids"))
        return _rows_come_second(self.entries[self.name].axes, next(filter(None, ids), [None])[0])

    def add_sides(self, source: Source, read_line: LineReader) -> None:
        """Give its source the 1-D arrays along the rows as side columns."""
        transposed = self.transposed
        along, across = (self.entries[self.name].axes or ("", ""))[:: -1 if transposed else 1]
        source.side_columns = tuple(
            name
            for name, entry in self.entries.items()
            if entry.shape == (source.n_rows,) and not entry.fault
            if across in ("", along) or entry.axes != (across,)
        )
        source.id_names = {n: short for n, short in self._near.items() if n in source.side_columns}
        coordinates = [name for name, short in source.id_names.items() if short == along]
        source.index_column = next(iter(coordinates), self.marked)
        source.read_stored_column = read_line  # type: ignore[assignment]
        found = {"column": self.name, "transposed": transposed}
        source.facts = {**source.facts, **{key: value for key, value in found.items() if value}}

    @property
    def _near(self) -> dict[str, str]:
        """The arrays in its own group, each with its name there."""
        paths = {name: posixpath.split(name) for name in self.entries}
        return {n: short for n, (group, short) in paths.items() if group == paths[self.name][0]}


def as_column(values: np.ndarray) -> pa.Array:
    """Part of a 1-D array as an Arrow array, with byte strings as text."""
    if is_bfloat16(values.dtype):
        values = from_bfloat16(values)
    if values.dtype.kind in "fiubMm":
        return pa.array(values.astype(values.dtype.newbyteorder("=")))
    texts = [v.decode(errors="replace") if isinstance(v, bytes) else v for v in values.tolist()]
    return pa.array([None if text is None else str(text) for text in texts], pa.string())


def _rows_come_second(axes: tuple[str, ...], id_axis: str | None) -> bool:
    """Whether a matrix with these axes holds a vector in each column."""

    def like_rows(axis: str) -> int:
        if re.fullmatch(r"(phony_)?dim_?\d+", axis):  # What xarray and netCDF call nameless axes.
            return int(axis == id_axis)
        if is_dimension_name(axis):
            return -1
        return int(axis == id_axis or bool(_ROW.match(axis.lower()) and not is_vector_name(axis)))

    return len(axes) == 2 and like_rows(axes[1]) > like_rows(axes[0])
