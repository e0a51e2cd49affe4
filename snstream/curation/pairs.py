"""Comparing the entries of one bucket, cell by cell."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snstream.curation.cells import Cells, inner_cells
from snstream.curation.entries import Entries
from snstream.execution.shuffle import Bucket
from snstream.kernels.standalone.closest import closest
from snstream.search.sampling import row_keys

_MOST_PAIRS_LEFT = 0.7
"""Rows that all lie close visit most of the inner cells, which would then only add work."""


class Matches(NamedTuple):
    """Pairs of a row, with its key, and a partner that ranks before it."""

    rows: np.ndarray
    keys: np.ndarray
    partners: np.ndarray
    gaps: np.ndarray

    @classmethod
    def joined(cls, parts: Iterable[Matches]) -> Matches:
        numbers = np.empty(0, np.int64)
        none = cls(numbers, numbers, numbers, np.empty(0))
        return cls(*map(np.concatenate, zip(none, *parts, strict=True)))

    def take(self, which: np.ndarray) -> Matches:
        return Matches(*(column[which] for column in self))

    def ordered(self) -> Matches:
        """Each pair once, by the row's rank and then the closest first. The first of a tie wins."""
        table = pa.table(self._asdict())
        by = [(name, "ascending") for name in ("keys", "rows", "gaps", "partners")]
        ordered = self.take(pc.sort_indices(table, by).to_numpy())
        again = (np.diff(ordered.rows) == 0) & (np.diff(ordered.partners) == 0)
        return ordered.take(np.append(True, ~again)[: len(table)])

    def starts(self) -> np.ndarray:
        """Of ordered matches: where each row's begin, and where the last end."""
        return np.append(np.flatnonzero(np.diff(self.rows, prepend=-1)), len(self.rows))


def matches_in(
    bucket: Bucket, held: Sequence[np.ndarray], block_bytes: int, most: float, all_pairs: bool
) -> Iterator[Matches]:
    """Each seeker's listed partners with a gap of up to `most`. Only `all_pairs` miss none.

    `held` are the rows of the set that seeks and of the one that is offered, unless the bucket has
    their vectors. A cell beyond one block is read again for each block of its distinct offered
    rows, so that copies take neither room nor time.
    """
    compare = matches_between if all_pairs else _in_cell
    own, others = held or (None, None)
    blocks = bucket.blocks(block_bytes)
    if len(blocks) == 1:
        seeking = Entries.of(bucket.read(), own)
        offering = seeking if others is None or others is own else seeking._replace(vectors=others)
        for cell in by_cell(np.arange(len(seeking.rows)), seeking.cells, bucket.groups):
            seekers, offers = cell[seeking.seeks[cell]], cell[seeking.offered[cell]]
            yield compare(seeking, seekers, offering, offers, most)
        return
    for offering in _distinct_offers((Entries.of(x.read(), others) for x in blocks), block_bytes):
        for block in blocks:
            seeking = Entries.of(block.read(), own)
            seekers = np.flatnonzero(seeking.seeks)
            offers = np.arange(len(offering.rows))
            yield compare(seeking, seekers, offering, offers, most)


def _in_cell(
    seeking: Entries, seekers: np.ndarray, offering: Entries, offers: np.ndarray, most: float
) -> Matches:
    """`matches_between`, by way of inner cells where those save pairs. A row may match in each."""
    n_pairs = len(seekers) * len(offers)
    n_rows = 2 * n_pairs // max(len(seekers) + len(offers), 1)  # of a set that is as costly a row
    if (cells := inner_cells(offering.vectors_at, offers, n_rows, 1 - most)) is not None:
        offered = _visitors(cells, offering, offers)
        same = seeking is offering and np.array_equal(seekers, offers)
        sides = list(
            zip(offered if same else _visitors(cells, seeking, seekers), offered, strict=True)
        )
        if sum(len(s) * len(o) for s, o in sides) < _MOST_PAIRS_LEFT * n_pairs:
            return Matches.joined(matches_between(seeking, s, offering, o, most) for s, o in sides)
    return matches_between(seeking, seekers, offering, offers, most)


def _visitors(cells: Cells, entries: Entries, places: np.ndarray) -> list[np.ndarray]:
    visits = cells.visits(entries.vectors_at(places))
    return by_cell(places[visits.rows], visits.cells, range(cells.count))


def by_cell(places: np.ndarray, cells: np.ndarray, numbers: range) -> list[np.ndarray]:
    """The places in each of the cells with these numbers."""
    cells = (cells - numbers.start).astype(np.min_scalar_type(len(numbers)))  # sorts by radix
    order = np.argsort(cells, kind="stable")
    return np.split(places[order], np.cumsum(np.bincount(cells, minlength=len(numbers)))[:-1])


def _distinct_offers(blocks: Iterable[Entries], block_bytes: int) -> Iterator[Entries]:
    held: list[Entries] = []
    for entries in blocks:
        both = Entries.joined([*held, entries.take(entries.offered)])
        by_rank = np.lexsort([both.rows, both.keys])
        firsts = np.unique(row_keys(both.vectors)[by_rank], return_index=True)[1]
        held = [Entries.joined([both.take(by_rank[firsts])])]  # without the copies' vectors
        if held[0].vectors.nbytes >= block_bytes / 2:
            yield held.pop()
    yield from held


def matches_between(
    seeking: Entries, seekers: np.ndarray, offering: Entries, offers: np.ndarray, most: float
) -> Matches:
    """By comparing each of the `seekers` with all `offers` that rank before it. Both are places."""
    rows = np.append(seeking.rows[seekers], offering.rows[offers])
    keys = np.append(seeking.keys[seekers], offering.keys[offers])
    order = np.lexsort([rows, keys])  # It is stable, so a row comes before its own offer.
    is_offer = order >= len(seekers)
    limits = np.cumsum(is_offer)[~is_offer]
    offers = offers[order[is_offer] - len(seekers)]
    seekers = seekers[order[~is_offer]]
    if not limits.any():
        return Matches.joined([])
    vectors = others = offering.unit_vectors(offers)
    if seeking is not offering or not np.array_equal(seekers, offers):
        vectors = seeking.unit_vectors(seekers)
    is_next = offering.rows[offers.take(limits, mode="clip")] == seeking.rows[seekers]
    own = np.where(is_next & (limits < len(offers)), limits, -1)
    found, partners, gaps = closest(vectors, others, limits, own, most)
    found = seekers[found]
    return Matches(seeking.rows[found], seeking.keys[found], offering.rows[offers[partners]], gaps)
