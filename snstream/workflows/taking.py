"""Taking new rows into a model. Each function also tells what changed.

The layer below works in a unit of weight in which the average row weighs 1.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from snstream.errors import warn
from snstream.execution.executor import Executor
from snstream.io.sources.base import Source
from snstream.model.fitted import Fitted
from snstream.model.titles import without_outdated
from snstream.refit.batch import Batch
from snstream.refit.changes import describe_changes
from snstream.refit.regroup import regroup
from snstream.refit.stream import learn_batch
from snstream.refit.update import update_clusters
from snstream.topics.update import update_topics
from snstream.workflows.degenerate import warn_if_degenerate, warn_if_uneven
from snstream.workflows.model import Model
from snstream.workflows.settings import Settings, TopicSettings
from snstream.workflows.validation import row_weights

Changes = dict[str, Any]

_GROWTH_BETWEEN_CHECKS = 1.25
"""Whether a model has fallen behind is judged each time that its rows have grown by this factor."""
_BEHIND = 0.02
"""The share of the mean loss that a fit of all rows must promise to save, to be advised."""


def partial_fit(
    model: Model | None, source: Source, settings: Settings, sample_weight: Any = None
) -> tuple[Model, Changes]:
    executor = settings.executor(source, row_weights(sample_weight, source), keep=True)
    options = settings.fit_options(source.n_columns)
    settings.check_for("partial_fit", "first batch" if model is None else "later batch")
    unit = _share_a_unit(model, executor)
    before = None
    if model is not None:
        model.check_unbalanced("partial_fit")
        model.accepted(source)
        before = model.fitted.scaled(1 / unit)
    fitted, changes = learn_batch(before, executor, options, settings.checked_half_life())
    fitted = fitted.scaled(unit).noting(row_weight=unit)
    fitted = without_outdated(before, fitted) if before and changes["regrouped"] else fitted
    warn_if_degenerate(fitted, before)
    model = model or Model.of(settings, fitted, source.feature_names)
    return model.refitted_to(fitted), changes


def take(model: Model, executor: Executor, grow: bool) -> tuple[Model, Changes]:
    """The executor has the new rows; perhaps none, where the model is only to grow."""
    settings, unit = model.settings, _share_a_unit(model, executor)
    before = model.fitted.scaled(1 / unit)
    batch = Batch(before.record, executor, settings.checked_half_life(), settings.checked_recall())
    if isinstance(settings, TopicSettings):
        updated = update_topics(before, batch, grow, settings.checked_min_topic_size())
    else:
        updated = update_clusters(before, batch, grow)
    warn_if_uneven(updated.fitted, "An update moves no earlier row: add --full (full=True)")
    fitted, behind = _judged(updated.fitted, batch)
    changes = describe_changes(before, *updated, behind=behind)
    if behind is not None and behind >= _BEHIND:
        warn(
            f"the clusters have fallen behind the rows: fitting all of them again would lower the "
            f"mean loss by {behind:.0%} or more. Update with --full (full=True) and all the data"
        )
    return model.refitted_to(fitted.scaled(unit).noting(row_weight=unit)), changes


def _judged(fitted: Fitted, batch: Batch) -> tuple[Fitted, float | None]:
    """If it is due, the share of its loss that a plain model would save by regrouping."""
    record = fitted.record
    if fitted.fine is None or fitted.origin is None:
        return fitted, None
    if record.n_rows < _GROWTH_BETWEEN_CHECKS * max(
        record.regrouped_at, fitted.origin.counts.sum()
    ):
        return fitted, None
    better = regroup(fitted.variant, fitted.parameters, fitted.fine, batch.rng, batch.resources)[0]
    now, then = (x.losses.sum() / x.counts.sum() for x in (fitted.estimate, better))
    share = float(np.clip(1 - then / max(now, 1e-12), 0, 1))
    return fitted.noting(regrouped_at=record.n_rows), share


def _share_a_unit(model: Model | None, executor: Executor) -> float:
    """Return the average weight of old and new rows, and make it the unit of the executor's.

    A new row without a weight counts as the average old one.
    """
    data = executor.data
    if data.weights is None:
        return 1.0 if model is None else model.row_weight
    unit = data.row_weight
    if model is not None:
        share = data.source.n_rows / (data.source.n_rows + model.fitted.record.n_rows)
        unit = model.row_weight + share * (unit - model.row_weight)
    executor.data = replace(data, weight_unit=unit)
    return unit
