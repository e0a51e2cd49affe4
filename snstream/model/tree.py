"""A tree of topics over a mixture's components."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from snstream.model.geometry import normalize


@dataclass(frozen=True, eq=False)
class Tree:
    """A cut at n has the topics 0 to n - 1. Going to n + 1 splits topic n off from its parent.

    So a topic keeps its id in every finer cut, and lies inside one topic of every broader one.
    """

    parents: np.ndarray
    """(M,): each is below its own index, but for the root's 0."""
    leaves: np.ndarray
    """(M,): each component's topic in the finest cut, where it is alone."""
    n_topics: int
    """The cut in use."""
    n_fitted: int
    """The cut in which a row's components vote. Its other labels follow from that one."""
    good_cuts: tuple[int, ...] = ()
    concentration: float = 1.0
    """Of the votes. It is far below the likelihood's own, under which the nearest would win all."""

    @classmethod
    def from_merges(cls, merges: np.ndarray, n_topics: int) -> Tree:
        """From M - 1 pairs of components: the first of each stands for both from then on."""
        leaves = np.zeros(len(merges) + 1, np.int32)
        leaves[merges[::-1, 1]] = np.arange(1, len(leaves))
        parents = np.append(0, leaves[merges[::-1, 0]]).astype(np.int32)
        return cls(parents, leaves, n_topics, n_topics)

    @property
    def levels(self) -> list[int]:
        return sorted({*self.good_cuts, self.n_fitted, self.n_topics})

    @cached_property
    def topic_of(self) -> np.ndarray:
        return self.topics_at(self.n_topics)

    def topics_at(self, n_topics: int) -> np.ndarray:
        """Each component's topic in that cut."""
        return self.ancestors(n_topics)[self.leaves]

    def ancestors(self, n_topics: int) -> np.ndarray:
        """For each id, the topic of that cut in which it lies."""
        above = np.append(np.arange(n_topics, dtype=np.int32), self.parents[n_topics:])
        while above.max() >= n_topics:
            above = above[above]
        return above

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
        one = np.argsort(self.leaves)[: self.n_topics]
        return normalize(np.where(sums.any(axis=1, keepdims=True), sums, means[one]))

    def with_topics(self, parents: np.ndarray, topic_of: np.ndarray) -> Tree:
        """Further topics in the present cut, and further components: the first of each topic
        stands for it. `topic_of` counts the new topics from 0. Only finer cuts change their ids."""
        first, count = self.n_topics, parents.size
        leading = np.unique(topic_of, return_index=True)[1]
        others = np.setdiff1d(np.arange(len(topic_of)), leading)
        born = first + topic_of
        born[others] = len(self.leaves) + count + np.arange(len(others))

        def moved(ids: np.ndarray) -> np.ndarray:
            return np.where(ids >= first, ids + count, ids)

        old = moved(self.parents)
        joined = np.concatenate([old[:first], parents, old[first:], first + topic_of[others]])
        *cuts, n_fitted = moved(np.array([*self.good_cuts, self.n_fitted])).tolist()
        return replace(
            self,
            parents=joined.astype(np.int32),
            leaves=np.append(moved(self.leaves), born).astype(np.int32),
            n_topics=first + count,
            n_fitted=n_fitted,
            good_cuts=tuple(cuts),
        )
