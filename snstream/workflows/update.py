"""Taking new rows into a model. Each function also tells what changed.

The layer below works in a unit of weight in which the average row weighs 1.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from snstream.errors import warn
from snstream.execution.executor import Executor
from snstream.io.outputs.labels.columns import Extras, Wanted
from snstream.io.outputs.labels.formats import check_extendable, earlier_at
from snstream.io.sources.base import Source
from snstream.io.sources.weights import Weights
from snstream.io.sources.wrappers import RowRange
from snstream.io.storage.places import Place
from snstream.model.fitted import Record
from snstream.refit.batch import Batch
from snstream.refit.changes import describe_changes
from snstream.refit.foreign import warn_if_foreign
from snstream.refit.new_rows import NewRows, find_new_rows
from snstream.refit.stream import learn_batch
from snstream.refit.update import update_clusters
from snstream.topics.update import update_topics
from snstream.workflows.degenerate import warn_if_degenerate, warn_if_uneven
from snstream.workflows.label import checked_top, label_to
from snstream.workflows.model import Model, save
from snstream.workflows.settings import Settings, TopicSettings
from snstream.workflows.validation import flag, row_weights

Changes = dict[str, Any]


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
        warn_if_foreign(model.fitted, source)
        before = model.fitted.scaled(1 / unit)
    fitted, changes = learn_batch(before, executor, options, settings.checked_half_life())
    fitted = fitted.scaled(unit).noting(row_weight=unit)
    warn_if_degenerate(fitted, before)
    model = model or Model.of(settings, fitted, source.feature_names)
    return model.refitted_to(fitted), changes


def update(
    model: Model, source: Source, grow: bool | None, sample_weight: Any = None
) -> tuple[Model, Changes]:
    source = model.checked(source)
    weights = row_weights(sample_weight, source)
    return _take(model, find_new_rows(source, model.fitted.record.consumed), weights, grow)[:2]


def update_and_label(
    model: Model,
    home: Place,
    source: Source,
    grow: bool | None,
    weight_column: str | None,
    out: Place,
    top: int,
    outliers: Any,
    extras: Extras,
) -> tuple[Model, Changes]:
    """Also extend the labels at `out`. If the model is then not saved to its `home`, a rerun
    writes the same rows again."""
    record = model.fitted.record
    source = model.checked(source)
    weights = row_weights(weight_column, source)
    new = find_new_rows(source, record.consumed)
    wanted = Wanted(checked_top(model, top), outliers is not None, *model.columns_for(extras))
    if earlier := earlier_at(out):
        check_extendable(out, earlier, new.whole, wanted)
    n_old = new.whole.n_rows - new.source.n_rows
    if n_old != record.n_labelled(out.location) and new.whole.n_rows and not earlier:
        # Where a new output starts is saved before it is written, so that a rerun knows it again.
        model = save(_noting_labelled(model, out, n_old), home)
    present = None if earlier is None else earlier.n_rows
    keep_rows, unlabelled = _rows_to_label(out, present, new, model.fitted.record)
    before = model
    model, changes, executor = _take(model, new, weights, grow)
    if unlabelled.n_rows:
        executor = executor if unlabelled is new.source else model.settings.executor(unlabelled)
        # The updated model has made room for the strangers, and so could no longer tell them.
        label_to(model, executor, out, top, outliers, False, keep_rows, extras, judge=before)
        model = _noting_labelled(model, out, keep_rows + unlabelled.n_rows)
    return model, changes


def _take(
    model: Model, new: NewRows, weights: Weights | None, grow: bool | None
) -> tuple[Model, Changes, Executor]:
    settings, before = model.settings, model.fitted
    asked = grow is not None and flag("grow", grow)
    chose_its_number = isinstance(settings, TopicSettings) and settings.n_topics is None
    grows = chose_its_number if grow is None else asked
    if grows:
        model.check_unbalanced("growth")
    settings.check_for("update")
    executor = settings.executor(new.source, weights and weights.within(new.ranges), keep=True)
    unit = _share_a_unit(model, executor)
    warn_if_foreign(before, new.source, grows)
    half_life, recall = settings.checked_half_life(), settings.checked_recall()
    if not new.source.n_rows and not (asked and before.record.awaits_growth):
        changes = describe_changes(before, before, np.zeros(0), np.zeros(0), waiting=new.n_waiting)
        return model.refitted_to(before), changes, executor
    before = before.scaled(1 / unit)
    batch = Batch(before.record, executor, new.intake, half_life, recall)
    if isinstance(settings, TopicSettings):
        updated = update_topics(before, batch, grows, settings.checked_min_topic_size())
    else:
        updated = update_clusters(before, batch, grows)
    changes = describe_changes(before, *updated, waiting=new.n_waiting)
    warn_if_uneven(updated.fitted, "An update cannot move the rows that it took earlier: fit again")
    fitted = updated.fitted.scaled(unit).noting(row_weight=unit)
    return model.refitted_to(fitted), changes, executor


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


def _noting_labelled(model: Model, place: Place, n_rows: int) -> Model:
    record = model.fitted.record
    left_out = {**record.unlabelled, place.location: record.n_offered - n_rows}
    unlabelled = {name: n for name, n in left_out.items() if n}
    return model.refitted_to(model.fitted.noting(unlabelled=unlabelled))


def _rows_to_label(
    place: Place, present: int | None, new: NewRows, record: Record
) -> tuple[int, Source]:
    """How many of the `present` labels stay, and the rows whose labels follow them."""
    whole = new.whole
    expected = record.n_labelled(place.location)
    if present is None:
        return 0, whole
    if whole.n_rows - new.source.n_rows == expected and present <= whole.n_rows:
        # The data holds every labelled row, so the labels follow it row for row.
        # Rows that an update without labels took from several files may lie anywhere.
        if not new.at_end or (present < expected and len(whole.parts) > 1):
            warn(f"the rows without labels may not be the last, so all of {place} is rewritten")
            return 0, whole
        if present < expected:
            return present, RowRange(whole, present, whole.n_rows)
    elif not expected <= present <= expected + new.source.n_rows:
        raise ValueError(
            f"{place} has {present:,} rows where {expected:,} are expected, so it does not hold "
            "this model's earlier labels. If an update was run without it, give all the data that "
            "the model has taken. Else name a new output"
        )
    return expected, new.source
