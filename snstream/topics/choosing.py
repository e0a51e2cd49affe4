"""Good numbers of broad topics, from the cuts of a tree over smoothed points."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy import sparse

from snstream.execution.sample import Sample, as_rows
from snstream.model.geometry import dots
from snstream.model.tree import Tree
from snstream.search.partition import Partition
from snstream.topics.graph import links_between
from snstream.topics.merging import ward_merges
from snstream.topics.smoothing import MOST_TOPICS_IN_CELLS, Smoothed, cells_of, unit

_SMALL_CELLS = 2048  # Ward's tree costs their square
_LADDER_STEP = 1.15  # between the numbers that are tried first; `best` then refines the choice
# A reader wants a few broader cuts, which differ plainly.
_CUTS_APART, _MOST_BROADER = 2.5, 3


def choose_number(rows: Smoothed, graph: sparse.csr_array, rng: np.random.Generator) -> int:
    """The best cut of a quick tree over the cells; or over smaller ones, if it comes near them."""

    def best(points: Sample, cells: np.ndarray) -> int:
        partition = Partition(points, cells, cells.max() + 1)
        return Cuts(partition, graph, ward_merges(partition.averages(), partition.sizes)).best()

    if (found := best(rows.points, rows.cells)) >= 0.4 * rows.cells.max():
        found = best(rows.points, cells_of(rows.points, _SMALL_CELLS, rng))
    if found > MOST_TOPICS_IN_CELLS:
        found = best(rows.positions, cells_of(rows.positions, _SMALL_CELLS, rng))
    return found


class Cuts:
    """The best cuts of the tree that these merges make of a partition's cells."""

    def __init__(self, partition: Partition, graph: sparse.csr_array, merges: np.ndarray) -> None:
        links = links_between(graph, partition.labels).tocoo()
        self.averages = partition.averages()
        self.sizes = partition.sizes
        self.tree = Tree.from_merges(merges, partition.count)
        self.directions = as_rows(unit(self.averages.copy()), partition.sample.resources)
        self.ends = np.array(links.coords)
        self.shares = links.data / links.data.sum()
        self.merit = cache(self._merit)
        n_rungs = int(np.log(partition.count) / np.log(_LADDER_STEP)) + 1
        rungs = np.geomspace(min(2, partition.count), partition.count, n_rungs)
        self.ladder: list[int] = np.unique(rungs.round().astype(int)).tolist()

    def best(self) -> int:
        """The best rung, and then the best number near it."""
        best = max(self.ladder, key=self.merit)
        step = int(best * (_LADDER_STEP - 1))
        while step:
            near = (n for n in (best, best - step, best + step) if 2 <= n <= self.ladder[-1])
            better = max(near, key=self.merit)
            best, step = better, step if better != best else step // 2
        return best

    def broader(self) -> tuple[int, ...]:
        """The best cuts that are well apart, and far from the cells themselves; the best first."""
        chosen = [self.tree.n_topics]
        rungs = [n for n in self.ladder if n * _CUTS_APART <= chosen[0]]
        for count in sorted(rungs, key=self.merit, reverse=True):
            if all(max(count / n, n / count) >= _CUTS_APART for n in chosen):
                chosen.append(count)
        return tuple(chosen[1 : 1 + _MOST_BROADER])

    def _merit(self, count: int) -> float:
        """How clearly rows prefer their own topic to the next, times the cut's modularity.

        Alone, the first leans to two topics, and the second splits broad ones.
        """
        if count == 1:
            return 0.0
        tree = replace(self.tree, n_topics=count)
        centres = unit(tree.total(self.averages, self.sizes).astype(np.float32))
        two = self.directions.nearest(centres, 2)[0]
        leads = dots(self.averages, centres[two[:, 0]] - centres[two[:, 1]])
        ends, shares = tree.topic_of[self.ends], self.shares
        modularity = shares[ends[0] == ends[1]].sum() - np.sum(np.bincount(ends[0], shares) ** 2)
        return float(np.average(leads, weights=self.sizes) * modularity)
