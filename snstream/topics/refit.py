"""Fitting a model of topics to all rows again, from where it was.

The old components and some for the new rows are only a start. One pass gathers all sums and links
anew, so that an erased row leaves no trace in them. The topics then move as in an update.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from snstream.execution.executor import Executor
from snstream.execution.resources import Resources
from snstream.execution.routing import steering_routes
from snstream.execution.sample import Sample, as_rows
from snstream.fitting.em import EMState
from snstream.fitting.options import FitOptions
from snstream.fitting.restarts import Start
from snstream.model.fitted import Fitted, stage
from snstream.model.links import Links
from snstream.model.mstep import Estimate
from snstream.model.parameters import Parameters
from snstream.model.tree import Tree
from snstream.refit.batch import Updated
from snstream.refit.memory import follow
from snstream.search.sampling import draw_within_budget
from snstream.topics.growth import SURPLUS
from snstream.topics.procedure import Linking
from snstream.topics.start import components_for, most_components, share_of_originals
from snstream.topics.update import MODEL_COPIES, with_topics

_LEAST_SAMPLE, _ROWS_PER_COMPONENT = 1 << 16, 24  # of the unseen rows, as in an update
_MOST_SURPLUS = 2
"""A corpus that loses as many rows as it gains would else get more components for ever."""
_SUSPECTS = 1.5
"""For each unseen row among old ones, so many of those that fit worst are taken for unseen."""
_ASKED_TIE, _UNASKED_TIE = 0.12, 2.0
"""The ties to the old topics where few rows are new. Exact links rearrange topics that updates have
made, which is wanted of `full`, but not of a mere erasure or compaction."""


@dataclass(frozen=True)
class Relinking(Linking):
    def arrange(self, state: EMState, tree: Tree | None, rng: np.random.Generator) -> None:  # type: ignore[override]
        """`carried_on` gives the topics."""


def former_components(
    before: Fitted,
    unknown: Executor,
    n_unseen: int,
    executor: Executor,
    options: FitOptions,
    rng: np.random.Generator,
) -> Start:
    """The model has not seen about `n_unseen` of the `unknown` rows."""
    old, n_rows = before.parameters, executor.source.n_rows
    executor.reserved += MODEL_COPIES * old.means.nbytes
    means, history = old.means, []
    now, then = (components_for(n, n, options.min_topic_size) for n in (n_rows, n_rows - n_unseen))
    room = min(most_components(executor), _MOST_SURPLUS * now) - len(means)
    if n_unseen:
        n_more = max(min(SURPLUS * (now - then), room), 0)
        wanted = max(_LEAST_SAMPLE, round(_ROWS_PER_COMPONENT * n_more))
        with unknown.reserving(MODEL_COPIES * old.means.nbytes):
            sample = _unseen_rows(unknown, n_unseen, wanted, means, rng)
        history.append(stage("sampling", len(sample), unknown.source.n_rows))
        n_more *= share_of_originals(sample, n_unseen) if n_more >= 1 else 1
        share_left = max(n_rows - n_unseen, 1) / before.estimate.counts.sum()
        past = before.coarse._replace(counts=share_left * before.estimate.counts)
        assert before.tree is not None
        finest_of = before.tree.topics_at(before.tree.kept_cuts[-1])
        due = past.size + int(n_more + rng.random())
        means = follow(old.family, past, sample, due, rng, finest_of).centres
    start = Parameters.even(old.family, means, old.concentrations[0])
    return Start(EMState.starting_at(start), history)


def carried_on(
    before: Fitted,
    fitted: Fitted,
    n_unseen: int,
    grow: bool,
    asked: bool,
    min_topic_size: int | None,
    resources: Resources,
) -> Updated:
    """A component goes on from an old one if each is the other's nearest."""
    assert before.links is not None
    assert fitted.links is not None
    sizes = fitted.links.rows(fitted.parameters.n_components)
    live = np.flatnonzero(sizes > 0)
    means, old_means = fitted.parameters.means[live], before.parameters.means
    heirs = _nearest(old_means, means, resources)
    going_on = np.flatnonzero(_nearest(means, old_means, resources)[heirs] == np.arange(len(heirs)))
    going_on = going_on if len(going_on) else np.zeros(1, int)  # rounding can break all ties
    order = live[np.append(heirs[going_on], np.setdiff1d(np.arange(len(live)), heirs[going_on]))]
    fitted, sizes = _with_components(fitted, order), sizes[order]
    # The unseen rows lie in the new components, and in those that have gained. But a component
    # also gains old rows, which earlier updates left where they first fell.
    lasting, born = np.split(sizes, [len(going_on)])
    gains = np.maximum(lasting - before.links.rows(len(heirs))[going_on], 0)
    share_unseen = np.clip((n_unseen - born.sum()) / max(gains.sum(), 1), 0, 1)
    old_rows = lasting - share_unseen * gains + 1e-9
    where = np.arange(len(going_on)), going_on
    held = sparse.csr_array((old_rows, where), (len(order), len(heirs)))
    counts = fitted.estimate.counts * np.maximum(1 - held.sum(axis=1) / sizes, 0)
    tie = _ASKED_TIE if asked else _UNASKED_TIE
    # Those counts are too rough to tell which topics grow or fade.
    after = with_topics(before, fitted, held, 0 * counts, grow, min_topic_size, resources, tie)
    return Updated(after, counts, 0 * after.angles)


def _unseen_rows(
    unknown: Executor, n_unseen: int, wanted: int, means: np.ndarray, rng: np.random.Generator
) -> Sample:
    """A sample that weighs as much as they do. In a compacted file they lie among old rows."""
    share = min(_SUSPECTS * n_unseen / unknown.source.n_rows, 1)
    count = min(len(means), wanted // _ROWS_PER_COMPONENT)
    sample = draw_within_budget(unknown, round(wanted / share), count, rng, True)
    if share < 1 and len(sample):
        losses = sample.closest(means, steering_routes(sample, means))[1]
        worst = np.argsort(-losses, kind="stable")[: max(round(share * len(sample)), 1)]
        sample = sample[np.sort(worst)]
    return replace(sample, weights=sample.weights * (n_unseen / max(sample.weights.sum(), 1e-300)))


def _nearest(points: np.ndarray, means: np.ndarray, resources: Resources) -> np.ndarray:
    rows = as_rows(points.astype(np.float32), resources)
    return rows.closest(means, steering_routes(rows, means))[0]


def _with_components(fitted: Fitted, order: np.ndarray) -> Fitted:
    """Only these, in this order. They share what little weight the others had."""
    (parameters, counts, losses), links = fitted.estimate, fitted.links
    assert links is not None
    scale = counts.sum() / counts[order].sum()
    weights = parameters.weights[order] / parameters.weights[order].sum()
    kept = Parameters(
        parameters.family, parameters.means[order], weights, parameters.concentrations[order]
    )
    places = np.full(len(counts), -1, np.int32)
    places[order] = np.arange(len(order))
    source, target = places[links.source], places[links.target]
    live = (source >= 0) & (target >= 0)
    links = Links.summed([Links(source[live], target[live], links.strength[live])], len(order))
    estimate = Estimate(kept, scale * counts[order], scale * losses[order])
    return replace(fitted, estimate=estimate, links=links)
