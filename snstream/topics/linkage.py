"""Merging components along their links, and the order in which those merges pay.

A round merges all pairs that are each other's cheapest, so some dozens of rounds serve any number
of components. A merge raises the modularity below some resolution. In the order of those, each cut
is the best that the tree holds at its resolution. That suits a corpus that is dense here and sparse
there, where Ward's own order would split the sparse parts first.
"""

import heapq
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from snstream.kernels.standalone.distances import squared_distances
from snstream.kernels.sweeps.packing import padded
from snstream.topics.merging import ward_merges

_AFFINITY = 0.6
"""Ward's cost is divided by this power of a link's strength over that of chance. Without it, the
tree held some 4% fewer of the known classes; from 0.5 to 2 it matters little."""
_FAINT = 1e-6  # added to each strength, for the links that have none


class Merges(NamedTuple):
    pairs: np.ndarray
    """(merges, 2): the first component stands for both from then on."""
    joined: np.ndarray
    """The share of all strength that each merge brings within a topic."""
    expected: np.ndarray
    """The same, if the links fell by chance."""
    resolution: np.ndarray
    """Below this it raises the modularity. It is infinite where one side was too small to be a
    topic, so those merges come first."""

    @property
    def forced(self) -> np.ndarray:
        return np.isinf(self.resolution)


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
    cuts: Sequence[np.ndarray],
    points: np.ndarray,
    sizes: np.ndarray,
    graph: sparse.csr_array,
    least: float,
) -> Merges:
    """All merges within the topics of each cut in turn, in the order in which they pay there.

    A cut gives each component's topic, and lies within the next. `graph` is symmetric.
    """
    nodes = _Nodes(points, sizes, graph)
    upper = sparse.triu(graph, 1, "coo")
    links = _Edges(upper.row, upper.col, upper.data)
    stages = []
    for topic_of in cuts:
        inside = topic_of[links.low] == topic_of[links.high]
        stages.append(_merge_topics(nodes, topic_of, links.where(inside), least))
        links = links.where(~inside)
    return Merges(*map(np.concatenate, zip(*stages, strict=True)))


def _merge_topics(nodes: "_Nodes", topic_of: np.ndarray, links: _Edges, least: float) -> Merges:
    # A chain without strength through each topic, by which any small part can be merged.
    left = nodes.left
    left = left[np.lexsort([nodes.points[left, 0], topic_of[left]])]
    chain = _Edges(left[:-1], left[1:], np.zeros(len(left) - 1))
    chain = chain.where(topic_of[chain.low] == topic_of[chain.high])
    edges = _Edges(*map(np.append, links, chain)).between(nodes.owner)
    rounds = []
    while len((small := edges.where(nodes.lesser(edges) < least)).low):
        rounds.append(nodes.merge(nodes.cheapest(small), forced=True))
        edges = edges.between(nodes.owner)
    edges = edges.where(edges.strength > 0)
    while len(edges.low):
        rounds.append(nodes.merge(nodes.cheapest(edges), forced=False))
        edges = edges.between(nodes.owner)
    rounds.append(nodes.merge_islands(topic_of))
    return _in_paying_order(Merges(*map(np.concatenate, zip(*rounds, strict=True))))


class _Nodes:
    """The groups so far. Each has the place of its first component."""

    def __init__(self, points: np.ndarray, sizes: np.ndarray, graph: sparse.csr_array) -> None:
        self.points = padded(points.astype(np.float32), np.float32)
        self.sizes = sizes + 1e-6
        self.total = max(float(graph.sum(dtype=np.float64)), _FAINT)
        self.shares = graph.sum(axis=1, dtype=np.float64) / self.total + 1e-12
        self.owner = np.arange(len(points))

    @property
    def left(self) -> np.ndarray:
        return np.flatnonzero(self.owner == np.arange(len(self.owner)))

    def lesser(self, edges: _Edges) -> np.ndarray:
        return np.minimum(self.sizes[edges.low], self.sizes[edges.high])

    def cheapest(self, edges: _Edges) -> _Edges:
        """The edges that are the cheapest at both their ends."""
        low, high, strength = edges
        costs = squared_distances(self.points, low, high) / (
            1 / self.sizes[low] + 1 / self.sizes[high]
        )
        costs *= (self.shares[low] * self.shares[high] / (strength + _FAINT)) ** _AFFINITY
        # Ties fall at random. In the order of the edges, a chain of them would lose one a round.
        costs = (costs + 1e-30) * (1 + 1e-9 * np.random.default_rng(0).random(len(costs)))
        ranks = np.empty(len(costs), np.int64)
        ranks[np.argsort(costs)] = np.arange(len(costs))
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
        self._add(kept, gone)
        self.owner = self.owner[self.owner]
        joined = 2 * edges.strength / self.total
        resolution = np.where(forced, np.inf, joined / expected)
        return Merges(np.column_stack([kept, gone]), joined, expected, resolution)

    def merge_islands(self, topic_of: np.ndarray) -> Merges:
        """What no link joins goes by Ward's rule alone."""
        left = self.left
        left = left[np.bincount(topic_of[left])[topic_of[left]] > 1]
        topics = np.unique(topic_of[left], return_inverse=True)[1]
        pairs = left[ward_merges(self.points[left], self.sizes[left], topics)]
        expected = np.empty(len(pairs))
        for index, (kept, gone) in enumerate(pairs.tolist()):
            expected[index] = 2 * self.shares[kept] * self.shares[gone]
            self._add(kept, gone)
        while (self.owner != (above := self.owner[self.owner])).any():
            self.owner = above
        return Merges(pairs, np.zeros(len(pairs)), expected, np.zeros(len(pairs)))

    def _add(self, kept: np.ndarray, gone: np.ndarray) -> None:
        self.shares[kept] += self.shares[gone]
        self.sizes[kept] += self.sizes[gone]
        pull = (self.sizes[gone] / self.sizes[kept]).astype(np.float32)[..., None]
        self.points[kept] += (self.points[gone] - self.points[kept]) * pull
        self.owner[gone] = kept


def _in_paying_order(merges: Merges) -> Merges:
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
    pooled = merges._replace(resolution=np.divide(joined, expected)[leaders])
    order = np.lexsort([leaders, -pooled.resolution])
    return Merges(*(column[order] for column in pooled))
