"""From linked components to their tree: broad topics on top, and merges along the links below."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from snstream.execution.resources import Resources
from snstream.execution.sample import as_rows
from snstream.fitting.options import FitOptions
from snstream.model.links import LINKED, Links
from snstream.model.mstep import Estimate
from snstream.model.tree import Tree
from snstream.search.partition import Partition
from snstream.topics.broad import Crown, clustered, crown_of, none_small
from snstream.topics.choosing import choose_number
from snstream.topics.graph import links_between, spread
from snstream.topics.levels import FINEST, USUAL, levels_of, supported
from snstream.topics.linkage import Merges, merges_within
from snstream.topics.mapping import places_of_components
from snstream.topics.smoothing import MOST_TOPICS_IN_CELLS, principal, smoothed, unit

_WIDTH, _STEPS = 128, 4  # main axes, and lazy steps of a walk; more of either found no more classes
_HEAVIEST = 8
"""A component counts for at most this many usual ones, so that copies do not outvote the rest."""
_COHESIVE = 0.5
"""A fine topic that keeps this share of its links is never cut by the border of a broad one."""
_GROWING = (40_000, 200_000)
"""Between these numbers of rows, the default cut goes from the broad topics to the usual fine ones.
It starts where a sample of the rows would have put it."""
_SHARPNESS = 4.0
"""The votes' concentration times the mean loss. It best foretold the topics of true neighbours."""


class _Web(NamedTuple):
    """The components as the merging sees them."""

    points: np.ndarray
    sizes: np.ndarray
    graph: sparse.csr_array

    @classmethod
    def of(cls, means: np.ndarray, links: Links, n_threads: int) -> "_Web":
        matrix = links.matrix(len(means))
        sizes = matrix.diagonal().astype(np.float64)
        damping = np.minimum(_HEAVIEST * np.median(sizes[sizes > 0]) / np.maximum(sizes, 1), 1)
        others = sparse.diags_array(damping) @ (matrix - sparse.diags_array(matrix.diagonal()))
        graph = (others + others.T).tocsr()
        lazy = graph + sparse.diags_array(graph.sum(axis=1) + 1e-6)
        # The axes come from the first rows, and the search leaves the means in order of place.
        order = np.random.default_rng(0).permutation(len(means))
        points = principal(means.astype(np.float32)[order], _WIDTH)[np.argsort(order)]
        return cls(unit(spread(lazy, points, _STEPS, n_threads)), sizes, graph)

    def merges(self, topic_of: np.ndarray, least: int) -> Merges:
        return merges_within(topic_of, self.points, self.sizes, self.graph, least)

    def tree(self, topic_of: np.ndarray, crown: Crown, n_topics: int, least: int) -> Tree:
        within = self.merges(topic_of, least)
        finest = supported(within, self.graph, FINEST)
        levels = levels_of(finest, n_topics, len(crown.merges) + 1, crown.good_cuts)
        tree = Tree.above(topic_of, crown.merges, n_topics, within.pairs)
        places = places_of_components(self.graph, self.points)
        return replace(tree, good_cuts=levels, min_topic_size=least, places=places)


def tree_within(start: Tree, means: np.ndarray, links: Links, resources: Resources) -> Tree:
    """Keep the topics that a sample gave, and what lies above them."""
    assert start.min_topic_size is not None
    ids = np.arange(start.n_topics - 1, 0, -1)
    crown = Crown(np.column_stack([start.parents[ids], ids]), start.good_cuts)
    web = _Web.of(means, links, resources.n_threads)
    tree = web.tree(start.topic_of, crown, start.n_topics, start.min_topic_size)
    return replace(tree, concentration=start.concentration)


def tree_from_links(
    estimate: Estimate,
    links: Links,
    options: FitOptions,
    resources: Resources,
    rng: np.random.Generator,
) -> Tree:
    """`options.n_components` is the number of topics, or 0 to choose one."""
    means = estimate.parameters.means
    web = _Web.of(means, links, resources.n_threads)
    n_rows = float(web.sizes.sum())
    least = options.min_topic_size or default_size(n_rows, len(means), options.n_components)
    free = web.merges(np.zeros(len(means), np.int64), least)
    n_fine = supported(free, web.graph, USUAL)
    order = rng.permutation(len(means))  # the smoothing takes any first rows for a sample
    graph = (web.graph + 1e-6 * sparse.eye_array(len(means))).tocsr()[order][:, order]
    rows = smoothed(as_rows(means.astype(np.float32)[order], resources), graph, rng)
    count = n_broad = options.n_components
    if not 0 < count <= MOST_TOPICS_IN_CELLS:
        chosen = choose_number(rows, graph, rng)
        count = count or _default_cut(chosen, n_fine, n_rows)
        n_broad = count if count <= MOST_TOPICS_IN_CELLS else min(chosen, MOST_TOPICS_IN_CELLS)
    topic_of = clustered(rows.points, options.variant, n_broad, rng)[np.argsort(order)]
    if options.n_components != n_broad:  # these very topics were not asked for, so they may yield
        fine_of = Tree.from_merges(free.pairs, n_fine).topic_of
        topic_of = np.unique(_around_cohesive(topic_of, fine_of, web), return_inverse=True)[1]
        topic_of = none_small(topic_of, as_rows(web.points, resources), web.sizes, least)
        count = count if count > n_broad else int(topic_of.max()) + 1
    topics = Partition(rows.points, topic_of[order], topic_of.max() + 1)
    crown = crown_of(topics, graph, means.astype(np.float32), topic_of, web.sizes + 1e-6)
    concentration = _SHARPNESS * estimate.counts.sum() / max(estimate.losses.sum(), 1e-12)
    tree = web.tree(topic_of, crown, count, least)
    return replace(tree, concentration=min(float(concentration), 1e12), n_voters=LINKED)


def default_size(n_rows: float, n_components: int, n_topics: int) -> int:
    """The rows of an average component; but so few that `n_topics` can all have as many."""
    return max(round(n_rows / max(n_components, 3 * n_topics)), 1)


def _default_cut(n_broad: int, n_fine: int, n_rows: float) -> int:
    if n_broad > MOST_TOPICS_IN_CELLS:  # so many are clear that the links count them better
        return n_fine
    share = float(np.interp(n_rows, _GROWING, (0, 1)))
    return round(min(n_broad, n_fine) ** (1 - share) * n_fine**share)


def _around_cohesive(topic_of: np.ndarray, fine_of: np.ndarray, web: _Web) -> np.ndarray:
    """Each cohesive fine topic goes whole to the broad one that has most of it."""
    between = links_between(web.graph, fine_of)
    cohesive = between.diagonal() > _COHESIVE * between.sum(axis=1)
    shares = sparse.coo_array((web.sizes + 1e-6, (fine_of, topic_of))).tocsr()
    return np.where(cohesive[fine_of], shares.argmax(axis=1)[fine_of], topic_of)
