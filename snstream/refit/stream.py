"""Learning from a stream of batches with K fixed, through a bounded set of fine summaries.

Without those, the first topics of a sorted stream would keep all the clusters. Whenever 3% of the
rows are new, moves are tried on the summaries, and kept if the loss falls by 0.1%.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from snstream.errors import DataError
from snstream.execution.executor import Executor
from snstream.execution.gather import Gather
from snstream.execution.job import Together
from snstream.fitting.options import FitOptions
from snstream.fitting.restarts import seed_or_random
from snstream.kernels.scorer import Scorer
from snstream.ledger.entries import FirstReading, bounded, latest, reading_of
from snstream.model.family import Family
from snstream.model.fitted import Fitted, Record, stage
from snstream.model.rings import Rings, fading
from snstream.refit.changes import describe_changes
from snstream.refit.memory import draw_batch, follow, nearest_of, rings_of
from snstream.refit.regroup import group, regroup, settled
from snstream.refit.rings import fit_rings, held_by, most_rings

_REGROUP_AFTER = 0.03
"""A better grouping is looked for whenever this share of the remembered rows is new."""
_FOLLOWING_STEPS = 3
"""In between, the components only drift to where the rings now are, in so many steps."""
_KEPT_STAGES = 32
"""The history of an endless stream must stay bounded."""


def learn_batch(
    before: Fitted | None, executor: Executor, options: FitOptions, half_life: float | None
) -> tuple[Fitted, dict[str, Any]]:
    """The model after one more batch, and what changed."""
    record = before.record if before else Record(seed_or_random(options.seed))
    variant = before.variant if before else options.variant
    count = before.parameters.n_components if before else options.n_components
    source, resources = executor.source, executor.resources
    rng = np.random.default_rng([record.seed, record.n_rows])
    factor = fading(source.n_rows, half_life)
    past = (before.fine or before.coarse).faded(factor) if before else Rings.none(source.n_columns)
    rings = _with_batch(variant.family, past, executor, most_rings(count, source.n_columns), rng)
    n_rows = record.n_rows + source.n_rows
    due = n_rows - record.regrouped_at >= _REGROUP_AFTER * min(n_rows, half_life or n_rows)
    # Until there were enough rows for all components, there is no grouping to keep.
    grouped = before is not None and (before.fine is None or before.fine.size >= count)
    regrouped = False
    if before and grouped and due:
        estimate, regrouped = regroup(variant, before.parameters, rings, rng, resources)
    elif before and grouped:
        estimate = fit_rings(variant, before.parameters, rings, _FOLLOWING_STEPS, resources)[0]
    elif options.means is not None:
        means = before.parameters.means if before else options.means
        estimate = settled(variant, means, rings, resources)[0]
    else:
        estimate = group(variant, rings, count, rng, resources)
        regrouped = before is not None
    reading = FirstReading(executor.data)
    checks = Together([Gather(Scorer(estimate.parameters), "hard"), reading.job])
    batch, findings = executor.reduce(checks, "checking")
    # A stream may have any number of batches from memory, and each counts as new.
    files = [entry for entry in reading.ledger(findings) if entry["root"]]
    noted = [stage("regrouping", record.n_rows + batch.n_rows)] if regrouped else []
    record = replace(
        record,
        n_rows=record.n_rows + batch.n_rows,
        n_skipped=record.n_skipped + batch.n_skipped,
        n_iter=max(record.n_iter, 1),
        history=(record.history + noted)[-_KEPT_STAGES:] if noted else record.history,
        ledger=bounded(latest([*record.ledger, *files])) if files else record.ledger,
        reading=record.reading or reading_of(executor.data),
        labelled={},
        regrouped_at=n_rows if due else record.regrouped_at,
        n_regroupings=record.n_regroupings + len(noted),
    )
    angles = batch.angles + (factor * before.angles if before else 0)
    after = Fitted(
        variant, estimate, angles, record, rings, events=before.events if before else None
    )
    after = after.named_anew() if regrouped or before is None else after
    return after, describe_changes(before, after, batch.counts, batch.angles, regrouped=regrouped)


def _with_batch(
    family: Family, past: Rings, executor: Executor, due: int, rng: np.random.Generator
) -> Rings:
    sample = draw_batch(executor, past, due, executor.data.total_weight, rng)
    if not len(sample) and not past.size:
        raise DataError(f"{executor.source.name}: the first batch has no valid row")
    centres, owner, _ = follow(family, past, sample, due, rng)
    del sample
    nearest = nearest_of(family, centres)
    new = executor.reduce(Gather(Scorer(nearest), "hard"), "summarising")
    return rings_of(nearest, held_by(past, owner, nearest).add(new))
