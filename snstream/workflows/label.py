"""What a model says about rows: labels and other results for each, and their likelihood."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from snstream.errors import DataError
from snstream.execution.assign import Assign, Evaluate, Likelihood, Pick, assign_all, best_label
from snstream.execution.choice import check_shared
from snstream.execution.early_labels import EarlyLabels, KeptLabels
from snstream.execution.executor import Executor
from snstream.execution.labelling import CollectLabels, Labelling, LabelWriter
from snstream.execution.recall import routes_for
from snstream.io.columns.types import check_ids
from snstream.io.outputs.labels.columns import NO_EXTRAS, Extras, Labels, Origin, Wanted
from snstream.io.outputs.labels.spool import Output
from snstream.io.outputs.row_tables import Columns, RowLayout
from snstream.io.sources.base import Source
from snstream.io.sources.choosing.ids import check_column
from snstream.io.sources.opening import check_lined_up, is_a, open_source
from snstream.io.storage.places import Place
from snstream.kernels.scorer import Scorer
from snstream.kernels.tiles.layout import Assignments
from snstream.kernels.votes import Labeller, TopicScorer
from snstream.ledger.matching import vouched_run
from snstream.model.angles import angle_quantile
from snstream.model.ledger import run_of
from snstream.workflows import validation as check
from snstream.workflows.model import Model


def for_each_row(
    model: Model,
    X: Any,
    top: int | None,
    pick: Pick,
    finish: Callable[..., Any] = np.asarray,
    exactly_by: Scorer | None = None,
) -> Any:
    """`finish` applied to what `pick` takes from the rows' `top` (None: all) assignments.

    A Dask array gives a lazy Dask array. A scorer that is given is never routed.
    """
    routed = top is not None and exactly_by is None and model.recall < 1
    scorer = exactly_by or model.scorer
    if is_dask_array(X):
        from snstream.workflows.lazy import assign_lazily

        if not np.isnan(X.shape[1]):
            model.check_width(X.shape[1], "X")
        if routed and not np.isnan(X.shape).any():
            scorer = scorer_for(model, model.settings.executor(open_source(X)))[0]
        job = Assign(scorer, top, pick)
        return assign_lazily(X, job, finish, model.settings.skips_invalid, model.row_check)
    check_positions(source := open_source(X))
    executor = model.settings.executor(model.accepted(source))
    check.has_rows(executor.source)
    if top is None:
        _check_result_fits(executor, model.fitted.n_clusters)
    scorer = scorer_for(model, executor)[0] if routed else scorer
    return finish(*assign_all(executor, Assign(scorer, top, pick), "assigning"))


def check_positions(source: Source) -> None:
    check_lined_up(source, None, "an array of results", "Use label(X)")


def scorer_for(model: Model, executor: Executor) -> tuple[Labeller, float]:
    """What labels the executor's rows, and the recall that was measured on them."""
    scorer = model.scorer
    parameters, judge = scorer.parameters, scorer
    if isinstance(scorer, TopicScorer):
        # All cuts of a tree take the same routes, so that their labels nest.
        parameters, judge = scorer.nearest.parameters, scorer.finest
    routes, recall = routes_for(executor, parameters, model.recall, judge)
    return scorer if routes is None else scorer.routed(routes), recall


def labels_of(model: Model, executor: Executor, early: EarlyLabels | None = None) -> np.ndarray:
    if isinstance(early, KeptLabels) and early.are_of(model.scorer):
        return early.labels
    job = Assign(scorer_for(model, executor)[0], 1, best_label)
    return assign_all(executor, job, "labelling")[0]


def label_table(model: Model, source: Source, top: Any, outliers: Any, extras: Extras) -> pa.Table:
    """What `label_to` would write as one file."""
    model.check_titled(extras)
    wanted = model.wanted(top, outliers, extras)
    executor = model.settings.executor(model.accepted(source))
    check_ids(source)
    for name in wanted.columns:
        check_column(source, name)
    layout = RowLayout.of("labels", source, wanted.types, copied=wanted.columns)
    if not source.n_rows:
        return layout.schema.empty_table()
    angle = None if outliers is None else outlier_angle(model, outliers)
    return layout.table(range(source.n_rows), results_of(model, executor, wanted, angle))


