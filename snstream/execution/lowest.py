"""Choosing the rows with the lowest keys, from each label its share as far as its rows allow.

Any part of the source can drop what it would not choose by itself, since more rows only make the
choice stricter. So this is a reduction like any other, whose results are bounded by the choice, and
which gives the same rows however it is cut up. Equal keys go by row number.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from snstream.execution.job import Job, Piece

_SLACK = 1.5
"""Candidates pile up to this multiple of the choice. Less saves memory, and more saves sorting."""


class Shortlist(NamedTuple):
    parts: list[np.ndarray]
    """The candidates that may yet be chosen, in the order of the rows."""
    sizes: np.ndarray
    """How many candidates each label has had."""


class Lowest(Job[Shortlist]):
    """Reduces to one part: `n` candidates, or all if there are fewer.

    The labels' quotas are in proportion to their `shares`. Up to `least_batch` candidates are held
    without dropping any.
    """

    footprint = 1 << 20  # about a segment's candidates

    def __init__(
        self, n: int, shares: Sequence[float] | np.ndarray = (1,), least_batch: int = 0
    ) -> None:
        self.n, self.shares, self.least_batch = n, np.asarray(shares, float), least_batch
        self.n_labels = len(self.shares)

    @abstractmethod
    def candidates(self, piece: Piece) -> np.ndarray:
        """A record for each row that may be chosen, with a "label" and a "key" among its fields."""

    def begin(self) -> Shortlist:
        return Shortlist([], np.zeros(self.n_labels, np.int64))

    def add(self, state: Shortlist, piece: Piece) -> None:
        state.parts.append(found := self.candidates(piece))
        state.sizes[:] += np.bincount(found["label"], minlength=self.n_labels)

    def combine(self, earlier: Shortlist, later: Shortlist) -> Shortlist:
        both = Shortlist(earlier.parts + later.parts, earlier.sizes + later.sizes)
        if sum(map(len, both.parts)) <= max(_SLACK * (self.n + self.n_labels), self.least_batch):
            return both
        return _cut(both, self._quotas(both.sizes).astype(np.int64) + 1)

    def finish(self, total: Shortlist) -> Shortlist:
        exact = self._quotas(total.sizes)
        quotas = exact.astype(np.int64)
        # The largest remainders get the rows that are left. Among equal ones, the largest labels.
        order = np.lexsort([-total.sizes, quotas - exact])
        open_to_more = order[(quotas < total.sizes)[order] & (self.shares > 0)[order]]
        quotas[open_to_more[: self.n - quotas.sum()]] += 1
        return _cut(total, quotas)

    def _quotas(self, sizes: np.ndarray) -> np.ndarray:
        """Each label's share of `n`, with what the small ones cannot give spread over the rest."""
        wanted = np.flatnonzero(self.shares)
        rising = wanted[np.argsort(sizes[wanted] / self.shares[wanted])]
        left = self.n - (np.cumsum(sizes[rising]) - sizes[rising])  # once those before gave all
        level = np.max(left / np.cumsum(self.shares[rising][::-1])[::-1])
        return np.minimum(sizes, level * self.shares)


def _cut(shortlist: Shortlist, quotas: np.ndarray) -> Shortlist:
    """Keep each label's quota of the lowest keys. Selecting is far quicker than sorting them."""
    held = np.concatenate(shortlist.parts)
    labels = held["label"].astype(np.min_scalar_type(len(quotas)))  # up to 16 bits sort by radix
    by_label = np.argsort(labels, kind="stable")
    edges = np.cumsum([0, *np.bincount(labels, minlength=len(quotas))])
    kept = np.ones(len(held), bool)
    for label in np.flatnonzero(np.diff(edges) > quotas):
        own = by_label[edges[label] : edges[label + 1]]
        kept[own] = _among_lowest(held["key"][own], quotas[label])
    return Shortlist([held.compress(kept)], shortlist.sizes)


def _among_lowest(keys: np.ndarray, count: int) -> np.ndarray:
    bar = np.partition(keys, count)[count]
    below = keys < bar
    below[np.flatnonzero(keys == bar)[: count - below.sum()]] = True
    return below
