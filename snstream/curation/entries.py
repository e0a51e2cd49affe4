"""What the search for duplicates spills: an entry for each visit of a row to a cell."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from snstream.curation.cells import Cells
from snstream.execution.array_tables import as_arrays, as_table
from snstream.execution.job import Piece
from snstream.io.columns.keys import LOWEST, rising_keys
from snstream.kernels.simd.vectors import LANES
from snstream.kernels.standalone.unit import unit_rows
from snstream.kernels.sweeps.packing import padded
from snstream.kernels.tiles.scratch import is_precise

ORDERS = {"first": 0.0, "central": 1.0, "far": -1.0}
"""For each way to keep, what a row's angle to its cell's mean is multiplied by for its key."""


class Entries(NamedTuple):
    """A row ranks before another if its key is lower, or else its number."""

    vectors: np.ndarray
    """Those of a piece, a bucket or a whole set. They are copied only as they are needed."""
    places: np.ndarray
    """Of each entry's vector among those."""
    rows: np.ndarray
    keys: np.ndarray
    seeks: np.ndarray
    offered: np.ndarray
    cells: np.ndarray

    @classmethod
    def in_order(cls, vectors: np.ndarray, *columns: np.ndarray) -> Entries:
        return cls(vectors, np.arange(len(vectors)), *columns)

    @classmethod
    def joined(cls, parts: Iterable[Entries]) -> Entries:
        columns = ((part.vectors_at(slice(None)), *part[2:]) for part in parts)
        return cls.in_order(*map(np.concatenate, zip(*columns, strict=True)))

    @classmethod
    def of(cls, table: pa.Table, held: np.ndarray | None) -> Entries:
        """A table has no vectors if all rows of the set are `held`."""
        columns = as_arrays(table)
        return cls.in_order(*columns) if held is None else cls(held, columns[0], *columns)

    def as_table(self, dtype: np.dtype | None) -> pa.Table:
        """With vectors of that type, or without any."""
        if dtype is None:
            return as_table(*self[2:])
        return as_table(self.vectors_at(slice(None)).astype(dtype, copy=False), *self[2:])

    def take(self, which: np.ndarray) -> Entries:
        return Entries(self.vectors, *(column[which] for column in self[1:]))

    def vectors_at(self, which: np.ndarray | slice) -> np.ndarray:
        """As they are stored; or of unit length, if float32 could not hold them so."""
        vectors = self.vectors.take(self.places[which], axis=0)
        return unit_rows(vectors)[0] if is_precise(vectors.dtype) else vectors

    def unit_vectors(self, which: np.ndarray) -> np.ndarray:
        """As `closest` takes them."""
        unit = unit_rows(self.vectors_at(which))[0]
        return padded(unit, np.float32) if unit.shape[1] % LANES else unit


@dataclass(frozen=True)
class Role:
    """A set's rows seek partners, are offered as such, or both. Only seekers visit other cells."""

    cells: Cells
    keep: str
    dtype: np.dtype | None
    """That of the spilled vectors, or None if they stay in memory."""
    seeks: bool = True
    offered: bool = True

    def keys(self, angles: np.ndarray) -> np.ndarray:
        """Another set's rows all rank before those that seek among them."""
        return (
            rising_keys(ORDERS[self.keep] * angles) if self.seeks else np.full(len(angles), LOWEST)
        )

    def entries(self, piece: Piece, merits: np.ndarray | None) -> tuple[Entries, np.ndarray]:
        """Also which of them are at home. An invalid row has none. `merits` serve as the keys."""
        rows, cells, at_home, angles = self.cells.visits(piece.rows, self.seeks)
        piece.check(np.flatnonzero(np.isnan(angles)))
        keys = self.keys(angles) if merits is None else merits
        offered = np.full(len(angles), self.offered)
        if self.seeks and self.offered:  # A copy would tell others nothing new.
            offered = ~_repeats(piece.rows, angles, keys)
        entries = Entries(
            piece.rows,
            rows,
            piece.first + rows,
            keys[rows],
            np.full(len(rows), self.seeks),
            offered[rows],
            cells,
        )
        return entries, at_home


def _repeats(vectors: np.ndarray, angles: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Whether each row equals the one that ranks first among those with its angle."""
    by_rank = np.argsort(keys, kind="stable")
    _, firsts, inverse = np.unique(angles[by_rank], return_index=True, return_inverse=True)
    leaders = np.empty_like(by_rank)
    leaders[by_rank] = by_rank[firsts[inverse]]
    later = leaders != np.arange(len(angles))
    later[later] = np.all(vectors[later] == vectors[leaders[later]], axis=1)
    return later
