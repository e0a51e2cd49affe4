"""Links between components: how often one is a row's nearest, and the other follows close behind.

They add up like any statistic. Each component keeps only its strongest, so they never grow with
the rows, nor as K x K.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

LINKED = 6
"""A row links its nearest component to this many, itself among them."""
_STRENGTHS = np.array([1, *(1 / rank**2 for rank in range(1, LINKED))], np.float32)
"""By rank. Falling as 1 / rank, they blurred small classes a little more."""
MOST_LINKS = 32  # of a component; more cost memory, and the nearest bear nearly all the strength


class Links(NamedTuple):
    """In the order of their sources. A component's link to itself counts its rows."""

    source: np.ndarray
    """int32, like the next."""
    target: np.ndarray
    strength: np.ndarray
    """float32"""

    @classmethod
    def of_rows(cls, nearest: np.ndarray) -> Links:
        """From each row's nearest components in order: (n, up to `LINKED`)."""
        n_rows, width = nearest.shape
        return cls(
            nearest[:, 0].repeat(width), nearest.ravel(), np.tile(_STRENGTHS[:width], n_rows)
        )

    @classmethod
    def summed(cls, parts: Sequence[Links], count: int) -> Links:
        """Each link once, among `count` components."""
        matrix = cls(*map(np.concatenate, zip(*parts, strict=True))).matrix(count)
        sizes = np.diff(matrix.indptr)
        source = np.arange(count, dtype=np.int32).repeat(sizes)
        crowded = np.flatnonzero(sizes[source] > MOST_LINKS)
        own = matrix.indices[crowded] == source[crowded]
        by_strength = crowded[np.lexsort([-matrix.data[crowded], ~own, source[crowded]])]
        kept = np.ones(len(source), bool)
        kept[by_strength] = crowded - matrix.indptr[source[crowded]] < MOST_LINKS
        return cls(source[kept], matrix.indices[kept].astype(np.int32), matrix.data[kept])

    def matrix(self, count: int) -> sparse.csr_array:
        return sparse.coo_array((self.strength, (self.source, self.target)), (count, count)).tocsr()

    def rows(self, count: int) -> np.ndarray:
        """Of each component."""
        own = self.source == self.target
        return np.bincount(self.source[own], self.strength[own], count)

    def between(self, owner: np.ndarray) -> Links:
        """Once each component has become part of its `owner`. The links within one are gone."""
        source, target = owner[self.source].astype(np.int32), owner[self.target].astype(np.int32)
        kept = (source != target) | (self.source == self.target)
        return Links(source[kept], target[kept], self.strength[kept])

    def faded(self, factor: float) -> Links:
        return self._replace(strength=self.strength * np.float32(factor))
