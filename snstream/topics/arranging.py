"""From a fit's linked components to their tree.

The cut in use is found first. Finer levels lie within its topics, and broad topics above them.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from snstream.execution.local import meanwhile
from snstream.execution.resources import Resources
from snstream.execution.sample import as_rows
from snstream.fitting.options import FitOptions
from snstream.kernels.standalone.communities import Price
from snstream.model.links import LINKED, Links
from snstream.model.mstep import Estimate
from snstream.model.tree import Tree
from snstream.search.partition import Partition
from snstream.topics import levels
from snstream.topics.broad import clustered, merges_of_topics
from snstream.topics.choosing import Cuts, choose_number
from snstream.topics.component_graph import ComponentGraph
from snstream.topics.linkage import Merges
from snstream.topics.mapping import places_of_components
from snstream.topics.moves import largest_of, numbered, settled, ties_to
from snstream.topics.smoothing import MOST_TOPICS_IN_CELLS, smoothed

TIE = 0.03
"""A component is tied to its topic by this share of its links' strength. A stronger tie keeps more
ids from update to update, but is slower to part subjects that have become distinct."""
_SHARPNESS = 4.0
"""The votes' concentration times the mean loss. It best foretold the topics of true neighbours."""


def tree_within(
    start: Tree, means: np.ndarray, links: Links, options: FitOptions, resources: Resources
) -> Tree:
    """From the topics that a sample gave, which stay as they are if their number was asked for."""
    least = start.min_topic_size
    assert least is not None
    graph = ComponentGraph.of(means, links, resources.n_threads)
    places = _mapping(graph, resources)
    topic_of = broad_of = start.topic_of.astype(np.int64)
    across = start.merges_above(start.n_topics)
    if not options.n_components:
        found = _default_cut(graph, graph.merges([broad_of], least), least)
        if options.min_topic_size or not levels.has_collapsed(found, start.n_topics):
            topic_of, broad_of = found, _around(found, broad_of, graph)
            across = merges_of_topics(means, broad_of, graph.sizes)
    tree = _tree_around(graph, topic_of, broad_of, across, start.levels, least)
    tree = replace(tree, places=places())
    return replace(tree, concentration=start.concentration, by_rule=not options.n_components)


def tree_from_links(
    estimate: Estimate,
    links: Links,
    options: FitOptions,
    resources: Resources,
    rng: np.random.Generator,
) -> Tree:
    """`options.n_components` is the number of topics, or 0 to choose one."""
    means, wanted = estimate.parameters.means, options.n_components
    graph = ComponentGraph.of(means, links, resources.n_threads)
    places = _mapping(graph, resources)
    least = options.min_topic_size or default_size(float(graph.sizes.sum()), len(means), wanted)
    broad_of, broader = _broad_topics(graph, means, options, resources, rng)
    topic_of = broad_of
    if not 0 < wanted <= MOST_TOPICS_IN_CELLS:
        free = graph.merges([np.zeros(len(means), np.int64)], least)
        if wanted:
            topic_of = Tree.from_merges(free.pairs, wanted).topic_of.astype(np.int64)
        else:
            topic_of = _default_cut(graph, free, least)
    broad_of = _around(topic_of, broad_of, graph)
    across = merges_of_topics(means, broad_of, graph.sizes)
    tree = _tree_around(graph, topic_of, broad_of, across, broader, least)
    tree = replace(tree, places=places())
    concentration = _SHARPNESS * estimate.counts.sum() / max(estimate.losses.sum(), 1e-12)
    concentration = min(float(concentration), 1e12)
    return replace(tree, concentration=concentration, n_voters=LINKED, by_rule=not wanted)


def default_size(n_rows: float, n_components: int, n_topics: int) -> int:
    """Three quarters of an average component; but so few that `n_topics` can all have as many."""
    return max(round(0.75 * n_rows / max(n_components, 3 * n_topics)), 1)


def _mapping(graph: ComponentGraph, resources: Resources) -> Callable[[], np.ndarray]:
    """The map and the tree each keep one thread busy. SciPy may sort a matrix as it reads it."""
    task = partial(places_of_components, graph.links.copy(), graph.points)
    return meanwhile(task, resources.n_threads)


def _broad_topics(
    graph: ComponentGraph,
    means: np.ndarray,
    options: FitOptions,
    resources: Resources,
    rng: np.random.Generator,
) -> tuple[np.ndarray, tuple[int, ...]]:
    """Each component's topic; and good numbers of broader ones, the best first."""
    order = rng.permutation(len(means))  # the smoothing takes any first rows for a sample
    links = (graph.links + 1e-6 * sparse.eye_array(len(means))).tocsr()[order][:, order]
    rows = smoothed(as_rows(means.astype(np.float32)[order], resources), links, rng)
    count = options.n_components
    if not 0 < count <= MOST_TOPICS_IN_CELLS:
        count = min(choose_number(rows, links, rng), MOST_TOPICS_IN_CELLS)
    topics = Partition(rows.points, clustered(rows.points, options.variant, count, rng), count)
    broad_of = topics.labels[np.argsort(order)]
    broader = Cuts(topics, links, merges_of_topics(means, broad_of, graph.sizes)).broader()
    return broad_of, broader


def _default_cut(graph: ComponentGraph, merges: Merges, least: int) -> np.ndarray:
    price = levels.default_price(len(graph.sizes))
    start = levels.best_cut(merges, graph.volumes, price)
    return _improved(graph, start, price, np.zeros(len(start), np.int64), least)


def _improved(
    graph: ComponentGraph, start: np.ndarray, price: Price, within: np.ndarray, least: int
) -> np.ndarray:
    """By the moves of an update, so that the first one has little to change."""
    return settled(graph, ties_to(start, TIE * graph.volumes), price, within, least)


def _around(topic_of: np.ndarray, broad_of: np.ndarray, graph: ComponentGraph) -> np.ndarray:
    """The broad topics, once each finer one has gone whole to where most of it is."""
    shared = sparse.coo_array((graph.sizes + 1e-6, (topic_of, broad_of))).tocsr()
    return numbered(largest_of(shared))[topic_of]


def _tree_around(
    graph: ComponentGraph,
    topic_of: np.ndarray,
    broad_of: np.ndarray,
    across: np.ndarray,
    broader: tuple[int, ...],
    least: int,
) -> Tree:
    """`across` are the merges of the broad topics, and `broader` the good cuts of those."""
    n_topics, n_broad, volumes = int(topic_of.max()) + 1, len(across) + 1, graph.volumes
    inner = graph.merges([topic_of], least)
    below = Tree.above(topic_of, _any_merges(n_topics), n_topics, inner.pairs)
    finest = levels.finest_supported(inner, volumes)
    cuts = [topic_of]
    for count in levels.finer_rungs(n_topics, finest, levels.count_finer(n_topics, finest)):
        price = levels.price_at(inner, volumes, count)
        cuts.append(_improved(graph, below.topics_at(count), price, cuts[-1], least))
    counts = {int(cut.max()) + 1 for cut in cuts}
    good_cuts = n_broad, *(count for count in broader if count < n_broad)
    counts.update(levels.broader_rungs(n_topics, good_cuts, len(counts)))
    within = graph.merges([*cuts[::-1], broad_of], least)
    return replace(
        Tree.above(broad_of, across, n_topics, within.pairs),
        levels=tuple(sorted(counts)),
        min_topic_size=least,
    )


def _any_merges(count: int) -> np.ndarray:
    return np.column_stack([np.zeros(count - 1, np.int64), np.arange(1, count)])
