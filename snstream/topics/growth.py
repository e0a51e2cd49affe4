"""Letting topics be born, split and merge in an update, while most stay as they are.

A fit moves components between topics for as long as that raises a score: the strength of the links
within topics, less a `Price` for their size. A higher price gives smaller topics. Growth makes the
same moves, but starts from the old topics, and adds a *tie*: an extra link from each component to
its old topic, as a share of all its links. The stronger the tie, the clearer the gain must be for
a component to leave. Components of new rows have no tie, and so are free to form new topics.

The cut that was fitted moves first. Each finer cut then moves within the topics of the one above
it, and each broader cut moves whole topics of the one below it. So the cuts still nest. At last
`identity.py` gives the old ids to the topics that hold most of their rows.
"""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import sparse

from snstream.execution.local import in_order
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
from snstream.topics.moves import numbered, settled, ties_to
from snstream.topics.smoothing import unit

SURPLUS = 1.25
"""An update adds this many times the components that a fit would have for the same rows, since the
old ones can no longer be split. The topics are to be no finer for that."""
_BIRTH = 2.5
"""A topic of the default cut is born with this many times the least size. Else, with each update,
a few single components splinter off the large topics."""
_FINE_TIE = 0.06  # the tie in the finer cuts, which must hold against a higher price
_FIRM_TIE = 0.8
"""The tie in the broader cuts. Their topics were not chosen by this score, so with a weak tie each
update would rearrange them."""
_INNER_TIE = 0.3
"""A further tie to a broad topic, as a share of all of a topic's links, those within it too. It
holds a topic that has hardly any links to others."""
_GIVEN_TIE = 2.0
"""The tie of the first fit's components, where the user gave the number of topics or the score
would collapse them. No links outweigh it, so only subjects that came later can leave."""
_JOINING = 0.5
"""Those later subjects are joined at this share of the price. With more, they stay in pieces."""
_BROAD_PRICE = 0.12
"""The resolution of a broader cut, for each topic of the next finer one. Where ties do not hold
them, about four of those then make a broad topic."""
_OWN_PRICE = 0.3
"""The most for each of its own topics, so that a cut far above the next does not break up."""
_MUCH_NEWS = 0.2
"""A few rows should change little. So with a smaller share of new rows than this, that resolution
is lower, and the ties of the default cut and the finer ones are stronger, up to the next number."""
CALM_TIE = 0.07
_NEARNESS = 0.1
"""Topics often have no links between them. So, in moving broad ones, each is also linked to its
nearest, as a row is to its components, with this share of its volume."""


def components_of_a_fit(tree: Tree, n_components: int) -> int:
    """How many a fit of the same rows would have."""
    n_first = tree.n_first or n_components
    return round(n_first + (n_components - n_first) / SURPLUS)


def grown_tree(
    before: Tree,
    old_cuts: list[OldCut],
    graph: ComponentGraph,
    means: np.ndarray,
    least: int,
    calm_tie: float,
    resources: Resources,
) -> tuple[Tree, list[np.ndarray]]:
    """The tree, and the events that led to it. `old_cuts` are its kept cuts, from the broadest."""
    fitted = before.kept_cuts.index(before.n_fitted)
    calm = _MUCH_NEWS / max(_share_new(graph, old_cuts[fitted]), 1e-9)
    tie = float(np.clip(TIE * calm, TIE, calm_tie))
    fitted_of = _fitted_cut(graph, old_cuts[fitted], before, least, tie)
    own_copy = graph._replace(links=graph.links.copy())  # SciPy sorts a matrix in place as it reads
    both_ways = (
        partial(_broader_cuts, own_copy, fitted_of, old_cuts[: fitted + 1], resources),
        partial(_finer_cuts, graph, fitted_of, old_cuts[fitted + 1 :], least, max(tie, _FINE_TIE)),
    )
    broader, finer = in_order(both_ways, resources.n_threads)
    cuts = [*broader, fitted_of, *finer]
    by_id, renamed, events = {}, {}, []
    n_ids = 0
    for groups, old in zip(cuts, old_cuts, strict=True):
        topic_of, n_ids, own_events = identify(groups, graph.sizes, old, n_ids + 1)
        by_id[n_ids], renamed[old.n_ids] = topic_of, n_ids
        events += own_events
    tree = replace(
        with_cuts(before, by_id, graph, means, least),
        n_topics=renamed[before.n_topics],
        n_fitted=renamed[before.n_fitted],
        levels=tuple(renamed[count] for count in before.levels),
    )
    return tree, events


def with_cuts(
    tree: Tree, by_id: dict[int, np.ndarray], graph: ComponentGraph, means: np.ndarray, least: int
) -> Tree:
    """Built anew around nested cuts, which give each component's id, from the broadest."""
    cuts = [numbered(topic_of) for topic_of in by_id.values()]
    across = merges_of_topics(means, cuts[0], graph.sizes)
    built = Tree.above(cuts[0], across, 1, graph.merges(cuts[::-1], least).pairs)
    return replace(tree, parents=built.parents, leaves=built.leaves, ages=None).with_ids(by_id)


