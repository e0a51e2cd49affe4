"""Topics that are born, split and merged, at every level, from where they were.

The fitted cut moves first, freely. Each finer cut then moves within the one above it, and each
broader cut moves the topics of the one below it whole. So the cuts nest.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from snstream.execution.resources import Resources
from snstream.execution.sample import as_rows
from snstream.kernels.standalone.communities import Price
from snstream.model.links import LINKED, Links
from snstream.model.tree import Tree, summed
from snstream.topics import levels
from snstream.topics.arranging import TIE
from snstream.topics.broad import merges_of_topics
from snstream.topics.component_graph import ComponentGraph
from snstream.topics.graph import links_between
from snstream.topics.identity import OldCut, identify
from snstream.topics.moves import settled
from snstream.topics.smoothing import unit

_FINE_TIE = 0.06
_FIRM_TIE = 0.2
"""For broad topics and those of a given number. No rule of merit chose them, so a weak tie would
let the first update rearrange them all."""
_NEARNESS = 0.3
"""Topics often have no links between them. So, in moving broad ones, each is also linked to its
nearest, with this share of its volume."""


def grown_tree(
    before: Tree,
    old_cuts: list[OldCut],
    graph: ComponentGraph,
    means: np.ndarray,
    least: int,
    resources: Resources,
) -> tuple[Tree, list[np.ndarray]]:
    """The tree, and the events that led to it. `old_cuts` are its kept cuts, from the broadest."""
    fitted = before.kept_cuts.index(before.n_fitted)
    cuts = [_fitted_cut(graph, old_cuts[fitted], before.by_rule, least)]
    cuts += _finer_cuts(graph, cuts[0], old_cuts[fitted + 1 :], least)
    for old in reversed(old_cuts[:fitted]):
        cuts.insert(0, _broader_cut(graph, cuts[0], old, resources))
    by_id, renamed, events = {}, {}, []
    n_ids = 0
    for groups, old in zip(cuts, old_cuts, strict=True):
        topic_of, n_ids, own_events = identify(groups, graph.sizes, old, n_ids + 1)
        by_id[n_ids], renamed[old.n_ids] = topic_of, n_ids
        events += own_events
    across = merges_of_topics(means, cuts[0], graph.sizes)
    built = Tree.above(cuts[0], across, 1, graph.merges(cuts[::-1], least).pairs)
    tree = replace(
        before,
        parents=built.parents,
        leaves=built.leaves,
        n_topics=renamed[before.n_topics],
        n_fitted=renamed[before.n_fitted],
        levels=tuple(renamed[count] for count in before.levels),
        ages=None,
    )
    return tree.with_ids(by_id), events


def _fitted_cut(graph: ComponentGraph, old: OldCut, by_rule: bool, least: int) -> np.ndarray:
    one_topic = np.zeros(len(graph.sizes), np.int64)
    price = levels.default_price(len(graph.sizes))
    if by_rule:
        return settled(graph, _ties(graph, old, TIE), price, one_topic, least)
    price = _as_coarse_as(graph, old, price, least)
    return settled(graph, _ties(graph, old, max(TIE, 0.8 * price.entropy)), price, one_topic, 1)


def _as_coarse_as(graph: ComponentGraph, old: OldCut, usual: Price, least: int) -> Price:
    """The price nearest to the usual one at which the old rows have as many topics as they had."""
    merges = graph.merges([np.zeros(len(graph.sizes), np.int64)], least)
    volumes, old_rows = graph.volumes, old.rows.sum(axis=1)

    def surplus(entropy: float) -> int:
        topics = levels.best_cut(merges, volumes, Price(entropy))
        mostly_old = 2 * np.bincount(topics, old_rows) > np.bincount(topics, graph.sizes) * share
        return int(mostly_old.sum()) - _count(old)

    share = old_rows.sum() / graph.sizes.sum()
    side = np.sign(surplus(usual.entropy))
    near, far = usual.entropy, {1: 0.0, 0: usual.entropy, -1: 0.5}[int(side)]
    for _ in range(8 * abs(side)):
        middle = (near + far) / 2
        near, far = (middle, far) if np.sign(surplus(middle)) == side else (near, middle)
    return Price((near + far) / 2)


def _finer_cuts(
    graph: ComponentGraph, fitted_of: np.ndarray, old_cuts: list[OldCut], least: int
) -> list[np.ndarray]:
    """The levels aim at the numbers that a fit would choose now, and another cut at its own."""
    if not old_cuts:
        return []
    inner, volumes = graph.merges([fitted_of], least), graph.volumes
    finest = levels.finest_supported(inner, volumes)
    n_levels = sum(old.level > 0 for old in old_cuts)
    rungs = iter(levels.finer_rungs(int(fitted_of.max()) + 1, finest, n_levels))
    cuts = [fitted_of]
    for old in old_cuts:
        price = levels.price_at(inner, volumes, next(rungs) if old.level else _count(old))
        cuts.append(settled(graph, _ties(graph, old, _FINE_TIE), price, cuts[-1], least))
    return cuts[1:]


def _broader_cut(
    graph: ComponentGraph, finer_of: np.ndarray, old: OldCut, room: Resources
) -> np.ndarray:
    """At the resolution that gives its present number of topics."""
    count = int(finer_of.max()) + 1
    sizes = np.bincount(finer_of, graph.sizes)
    points = unit(summed(finer_of, count, graph.points, graph.sizes + 1e-6).astype(np.float32))
    nearest = as_rows(points, room).nearest(points, min(LINKED, count))[0]
    near = Links.of_rows(nearest).matrix(count)
    near = sparse.diags_array(_NEARNESS / 3 * np.bincount(finer_of, graph.volumes)) @ near
    links = links_between(graph.links, finer_of) + near + near.T
    topics = ComponentGraph(points, sizes, (links - sparse.diags_array(links.diagonal())).tocsr())
    one_topic = np.zeros(count, np.int64)
    price = levels.price_at(topics.merges([one_topic], 0), topics.volumes, _count(old))
    ties = _ties(topics, old._replace(rows=summed(finer_of, count, old.rows)), _FIRM_TIE)
    return settled(topics, ties, price, one_topic, 0)[finer_of]


def _ties(graph: ComponentGraph, old: OldCut, share: float) -> sparse.csr_array:
    """Each node is tied as far as its rows are old."""
    strength_per_row = graph.volumes / np.maximum(graph.sizes, 1e-9)
    return (sparse.diags_array(share * strength_per_row) @ old.rows).tocsr()


def _count(old: OldCut) -> int:
    return len(np.unique(old.rows.indices))
