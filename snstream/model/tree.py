"""A tree of topics over a mixture's components."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from snstream.model.geometry import normalize

MOST_LEVELS = 8


@dataclass(frozen=True, eq=False)
class Tree:
    """A cut at n has the nodes 0 to n - 1. Going to n + 1 splits node n off from its parent.

    So a topic lies inside one topic of every broader cut. Its id is the number of its node, unless
    the tree has grown: in each cut the younger nodes take the last ids, so that all others stay.
    """

    parents: np.ndarray
    """(M,): each is below its own index, but for the root's 0."""
    leaves: np.ndarray
    """(M,): each component's node in the finest cut, where it is alone."""
    n_topics: int
    """The cut in use."""
    n_fitted: int
    """The cut in which a row's components vote. Its other labels follow from that one."""
    good_cuts: tuple[int, ...] = ()
    concentration: float = 1.0
    """Of the votes. It is far below the likelihood's own, under which the nearest would win all."""
    n_voters: int = 16
    """A row's nearest components. A safe guess: a vote falls off quickly with the angle."""
    min_topic_size: int | None = None
    """Unknown in format version 3."""
    ages: np.ndarray | None = None
    """(M,): the number of growths that the tree had seen when each node joined it."""
    places: np.ndarray | None = None
    """(M, 2) float32: each component's place on the map. Format version 3 has none."""

    @classmethod
    def from_merges(cls, merges: np.ndarray, n_topics: int) -> Tree:
        """From M - 1 pairs of components: the first of each stands for both from then on."""
        leaves = np.zeros(len(merges) + 1, np.int32)
        leaves[merges[::-1, 1]] = np.arange(1, len(leaves))
        parents = np.append(0, leaves[merges[::-1, 0]]).astype(np.int32)
        return cls(parents, leaves, n_topics, n_topics)

    @classmethod
    def above(
        cls,
        topic_of: np.ndarray,
        across: np.ndarray,
        n_topics: int,
        within: np.ndarray | None = None,
    ) -> Tree:
        """From merges of components `within` their topics, or any such; and those of the topics."""
        components = np.arange(len(topic_of))
        if within is None:
            firsts = np.unique(topic_of, return_index=True)[1][topic_of]
            within = np.column_stack([firsts, components])[firsts != components]
        left = np.setdiff1d(components, within[:, 1])
        heads = left[np.argsort(topic_of[left])]
        return cls.from_merges(np.vstack([within, heads[across]]), n_topics)

    @property
    def levels(self) -> list[int]:
        """The cut in use may take the place of the nearest other."""
        others = {*self.good_cuts, self.n_fitted} - {self.n_topics}
        by_distance = sorted(others, key=lambda n: -abs(np.log(n / self.n_topics)))
        return sorted([self.n_topics, *by_distance[: MOST_LEVELS - 1]])

    @cached_property
    def topic_of(self) -> np.ndarray:
        return self.topics_at(self.n_topics)

    def topics_at(self, n_topics: int) -> np.ndarray:
        """Each component's topic in that cut."""
        above = np.append(np.arange(n_topics, dtype=np.int32), self.parents[n_topics:])
        while above.max() >= n_topics:
            above = above[above]
        ids = np.argsort(self._nodes_at(n_topics)).astype(np.int32)
        return ids[above[self.leaves]]

    def broader(self, n_topics: int) -> np.ndarray:
        """For each topic in use, the one of that broader cut in which it lies."""
        return self.topics_at(n_topics)[self._heads]

    def _nodes_at(self, n_topics: int) -> np.ndarray:
        """The node of each topic of that cut."""
        if self.ages is None:
            return np.arange(n_topics)
        return np.argsort(self.ages[:n_topics], kind="stable")

    @property
    def _heads(self) -> np.ndarray:
        """A component of each topic in use."""
        return np.argsort(self.leaves)[self._nodes_at(self.n_topics)]

    def total(self, values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Each topic's sum of a number or a vector for each component."""
        count = len(self.leaves)
        entries = (
            np.ones(count) if weights is None else weights,
            self.topic_of,
            np.arange(count + 1),
        )
        return sparse.csc_array(entries, (self.n_topics, count)) @ values

    def centres(self, means: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The direction of each topic. Where its components cancel, it is one of theirs."""
        sums = self.total(means, weights + 1e-12)
        return normalize(np.where(sums.any(axis=1, keepdims=True), sums, means[self._heads]))

    def with_topics(self, parents: np.ndarray, topic_of: np.ndarray) -> Tree:
        """Further topics in the present cut, and further components: the first of each topic
        stands for it. `topic_of` counts the new topics from 0."""
        first, count = self.n_topics, parents.size
        leading = np.unique(topic_of, return_index=True)[1]
        others = np.setdiff1d(np.arange(len(topic_of)), leading)
        born = first + topic_of
        born[others] = len(self.leaves) + count + np.arange(len(others))

        def moved(ids: np.ndarray) -> np.ndarray:
            return np.where(ids >= first, ids + count, ids)

        old = moved(self.parents)
        beside = self._nodes_at(first)[parents]
        joined = np.concatenate([old[:first], beside, old[first:], first + topic_of[others]])
        ages = np.zeros(len(old), np.int32) if self.ages is None else self.ages
        places = np.repeat([first, len(old)], [count, len(others)])
        *cuts, n_fitted = moved(np.array([*self.good_cuts, self.n_fitted])).tolist()
        return replace(
            self,
            parents=joined.astype(np.int32),
            leaves=np.append(moved(self.leaves), born).astype(np.int32),
            n_topics=first + count,
            n_fitted=n_fitted,
            good_cuts=tuple(cuts),
            ages=np.insert(ages, places, ages.max() + 1),
        )
