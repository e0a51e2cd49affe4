"""Merging components along their links, and the order in which those merges pay.

A round merges all pairs that are each other's cheapest, so some dozens of rounds serve any number
of components. A merge raises the modularity below some resolution. In the order of those, each cut
is the best that the tree holds at its resolution. That suits a corpus that is dense here and sparse
there, where Ward's own order would split the sparse parts first.
"""

import heapq
from typing import NamedTuple

import numpy as np
from scipy import sparse

from snstream.model.geometry import dots
from snstream.topics.merging import ward_merges

_AFFINITY = 0.6
"""Ward's cost is divided by this power of a link's strength over that of chance. Without it, the
tree held some 4% fewer of the known classes; from 0.5 to 2 it matters little."""
_FAINT = 1e-6  # added to each strength, for the links that have none
_ENTRIES_AT_ONCE = 1 << 18  # of differences between points: they stay in the cache


class Merges(NamedTuple):
    pairs: np.ndarray
    """(merges, 2): the first component stands for both from then on."""
    joined: np.ndarray
    """The share of all strength that each merge brings within a topic."""
    expected: np.ndarray
    """The same, if the links fell by chance."""
    forced: np.ndarray
    """Whether one side was too small to be a topic. Those come first."""


class _Edges(NamedTuple):
    low: np.ndarray
    high: np.ndarray
    strength: np.ndarray

    def where(self, kept: np.ndarray) -> "_Edges":
        return _Edges(self.low[kept], self.high[kept], self.strength[kept])

    def between(self, owner: np.ndarray) -> "_Edges":
        """Each edge once, between the owners of its ends."""
        one, other = owner[self.low], owner[self.high]
        apart = one != other
        ends = np.minimum(one, other)[apart], np.maximum(one, other)[apart]
        summed = sparse.coo_array((self.strength[apart], ends), (len(owner),) * 2).tocsr().tocoo()
        return _Edges(summed.row, summed.col, summed.data)


def merges_within(
    topic_of: np.ndarray,
    points: np.ndarray,
    sizes: np.ndarray,
    graph: sparse.csr_array,
    least: float,
) -> Merges:
    """All merges within each topic, in the order in which they pay. `graph` is symmetric."""
    nodes = _Nodes(points, sizes, graph)
    edges = _edges_within(topic_of, points, graph)
    rounds = []
    while len((small := edges.where(nodes.lesser(edges) < least)).low):
        rounds.append(nodes.merge(nodes.cheapest(small), forced=True))
        edges = edges.between(nodes.owner)
    edges = edges.where(edges.strength > 0)
    while len(edges.low):
        rounds.append(nodes.merge(nodes.cheapest(edges), forced=False))
        edges = edges.between(nodes.owner)
    rounds.append(nodes.merge_islands(topic_of))
    merges = Merges(*map(np.concatenate, zip(*rounds, strict=True)))
    order = _paying_order(merges)
    return Merges(*(column[order] for column in merges))


def _edges_within(topic_of: np.ndarray, points: np.ndarray, graph: sparse.csr_array) -> _Edges:
    """Also a chain without strength through each topic, by which any small part can be merged."""
    upper = sparse.triu(graph, 1, "coo")
    chain = np.lexsort([points[:, 0], topic_of])
    edges = _Edges(
        np.append(upper.row, chain[:-1]),
        np.append(upper.col, chain[1:]),
        np.append(upper.data, np.zeros(len(chain) - 1)),
    )
    return edges.where(topic_of[edges.low] == topic_of[edges.high]).between(np.arange(len(points)))


