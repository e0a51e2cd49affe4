"""Bringing a model of topics up to date: its components follow the corpus, and then its topics."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from snstream.execution.resources import Resources
from snstream.execution.sample import as_rows
from snstream.io.outputs.migrations import with_links
from snstream.model.events import recorded, trends
from snstream.model.fitted import Fitted
from snstream.model.links import Links
from snstream.model.mstep import maximize
from snstream.model.parameters import Parameters
from snstream.model.tree import Tree
from snstream.refit.batch import Batch, Updated
from snstream.refit.memory import draw_batch, follow
from snstream.refit.rings import held_by
from snstream.topics.arranging import default_size
from snstream.topics.component_graph import ComponentGraph
from snstream.topics.growth import CALM_TIE, SURPLUS, components_of_a_fit, grown_tree, with_cuts
from snstream.topics.identity import OldCut
from snstream.topics.mapping import with_new_places
from snstream.topics.moves import largest_of
from snstream.topics.start import components_for, most_components, share_of_originals

MODEL_COPIES = 5
"""Held beside those that a pass counts: the old means, and the old and new ones in float32."""
_LEAST_SHARPNESS = 2.0  # half of what a large fit takes


class _Followed(NamedTuple):
    fitted: Fitted
    """With the new components and their links, but still the old tree."""
    owner: np.ndarray
    """The component that each old one is now part of. The new components come after these."""
    counts: np.ndarray
    angles: np.ndarray


def update_topics(before: Fitted, batch: Batch, grow: bool, min_topic_size: int | None) -> Updated:
    tree, resources = before.tree, batch.resources
    assert tree is not None
    before = with_links(before)
    with batch.executor.reserving(MODEL_COPIES * before.parameters.means.nbytes):
        fitted, owner, counts, angles = _components_after(before, tree, batch, grow, min_topic_size)
    assert before.links is not None
    old_rows = batch.fading * before.links.rows(len(owner)) + 1e-9
    shape = fitted.parameters.n_components, len(owner)
    held = sparse.csr_array((old_rows, (owner, np.arange(len(owner)))), shape)
    after = with_topics(before, fitted, held, counts, grow, min_topic_size, resources)
    return Updated(after, counts, angles)


def with_topics(
    before: Fitted,
    fitted: Fitted,
    held: sparse.csr_array,
    counts: np.ndarray,
    grow: bool,
    min_topic_size: int | None,
    resources: Resources,
    calm_tie: float = CALM_TIE,
) -> Fitted:
    """`fitted`, which has new components and links, with topics that go on from those `before`.

    `held` is (components, old components): the old rows that each holds. Those that hold any come
    first. `counts` is the weight of the new rows in each.
    """
    tree, means, links = before.tree, fitted.parameters.means, fitted.links
    assert tree is not None
    assert links is not None
    holders, olds = held.nonzero()
    n_old = int(holders.max()) + 1
    forebears = _forebears(held, means, n_old, resources)
    graph = ComponentGraph.of(means, links, resources.n_threads)
    of_the_fit = holders[olds < (tree.n_first or held.shape[1])]
    tree = replace(tree, n_first=int(of_the_fit.max(initial=0)) + 1)
    n_as_fitted = components_of_a_fit(tree, len(means))
    least = min_topic_size or default_size(graph.sizes.sum(), n_as_fitted, 0)
    events: list[np.ndarray] = []
    if grow:
        old_cuts = [_old_cut(tree, n_ids, held.tocoo()) for n_ids in tree.kept_cuts]
        after, events = grown_tree(tree, old_cuts, graph, means, least, calm_tie, resources)
    else:
        after = _same_topics(tree, forebears, graph, means, least)
    if tree.places is not None:
        places = with_new_places(graph.links, tree.places[forebears], n_old)
        after = replace(after, places=places)
    after = replace(after, concentration=_vote_concentration(tree, before, fitted))
    events += _trends(after, tree, fitted.estimate.counts - counts, counts)
    events_so_far = recorded(before.events, fitted.record.n_updates, events)
    return replace(fitted, tree=after, events=events_so_far)


def _components_after(
    before: Fitted, tree: Tree, batch: Batch, grow: bool, min_topic_size: int | None
) -> _Followed:
    old, rng = before.parameters, batch.rng
    assert before.links is not None
    if not batch.n_rows:
        fitted = replace(before, record=batch.record_after(None, grow))
        count = old.n_components
        return _Followed(fitted, np.arange(count), np.zeros(count), 0 * before.angles)
    past = before.coarse.faded(batch.fading)
    n_more = _count_more(before.links, old, batch, min_topic_size)
    weight = batch.executor.data.total_weight
    sample = draw_batch(batch.executor, past, past.size + round(n_more), weight, rng)
    if n_more >= 1:
        n_more *= share_of_originals(sample, batch.n_rows)
    due = past.size + int(n_more + rng.random())  # rounded at random, so that small batches add up
    # Components of two topics are never merged, so old rows change their topic only by its moves.
    finest_of = tree.topics_at(tree.kept_cuts[-1])
    centres, owner, angles = follow(old.family, past, sample, due, rng, finest_of)
    del sample
    used = Parameters.even(old.family, centres, old.concentrations[0])
    new, new_links = batch.gather_and_link(used)
    estimate = maximize(before.variant, used, held_by(past, owner, used).add(new))
    old_links = before.links.faded(batch.fading).between(owner)
    fitted = replace(
        before,
        estimate=estimate,
        angles=batch.fading * before.angles + new.angles,
        record=batch.record_after(new, grow),
        links=Links.summed([old_links, new_links], len(centres)),
    )
    return _Followed(fitted, owner, new.counts, angles)


def _count_more(links: Links, old: Parameters, batch: Batch, min_topic_size: int | None) -> float:
    """The components to add, if all new rows are distinct."""
    n_before = float(links.rows(old.n_components).sum())
    n_after = batch.fading * n_before + batch.n_rows
    before, after = (components_for(n, n, min_topic_size) for n in (n_before, n_after))
    room = most_components(batch.executor) - old.n_components
    return max(min(SURPLUS * (after - before), room), 0)


def _forebears(
    held: sparse.csr_array, means: np.ndarray, n_old: int, resources: Resources
) -> np.ndarray:
    """The old component that each one takes after: its largest part, or its nearest's if it is new.

    `held` is (components, old components), and only the first `n_old` hold any.
    """
    forebears = largest_of(held)
    if n_old < len(means):
        forebears[n_old:] = forebears[as_rows(means[n_old:], resources).closest(means[:n_old])[0]]
    return forebears


def _old_cut(tree: Tree, n_ids: int, held: sparse.coo_array) -> OldCut:
    where = held.row, tree.topics_at(n_ids)[held.col]
    rows = sparse.coo_array((held.data, where), (held.shape[0], n_ids))
    return OldCut(n_ids, tree.level_of(n_ids), rows.tocsr())


def _same_topics(
    tree: Tree, forebears: np.ndarray, graph: ComponentGraph, means: np.ndarray, least: int
) -> Tree:
    """Every cut down to the finest kept one stays, with its ids."""
    count = len(tree.ids_at(tree.kept_cuts[-1]))
    node_of = tree.nodes_at(count)[forebears].astype(np.int64)
    if len(np.unique(node_of)) < count:  # All rows of some topics were erased.
        by_id = {n_ids: tree.topics_at(n_ids)[forebears] for n_ids in tree.kept_cuts}
        return with_cuts(tree, by_id, graph, means, least)
    across = tree.merges_above(count)
    built = Tree.above(node_of, across, count, graph.merges([node_of], least).pairs)
    ages = tree.ages
    if ages is not None:
        ages = np.pad(ages[:count], (0, len(node_of) - count), constant_values=ages.max())
    ids = {n_ids: tree.ids_at(n_ids) for n_ids in tree.kept_cuts}
    return replace(tree, parents=built.parents, leaves=built.leaves, ages=ages, ids=ids)


def _vote_concentration(tree: Tree, before: Fitted, after: Fitted) -> float:
    """It follows the components' mean loss. That of a tiny first fit says nothing, being near 0."""
    then, now = (x.estimate.losses.sum() / x.estimate.counts.sum() for x in (before, after))
    return min(float(max(tree.concentration * then, _LEAST_SHARPNESS) / max(now, 1e-12)), 1e12)


def _trends(
    after: Tree, before: Tree, old_rows: np.ndarray, new_rows: np.ndarray
) -> list[np.ndarray]:
    found = []
    for n_ids, n_old_ids in zip(after.kept_cuts, before.kept_cuts, strict=True):
        topic_of = after.topics_at(n_ids)
        old, new = (np.bincount(topic_of, rows, n_ids) for rows in (old_rows, new_rows))
        found.append(trends(after.level_of(n_ids), np.maximum(old[:n_old_ids], 0), new))
    return found
