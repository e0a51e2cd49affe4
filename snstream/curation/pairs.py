"""Comparing the entries of one bucket, cell by cell."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from snstream.curation.entries import Entries, unit_vectors
from snstream.execution.shuffle import Bucket
from snstream.kernels.standalone.closest import closest
from snstream.search.sampling import row_keys


class Matches(NamedTuple):
    rows: np.ndarray
    partners: np.ndarray
    gaps: np.ndarray

    @classmethod
    def joined(cls, parts: Iterable[Matches]) -> Matches:
        none = cls(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
        return cls(*map(np.concatenate, zip(none, *parts, strict=True)))

    def best(self) -> Matches:
        """Each row's closest, in the order of the rows. The first of a tie wins."""
        order = np.lexsort([self.partners, self.gaps, self.rows])
        chosen = order[np.unique(self.rows[order], return_index=True)[1]]
        return Matches(*(column[chosen] for column in self))


def matches_in(bucket: Bucket, block_bytes: int, most: float) -> Iterator[Matches]:
    """Each seeker's closest partner with a gap of up to `most`.

    A cell beyond one block is read again for each block of its distinct offered rows, so that
    copies take neither room nor time.
    """
    blocks = bucket.blocks(block_bytes)
    if len(blocks) == 1:
        entries = Entries.of(bucket.read())
        yield Matches.joined(
            matches_between(
                entries, own[entries.seeks[own]], entries, own[entries.offered[own]], most
            )
            for own in _by_cell(entries.cells)
        ).best()
        return
    for offering in _distinct_offers(blocks, block_bytes):
        for block in blocks:
            seeking = Entries.of(block.read())
            seekers = np.flatnonzero(seeking.seeks)
            offers = np.arange(len(offering.rows))
            yield matches_between(seeking, seekers, offering, offers, most)


def _by_cell(cells: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(cells, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(cells[order])) + 1)


def _distinct_offers(blocks: list[Bucket], block_bytes: int) -> Iterator[Entries]:
    held: list[Entries] = []
    for block in blocks:
        entries = Entries.of(block.read())
        both = Entries.joined([*held, entries.take(entries.offered)])
        held = [both.take(np.sort(np.unique(row_keys(both.vectors), return_index=True)[1]))]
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
    seekers = seekers[order[~is_offer]][limits > 0]
    if not len(seekers):
        return Matches.joined([])
    own = unit_vectors(seeking.vectors[seekers])
    others = unit_vectors(offering.vectors[offers])
    partners, gaps = closest(own, others, limits[limits > 0], most)
    hit = partners >= 0
    return Matches(seeking.rows[seekers[hit]], offering.rows[offers[partners[hit]]], gaps[hit])