class _Nodes:
    """The groups so far. Each has the place of its first component."""

    def __init__(self, points: np.ndarray, sizes: np.ndarray, graph: sparse.csr_array) -> None:
        self.points = points.astype(np.float32)
        self.sizes = sizes + 1e-6
        self.total = max(float(graph.sum(dtype=np.float64)), _FAINT)
        self.shares = graph.sum(axis=1, dtype=np.float64) / self.total + 1e-12
        self.owner = np.arange(len(points))

    def lesser(self, edges: _Edges) -> np.ndarray:
        return np.minimum(self.sizes[edges.low], self.sizes[edges.high])

    def cheapest(self, edges: _Edges) -> _Edges:
        """The edges that are the cheapest at both their ends."""
        low, high, strength = edges
        costs = self._squared_distances(low, high) / (1 / self.sizes[low] + 1 / self.sizes[high])
        costs *= (self.shares[low] * self.shares[high] / (strength + _FAINT)) ** _AFFINITY
        # Ties fall at random. In the order of the edges, a chain of them would lose one a round.
        costs = (costs + 1e-30) * (1 + 1e-9 * np.random.default_rng(0).random(len(costs)))
        ranks = np.empty(len(costs), np.int64)
        ranks[np.argsort(costs, kind="stable")] = np.arange(len(costs))
        best = np.full(len(self.owner), len(costs))
        np.minimum.at(best, low, ranks)
        np.minimum.at(best, high, ranks)
        return edges.where((best[low] == ranks) & (best[high] == ranks))

    def merge(self, edges: _Edges, forced: bool) -> Merges:
        """No two of the edges share an end."""
        swapped = self.sizes[edges.low] < self.sizes[edges.high]
        kept = np.where(swapped, edges.high, edges.low)
        gone = np.where(swapped, edges.low, edges.high)
        expected = 2 * self.shares[kept] * self.shares[gone]
        self.shares[kept] += self.shares[gone]
        self.sizes[kept] += self.sizes[gone]
        pull = (self.sizes[gone] / self.sizes[kept]).astype(np.float32)[:, None]
        self.points[kept] += (self.points[gone] - self.points[kept]) * pull
        self.owner[gone] = kept
        joined = 2 * edges.strength / self.total
        return Merges(np.column_stack([kept, gone]), joined, expected, np.full(len(kept), forced))

    def merge_islands(self, topic_of: np.ndarray) -> Merges:
        """What no link joins goes by Ward's rule alone."""
        left = np.flatnonzero(self.owner == np.arange(len(self.owner)))
        pairs = left[ward_merges(self.points[left], self.sizes[left], topic_of[left])]
        expected = np.empty(len(pairs))
        for index, (kept, gone) in enumerate(pairs.tolist()):
            expected[index] = 2 * self.shares[kept] * self.shares[gone]
            self.shares[kept] += self.shares[gone]
        return Merges(pairs, np.zeros(len(pairs)), expected, np.zeros(len(pairs), bool))

    def _squared_distances(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        squares = np.empty(len(low))
        step = _ENTRIES_AT_ONCE // self.points.shape[1]
        for first in range(0, len(low), step):
            part = slice(first, first + step)
            apart = self.points[low[part]] - self.points[high[part]]
            squares[part] = dots(apart, apart)
        return squares


def _paying_order(merges: Merges) -> np.ndarray:
    """A merge pays below the resolution joined / expected. If one beneath it would pay only later,
    the two go together, at the resolution of their sums: an isotonic regression on the tree."""
    joined = np.where(merges.forced, np.inf, merges.joined).tolist()
    expected = merges.expected.tolist()
    leader = list(range(len(joined)))
    beneath: dict[int, list[tuple[float, int]]] = {}
    for index, pair in enumerate(merges.pairs.tolist()):
        fewer, heap = sorted((beneath.pop(node, []) for node in pair), key=len)
        for entry in fewer:
            heapq.heappush(heap, entry)
        while heap and heap[0][0] < joined[index] / expected[index]:
            _, later = heapq.heappop(heap)
            joined[index] += joined[later]
            expected[index] += expected[later]
            leader[later] = index
        heapq.heappush(heap, (joined[index] / expected[index], index))
        beneath[pair[0]] = heap
    for index in reversed(range(len(leader))):
        leader[index] = leader[leader[index]]
    leaders = np.array(leader, np.int64)
    return np.lexsort([leaders, -np.divide(joined, expected)[leaders]])
