"""Bringing a model up to date with new rows, while every id keeps its meaning.

Old rows stay with their component, as one ring each; only the new rows are assigned. The means
and biases of a balanced model stay too: with other means, its old rows would no longer be even.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from snstream.execution.early_labels import GatherAndLabel
from snstream.execution.executor import Executor
from snstream.execution.gather import Gather
from snstream.execution.job import Job, Together
from snstream.execution.linking import GatherLinks
from snstream.execution.recall import routes_for
from snstream.execution.sample import Sample
from snstream.kernels.scorer import Scorer
from snstream.model.fitted import Fitted
from snstream.model.geometry import angle_between
from snstream.model.links import Links
from snstream.model.mstep import estimate_at, maximize
from snstream.model.parameters import Parameters
from snstream.model.rings import Rings, fading
from snstream.model.statistics import Statistics
from snstream.model.tree import Tree
from snstream.refit.changes import describe_changes
from snstream.refit.new_rows import NewRows
from snstream.refit.rings import compress, ring_statistics, rings_of
from snstream.search.sampling import draw_within_budget

_PASSES = 3
"""As many as may follow the search of a fit."""
_SLIGHT = 0.05
"""New rows that weigh less than this share of the old move the means so little that one pass
is enough."""
_GROWTH_SAMPLE = 1 << 16
"""A new group needs 10 rows of it, so one new row in some 6,500 suffices."""

Growth = Callable[[Sample, Fitted, np.random.Generator], tuple[Parameters, Tree | None]]
"""From a sample of the new rows to a model's parameters and tree, with any new components last."""


def take_in(
    before: Fitted,
    executor: Executor,
    new_rows: NewRows,
    growth: Growth | None,
    half_life: float | None,
    recall: float | None,
) -> tuple[Fitted, dict[str, Any]]:
    """The model after the executor's rows, which are `new_rows.source`, and what changed."""
    n_new, variant, record = new_rows.source.n_rows, before.variant, before.record
    if not n_new:
        return before, describe_changes(
            before, before, np.zeros(0), np.zeros(0), waiting=new_rows.n_waiting
        )
    rng = np.random.default_rng([record.seed, record.n_rows])
    factor = fading(n_new, half_life)
    past = before.coarse.faded(factor)
    current, tree = before.parameters, before.tree
    if growth and len(sample := draw_within_budget(executor, _GROWTH_SAMPLE, past.size, rng)):
        current, tree = growth(sample, before, rng)
        del sample
    new_weight = n_new * executor.data.row_weight / executor.data.weight_unit
    slight = new_weight < _SLIGHT * factor * record.n_rows and current is before.parameters
    balanced = current.biases is not None
    assignment = "hard" if balanced else variant.assignment
    # Components know no topics, so further passes would only carry them across the borders.
    for number in range(1 if slight or tree or balanced else _PASSES):
        used = current
        routes, measured = routes_for(executor, used, recall)
        gather = Gather(Scorer(used, routes=routes), assignment, int(rng.integers(2**63)))
        job: Job[Any] = Together([gather])
        if before.links is not None:
            job = GatherAndLabel(gather, GatherLinks(gather.scorer))
        riders = [] if number else [new_rows.intake.job]
        (new, *linked), *survey = executor.reduce(Together([job, *riders]), f"pass {number + 1}")
        if survey:
            record = replace(record, consumed=new_rows.intake.consumed(*survey))
        total = _held_by(past, used).add(new)
        if balanced:
            estimate = estimate_at(variant, used.means, total.counts, total.losses, used.biases)
        else:
            estimate = maximize(variant, used, total)
        current = estimate.parameters
    fine = before.fine
    if fine is not None:
        joined = Rings.joined(fine.faded(factor), rings_of(used, new))
        fine = compress(
            variant.family, joined, max(fine.size, 2 * current.n_components), executor.resources
        )
    n_rows, n_skipped = record.n_rows + new.n_rows, record.n_skipped + new.n_skipped
    record = replace(record, n_rows=n_rows, n_skipped=n_skipped, recall=measured)
    links = before.links
    if links is not None:
        links = Links.summed([links.faded(factor), *linked[0]], current.n_components)
    angles = factor * before.angles + new.angles
    after = Fitted(variant, estimate, angles, record, fine, tree, links)
    return after, describe_changes(
        before, after, new.counts, new.angles, waiting=new_rows.n_waiting
    )


def _held_by(past: Rings, current: Parameters) -> Statistics:
    """The old rows' statistics at the current means, each ring with its own component."""
    angles = angle_between(past.centres, current.means[: past.size])[:, None]
    return ring_statistics(current, past, np.arange(past.size)[:, None], angles, soft=False)