def _fitted_cut(
    graph: ComponentGraph, old: OldCut, tree: Tree, least: int, tie: float
) -> np.ndarray:
    one_topic = np.zeros(len(graph.sizes), np.int64)
    price = levels.default_price(components_of_a_fit(tree, len(one_topic)))
    if tree.by_rule:
        topics = settled(graph, _ties(graph, old, tie), price, one_topic, least, _BIRTH)
        if not levels.has_collapsed(topics, _count(old)):
            return topics
    # The subjects that came after the fit leave at a fine grain, and then join up at the cut's own.
    own = price if tree.by_rule else _as_coarse_as(graph, old, price, least)
    fine = max(own, price)
    shares = np.full(len(one_topic), max(TIE, fine.entropy / 3))
    shares[: tree.n_first] = _GIVEN_TIE
    # A given number outranks the least size, so the fit's own topics are never too small.
    sizes = graph.sizes.copy()
    sizes[: tree.n_first] += least
    topics = settled(graph._replace(sizes=sizes), _ties(graph, old, shares), fine, one_topic, least)
    later = ~np.isin(topics, topics[: tree.n_first])
    ties = ties_to(topics, np.where(later, 1e-9, 10) * graph.volumes)
    return settled(
        graph, ties, Price(_JOINING * own.entropy), np.where(later, 0, topics + 1), least
    )


def _as_coarse_as(graph: ComponentGraph, old: OldCut, usual: Price, least: int) -> Price:
    """From the price nearest to the usual one at which the old rows have as many topics as ever."""
    merges = graph.merges([np.zeros(len(graph.sizes), np.int64)], least)
    volumes, old_rows = graph.volumes, old.rows.sum(axis=1)
    share_old = 1 - _share_new(graph, old)

    def surplus(entropy: float) -> int:
        topics = levels.best_cut(merges, volumes, Price(entropy))
        is_old = 2 * np.bincount(topics, old_rows) > share_old * np.bincount(topics, graph.sizes)
        return int(is_old.sum()) - _count(old)

    side = np.sign(surplus(usual.entropy))
    near, far = usual.entropy, {1: 0.0, 0: usual.entropy, -1: 0.5}[int(side)]
    for _ in range(8 * abs(side)):
        middle = (near + far) / 2
        near, far = (middle, far) if np.sign(surplus(middle)) == side else (near, middle)
    return Price((near + far) / 2)


def _finer_cuts(
    graph: ComponentGraph, fitted_of: np.ndarray, old_cuts: list[OldCut], least: int, tie: float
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
        cuts.append(settled(graph, _ties(graph, old, tie), price, cuts[-1], least))
    return cuts[1:]


def _broader_cuts(
    graph: ComponentGraph, fitted_of: np.ndarray, old_cuts: list[OldCut], resources: Resources
) -> list[np.ndarray]:
    """`old_cuts` end with the fitted one."""
    cuts = [fitted_of]
    for finer, old in pairwise(reversed(old_cuts)):
        topics = _graph_of_topics(graph, cuts[0], resources)
        count = len(topics.sizes)
        ties = _ties(topics, old._replace(rows=summed(cuts[0], count, old.rows)), _FIRM_TIE)
        ties += summed(cuts[0], count, _ties(graph, old, _INNER_TIE))
        resolution = count * min(_BROAD_PRICE, _OWN_PRICE * _count(old) / _count(finer))
        resolution *= min(_share_new(graph, old) / _MUCH_NEWS, 1)
        price = Price(modularity=resolution / topics.volumes.sum())
        cuts.insert(0, settled(topics, ties, price, np.zeros(count, np.int64), 0)[cuts[0]])
    return cuts[:-1]


def _graph_of_topics(
    graph: ComponentGraph, topic_of: np.ndarray, resources: Resources
) -> ComponentGraph:
    count = int(topic_of.max()) + 1
    weights = (graph.sizes + 1e-6).astype(np.float32)
    points = unit(summed(topic_of, count, graph.points, weights))
    nearest = as_rows(points, resources).nearest(points, min(LINKED, count))[0]
    near = Links.of_rows(nearest).matrix(count)
    near = sparse.diags_array(_NEARNESS * np.bincount(topic_of, graph.volumes)) @ near
    links = links_between(graph.links, topic_of) + near + near.T
    links = (links - sparse.diags_array(links.diagonal())).tocsr()
    return ComponentGraph(points, np.bincount(topic_of, graph.sizes), links)


def _ties(graph: ComponentGraph, old: OldCut, share: float | np.ndarray) -> sparse.csr_array:
    """Each node is tied as far as its rows are old."""
    strength_per_row = graph.volumes / np.maximum(graph.sizes, 1e-9)
    return (sparse.diags_array(share * strength_per_row) @ old.rows).tocsr()


def _share_new(graph: ComponentGraph, old: OldCut) -> float:
    return max(1 - float(old.rows.sum() / graph.sizes.sum()), 0)


def _count(old: OldCut) -> int:
    return int(np.count_nonzero(old.rows.sum(axis=0)))
