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

ORDERS = {"first": 0.0, "central": 1.0, "far": -1.0}
"""For each way to keep, what a row's angle to its cell's mean is multiplied by for its key."""


class Entries(NamedTuple):
    """A row ranks before another if its key is lower, or else its number."""

    vectors: np.ndarray
    rows: np.ndarray
    keys: np.ndarray
    seeks: np.ndarray
    offered: np.ndarray
    cells: np.ndarray

    def take(self, which: np.ndarray) -> Entries:
        return Entries(*(column[which] for column in self))

    @classmethod
    def joined(cls, parts: Iterable[Entries]) -> Entries:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @classmethod
    def of(cls, table: pa.Table) -> Entries:
        return cls(*as_arrays(table))

    def as_table(self) -> pa.Table:
        return as_table(*self)


@dataclass(frozen=True)
class Role:
    """A set's rows seek partners, are offered as such, or both. Only seekers visit other cells."""

    cells: Cells
    keep: str
    dtype: np.dtype
    """That of the spilled vectors."""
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
        as_stored = np.can_cast(piece.rows.dtype, self.dtype)
        vectors = piece.rows if as_stored else unit_rows(piece.rows)[0]
        keys = self.keys(angles) if merits is None else merits
        offered = np.full(len(angles), self.offered)
        if self.seeks and self.offered:  # A copy would tell others nothing new.
            offered = ~_repeats(vectors, angles, keys)
        entries = Entries(
            vectors.take(rows, axis=0).astype(self.dtype, copy=False),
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


def unit_vectors(entries: Entries, places: np.ndarray) -> np.ndarray:
    """As `closest` takes them."""
    unit = unit_rows(entries.vectors.take(places, axis=0))[0]
    return padded(unit, np.float32) if unit.shape[1] % LANES else unit
