"""Comparing rows within their cells: what is spilled for it, and the work on one bucket."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from snstream.curation.cells import Cells
from snstream.execution.job import Dataset, Piece
from snstream.execution.plan import Span
from snstream.execution.shuffle import (
    BUCKET_BYTES,
    Bucket,
    Placed,
    as_arrays,
    as_table,
    pieces_by_segment,
)
from snstream.kernels.simd.vectors import LANES
from snstream.kernels.standalone.closest import closest
from snstream.kernels.standalone.unit import unit_rows
from snstream.kernels.sweeps.packing import padded
from snstream.search.sampling import row_keys

BLOCK_BYTES = 2 * BUCKET_BYTES
ENTRY = np.dtype([("cell", "<i4"), ("seeks", "?"), ("offered", "?"), ("rank", "<c16")])
"""A rank is a complex number, since those sort by two parts: `keep`'s order, and the row."""
MATCH = np.dtype([("row", "<i8"), ("partner", "<i8"), ("gap", "<f8")])
ORDERS = {"first": 0.0, "central": 1.0, "far": -1.0}


class Entries(NamedTuple):
    about: np.ndarray
    vectors: np.ndarray

    def take(self, which: np.ndarray) -> Entries:
        return Entries(self.about[which], self.vectors[which])

    @classmethod
    def joined(cls, parts: Iterable[Entries]) -> Entries:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @classmethod
    def of(cls, table: pa.Table) -> Entries:
        about, vectors = as_arrays(table)
        return cls(about.view(ENTRY).ravel(), vectors)

    def as_table(self) -> pa.Table:
        return as_table(self.about[:, None].view(np.uint8), self.vectors)


@dataclass(frozen=True)
class Role:
    """A set's rows seek partners, are offered as such, or both. Only seekers visit other cells."""

    cells: Cells
    keep: str
    seeks: bool = True
    offered: bool = True

    def ranks(self, rows: np.ndarray, angles: np.ndarray) -> np.ndarray:
        """Another set's rows all rank before those that seek among them."""
        return (ORDERS[self.keep] * angles if self.seeks else -10.0) + 1j * rows

    def __call__(self, data: Dataset, span: Span) -> Iterator[Placed]:
        firsts = span.start, *span.segment_stops
        for first, pieces in zip(firsts, pieces_by_segment(data, span), strict=False):
            abouts, vectors = zip(*map(self._visits, pieces), strict=True)
            about = np.concatenate(abouts)
            about = about[np.argsort(about["cell"], kind="stable")]
            rows = np.concatenate(vectors)[about["rank"].imag.astype(np.int64) - first]
            del vectors
            yield Placed(Entries(about, rows).as_table(), about["cell"])

    def _visits(self, piece: Piece) -> tuple[np.ndarray, np.ndarray]:
        rows, cells, at_home, angles = self.cells.visits(piece, self.seeks)
        vectors = unit_vectors(piece.rows)[0]
        # A copy is sure of a partner at home, and would tell others nothing new.
        copies = (_repeats(vectors, angles) & self.seeks & self.offered)[rows]
        about = np.empty(len(rows), ENTRY)
        about["cell"], about["seeks"] = cells, self.seeks
        about["offered"] = ~copies & self.offered
        about["rank"] = self.ranks(piece.first + rows, angles[rows])
        return about[at_home | ~copies], vectors


def _repeats(vectors: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Whether each row equals the first that has its angle."""
    _, firsts, inverse = np.unique(angles, return_index=True, return_inverse=True)
    later = firsts[inverse] < np.arange(len(angles))
    later[later] = np.all(vectors[later] == vectors[firsts[inverse[later]]], axis=1)
    return later


def unit_vectors(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `closest` takes them; and which are valid."""
    unit, valid = unit_rows(rows)
    return padded(unit, np.float32) if unit.shape[1] % LANES else unit, valid


def matches_in(bucket: Bucket, most: float) -> np.ndarray:
    """Each visit's closest partner. A bucket beyond one block is read again for each block of its
    distinct offered rows, so that copies take neither room nor time."""
    small = bucket.n_bytes <= BLOCK_BYTES
    held = list(map(Entries.of, bucket.blocks(BLOCK_BYTES))) if small else []

    def blocks() -> Iterable[Entries]:
        return held if small else map(Entries.of, bucket.blocks(BLOCK_BYTES))

    offers = held if small else _distinct_offers(blocks())
    found = [
        each for offered in offers for block in blocks() for each in _matches(block, offered, most)
    ]
    return np.concatenate([np.empty(0, MATCH), *found])


def _distinct_offers(blocks: Iterable[Entries]) -> Iterator[Entries]:
    held: list[Entries] = []
    for block in blocks:
        both = Entries.joined([*held, block.take(block.about["offered"])])
        keys = row_keys(both.vectors) + 1j * both.about["cell"]
        held = [both.take(np.sort(np.unique(keys, return_index=True)[1]))]
        if held[0].vectors.nbytes >= BLOCK_BYTES:
            yield held.pop()
    yield from held


def _matches(seeking: Entries, offering: Entries, most: float) -> Iterator[np.ndarray]:
    offers = _by_cell(offering.about, "offered")
    for cell, own in _by_cell(seeking.about, "seeks").items():
        if cell in offers:
            ranks, theirs = seeking.about["rank"][own], offering.about["rank"][offers[cell]]
            vectors = seeking.vectors[own], offering.vectors[offers[cell]]
            partners, gaps = closest(*vectors, np.searchsorted(theirs, ranks), most)
            found = np.empty(np.count_nonzero(hit := partners >= 0), MATCH)
            found["row"], found["partner"] = ranks.imag[hit], theirs.imag[partners[hit]]
            found["gap"] = gaps[hit]
            yield found


def _by_cell(about: np.ndarray, flag: str) -> dict[int, np.ndarray]:
    """The places of each cell's flagged entries, by rank."""
    places = np.flatnonzero(about[flag])
    ranks, cells = about["rank"][places], about["cell"][places]
    order = np.lexsort([ranks.imag, ranks.real, cells])
    present, starts = np.unique(cells[order], return_index=True)
    return dict(zip(present.tolist(), np.split(places[order], starts[1:]), strict=False))
