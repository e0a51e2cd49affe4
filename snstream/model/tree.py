"""A tree of topics over a mixture's components."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from snstream.model.geometry import normalize

MOST_LEVELS = 8


@dataclass(frozen=True, eq=False)
class Tree:
    """A cut with n topics has the nodes 0 to n - 1. Going to n + 1 splits node n off its parent.

    So a topic lies inside one topic of every broader cut. A cut is known by its number of ids.
    After a fit, a topic's id is the number of its node. An update keeps the ids of the levels and
    of the cut in use, which then have `ids` of their own, and some ids without a topic.
    """

    parents: np.ndarray
    """(M,): each is below its own index, but for the root's 0."""
    leaves: np.ndarray
    """(M,): each component's node in the finest cut, where it is alone."""
    n_topics: int
    """The cut in use."""
    n_fitted: int
    """The cut in which a row's components vote. Its other labels follow from that one."""
    levels: tuple[int, ...]
    """From the broadest, which is level 1."""
    ids: Mapping[int, np.ndarray] = field(default_factory=dict)
    """For each cut that an update has kept, the ids of its nodes."""
    by_rule: bool = False
    """Whether the fitted cut is the default one, which updates then keep to the same rule."""
    n_first: int | None = None
    """Once it has been updated: so many components, the first ones, go back to the fit."""
    concentration: float = 1.0
    """Of the votes. It is far below the likelihood's own, under which the nearest would win all."""
    n_voters: int = 16
    """A row's nearest components. More would change little, as votes fall off quickly."""
    min_topic_size: int | None = None
    """Unknown in format version 3."""
    ages: np.ndarray | None = None
    """(M,): of a tree that grew in format version 4. Its cuts give younger nodes the last ids."""
    places: np.ndarray | None = None
    """(M, 2) float32: each component's place on the map. Format version 3 has none."""

    @classmethod
    def from_merges(cls, merges: np.ndarray, n_topics: int) -> Tree:
        """From M - 1 pairs of components: the first of each stands for both from then on."""
        leaves = np.zeros(len(merges) + 1, np.int32)
        leaves[merges[::-1, 1]] = np.arange(1, len(leaves))
        parents = np.append(0, leaves[merges[::-1, 0]]).astype(np.int32)
        return cls(parents, leaves, n_topics, n_topics, (n_topics,))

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
    def kept_cuts(self) -> list[int]:
        """Those whose ids outlast an update, from the broadest."""
        return sorted({*self.levels, self.n_fitted, self.n_topics})

    @property
    def most_topics(self) -> int:
        """The number of the finest cut, in which each component is alone."""
        return max([len(self.leaves), *(n_ids + 1 for n_ids in self.ids)])

    def level_of(self, n_topics: int) -> int:
        """From 1; or 0 for a cut that is no level."""
        return self.levels.index(n_topics) + 1 if n_topics in self.levels else 0

    @cached_property
    def topic_of(self) -> np.ndarray:
        return self.topics_at(self.n_topics)

    @cached_property
    def by_level(self) -> np.ndarray:
        """Each component's topic at each level; and then the -1 of an invalid row."""
        topics = np.column_stack(list(map(self.topics_at, self.levels)))
        return np.pad(topics, [(0, 1), (0, 0)], constant_values=-1)

    @property
    def present(self) -> np.ndarray:
        """For each id in use, whether it has a topic. One that has merged into another has not."""
        return np.bincount(self.topic_of, minlength=self.n_topics) > 0

    def nodes_at(self, n_nodes: int) -> np.ndarray:
        """Each component's node among the first `n_nodes`."""
        above = np.append(np.arange(n_nodes, dtype=np.int32), self.parents[n_nodes:])
        while above.max() >= n_nodes:
            above = above[above]
        return above[self.leaves]

    def merges_above(self, n_nodes: int) -> np.ndarray:
        """The pairs that join the first `n_nodes` nodes into one."""
        nodes = np.arange(n_nodes - 1, 0, -1)
        return np.column_stack([self.parents[nodes], nodes])

    def topics_at(self, n_topics: int) -> np.ndarray:
        """Each component's topic in that cut."""
        ids = self.ids_at(n_topics)
        return ids[self.nodes_at(len(ids))]

    def ids_at(self, n_topics: int) -> np.ndarray:
        """The id of each node of that cut."""
        if n_topics in self.ids:
            return self.ids[n_topics]
        finer = (len(ids) for cut, ids in self.ids.items() if cut > n_topics)
        n_nodes = min(n_topics, len(self.leaves), *finer)
        if self.ages is None:
            return np.arange(n_nodes, dtype=np.int32)
        return np.argsort(np.argsort(self.ages[:n_nodes], kind="stable")).astype(np.int32)

    def with_ids(self, cuts: Mapping[int, np.ndarray]) -> Tree:
        """Give cuts of this tree the ids that their components have in `cuts`."""
        heads = np.argsort(self.leaves)
        ids = {n: of[heads[: len(np.unique(of))]].astype(np.int32) for n, of in cuts.items()}
        return replace(self, ids=ids)

    def broader(self, n_topics: int) -> np.ndarray:
        """For each id in use, the topic of that broader cut in which it lies; 0 if it has none."""
        above = np.zeros(self.n_topics, np.int32)
        above[self.topic_of] = self.topics_at(n_topics)
        return above

    def total(self, values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Each topic's sum of a number or a vector for each component."""
        return summed(self.topic_of, self.n_topics, values, weights)

    def centres(self, means: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The direction of each topic. Where its components cancel, it is one of theirs."""
        sums = self.total(means, weights + 1e-12)
        member = np.zeros(self.n_topics, np.int64)
        member[self.topic_of] = np.arange(len(means))
        lacking = ~sums.any(axis=1)
        sums[lacking] = means[member[lacking]]
        return normalize(sums)


def summed(group_of: np.ndarray, count: int, values: Any, weights: np.ndarray | None = None) -> Any:
    """Each of `count` groups' sum of a number or a vector for each member."""
    each = np.ones(len(group_of)) if weights is None else weights
    entries = each, group_of, np.arange(len(group_of) + 1)
    return sparse.csc_array(entries, (count, len(group_of))) @ values
