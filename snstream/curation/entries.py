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
        return ORDERS[self.keep] * angles if self.seeks else np.full(len(angles), -np.inf)

    def entries(self, piece: Piece) -> tuple[Entries, np.ndarray]:
        """Also which of them are at home. An invalid row has none."""
        rows, cells, at_home, angles = self.cells.visits(piece.rows, self.seeks)
        piece.check(np.flatnonzero(np.isnan(angles)))
        as_stored = np.can_cast(piece.rows.dtype, self.dtype)
        vectors = piece.rows if as_stored else unit_rows(piece.rows)[0]
        copies = np.zeros(len(rows), bool)
        if self.seeks and self.offered:
            copies = _repeats(vectors, angles)[rows]
        # A copy is sure of a partner at home, and would tell others nothing new.
        kept = at_home | ~copies
        rows = rows[kept]
        entries = Entries(
            vectors.take(rows, axis=0).astype(self.dtype, copy=False),
            piece.first + rows,
            self.keys(angles[rows]),
            np.full(len(rows), self.seeks),
            ~copies[kept] & self.offered,
            cells[kept],
        )
        return entries, at_home[kept]


def _repeats(vectors: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Whether each row equals the first that has its angle."""
    _, firsts, inverse = np.unique(angles, return_index=True, return_inverse=True)
    later = firsts[inverse] < np.arange(len(angles))
    later[later] = np.all(vectors[later] == vectors[firsts[inverse[later]]], axis=1)
    return later


def unit_vectors(entries: Entries, places: np.ndarray) -> np.ndarray:
    """As `closest` takes them."""
    unit = unit_rows(entries.vectors.take(places, axis=0))[0]
    return padded(unit, np.float32) if unit.shape[1] % LANES else unit