def results_of(model: Model, executor: Executor, wanted: Wanted, angle: float | None) -> Columns:
    scorer = scorer_for(model, executor)[0] if model.recall < 1 else model.scorer
    pieces = executor.reduce(CollectLabels(Labelling(scorer, wanted, angle)), "labelling")
    return wanted.columns_of(Labels(*map(np.concatenate, zip(*pieces, strict=True))))


class Labelled(NamedTuple):
    rows_read: int
    recall: float


def label_to(
    model: Model,
    executor: Executor,
    place: Place,
    top: int = 1,
    outliers: float | None = None,
    resume: bool = False,
    keep_rows: int = 0,
    extras: Extras = NO_EXTRAS,
    judge: Model | None = None,
    origin: Origin | None = None,
) -> Labelled:
    """Stream the labels to `place`, after `keep_rows` of its own. A `judge` tells the outliers."""
    angle = None if outliers is None else outlier_angle(judge or model, outliers)
    output = Output(place, model.wanted(top, outliers, extras), angle, keep_rows)
    output.check(executor.source)
    check_shared(executor, place, output.is_folder)
    scorer, recall = scorer_for(model, executor)
    judging = None if judge is None or angle is None else scorer_for(judge, executor)[0]
    with LabelWriter(output, resume, judging) as writer:
        rows_read = writer.label(executor, scorer)
        writer.publish(executor.source, origin or _origin_for(model, executor.source))
    return Labelled(rows_read, recall)


def label_after_fit(
    model: Model,
    executor: Executor,
    writer: LabelWriter,
    outliers: float | None = None,
    extras: Extras = NO_EXTRAS,
) -> Labelled:
    """Publish the labels that the fit gave the writer, or else label the rows now."""
    origin = model.origin._replace(order=f"{run_of(model.fitted.record.ledger).order:x}")
    if writer.are_of(model.scorer):
        writer.publish(executor.source, origin)
        return Labelled(0, model.fitted.record.recall)
    writer.close()
    output = writer.output
    return label_to(
        model,
        executor,
        output.place,
        output.wanted.top,
        outliers,
        writer.resume,
        extras=extras,
        origin=origin,
    )


def _origin_for(model: Model, source: Source) -> Origin:
    """The order of the rows is known where the model's ledger vouches for all of them."""
    record = model.fitted.record
    run = vouched_run(source, record.ledger, record.reading)
    return model.origin._replace(order="" if run is None else f"{run.order:x}")


def likelihood(model: Model, source: Source, sample_weight: Any = None) -> Likelihood:
    source = model.checked(source)
    executor = model.settings.executor(source, check.row_weights(sample_weight, source))
    check.has_rows(source)
    found = executor.reduce(Evaluate(model.components), "scoring")
    if not found.weight:
        raise DataError(f"{source.name} has no valid row to score")
    return Likelihood(*(total * executor.data.weight_unit for total in found))


def outlier_angle(model: Model, share: float) -> float:
    share = check.number("the share of outliers", share, 0, 1)
    return angle_quantile(model.fitted.angles, 1 - share)


def is_dask_array(X: Any) -> bool:
    return is_a(X, "dask.array", "Array") and X.ndim == 2


def log_density(found: Assignments) -> tuple[np.ndarray]:
    return (found.log_density,)


def _check_result_fits(executor: Executor, n_components: int) -> None:
    n_rows, memory = executor.source.n_rows, executor.resources.memory
    if 8 * n_rows * n_components > memory:
        raise ValueError(
            f"a dense result for {n_rows:,} rows and {n_components:,} clusters takes "
            f"{8 * n_rows * n_components / 1e6:,.0f} MB, but the memory limit leaves "
            f"{memory / 1e6:,.0f} MB. Ask for the largest few with predict_proba(X, top=3) or "
            "predict(X, out, top=3), or raise memory_limit"
        )
