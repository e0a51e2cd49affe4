"""A model's components as a graph, which is all that the finding of topics needs of them."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from snstream.kernels.standalone.distances import squared_distances
from snstream.model.links import Links
from snstream.topics.graph import spread
from snstream.topics.linkage import Merges, merges_within
from snstream.topics.smoothing import principal, unit

_WIDTH, _STEPS = 128, 8  # main axes, and lazy steps of a walk; more axes found no more classes
_HEAVIEST = 8
"""A component counts for at most this many usual ones, so that copies do not outvote the rest."""
_LEAP = 4.5
"""A link counts half if its squared length is this many times the spacing around its source: the
mean, over the components that it links to, of their shortest."""


class ComponentGraph(NamedTuple):
    points: np.ndarray
    """Each mean along the main axes, averaged with those that it is linked to."""
    sizes: np.ndarray
    """In rows."""
    links: sparse.csr_array
    """Symmetric."""

    @classmethod
    def of(cls, means: np.ndarray, links: Links, n_threads: int) -> Self:
        matrix = links.matrix(len(means))
        sizes = matrix.diagonal().astype(np.float64)
        damping = np.minimum(_HEAVIEST * np.median(sizes[sizes > 0]) / np.maximum(sizes, 1), 1)
        # The axes come from the first rows, and the search leaves the means in order of place.
        order = np.random.default_rng(0).permutation(len(means))
        points = principal(means.astype(np.float32)[order], _WIDTH)[np.argsort(order)]
        others = _without_leaps(matrix - sparse.diags_array(matrix.diagonal()), points)
        others = sparse.diags_array(damping) @ others
        both_ways = (others + others.T).tocsr()
        lazy = both_ways + sparse.diags_array(both_ways.sum(axis=1) + 1e-6)
        return cls(unit(spread(lazy, points, _STEPS, n_threads)), sizes, both_ways)

    @property
    def volumes(self) -> np.ndarray:
        """The strength of each one's links."""
        return self.links.sum(axis=1, dtype=np.float64) + 1e-9

    def merges(self, cuts: Sequence[np.ndarray], least: float) -> Merges:
        return merges_within(cuts, self.points, self.sizes, self.links, least)


def _without_leaps(links: sparse.csr_array, points: np.ndarray) -> sparse.csr_array:
    """A row links to a fixed number of components, so those of a small topic must link out of it,
    however wide the gap. The strength of such links stays with the component itself."""
    entries, count = links.tocoo(), len(points)
    squares = squared_distances(points, entries.row, entries.col) + 1e-12
    shortest = np.full(count, squares.max(initial=0))
    np.minimum.at(shortest, entries.row, squares)
    totals = links.sum(axis=1)
    spacing = (links @ shortest / np.maximum(totals, 1e-30))[entries.row]
    kept = entries.data / (1 + (squares / (_LEAP * spacing + 1e-12)) ** 4)
    near = sparse.csr_array((kept, (entries.row, entries.col)), links.shape)
    return near + sparse.diags_array(np.maximum(totals - near.sum(axis=1), 0))
