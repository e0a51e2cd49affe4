"""Fitting a model, and choosing its number of clusters."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

from snstream.errors import warn
from snstream.execution.early_labels import EarlyLabels
from snstream.execution.executor import Executor
from snstream.fitting.balance import Balancing
from snstream.fitting.checkpoint import Checkpoint
from snstream.fitting.finishing import Finishing
from snstream.fitting.options import FitOptions
from snstream.fitting.restarts import Procedure, run_restarts
from snstream.io.outputs.guarding import check_not_input
from snstream.io.sources.base import Source
from snstream.io.sources.identity import Watch
from snstream.io.storage.places import Place
from snstream.io.storage.trial import check_writable
from snstream.model.fitted import Fitted
from snstream.search.selection import Candidate, compare, recommend
from snstream.search.start import find_start
from snstream.topics.procedure import Linking
from snstream.topics.start import find_components
from snstream.workflows import validation as check
from snstream.workflows.degenerate import warn_if_degenerate, warn_if_uneven
from snstream.workflows.model import Model
from snstream.workflows.settings import Settings


def fit(
    source: Source,
    settings: Settings,
    sample_weight: Any = None,
    storage_options: dict[str, Any] | None = None,
    early: EarlyLabels | None = None,
) -> tuple[Model, Executor]:
    """The model, and the executor, which may still hold the rows for their labelling.

    The last pass gives its labels to `early`, if they are the model's.
    """
    executor = settings.executor(source, check.row_weights(sample_weight, source), keep=True)
    check.has_rows(source)
    options = settings.fit_options(source.n_columns)
    check.has_rows(source, options.n_components)
    check.has_room(source, options.n_components, options.min_topic_size)
    settings.checked_half_life()
    settings.check_for("fit")
    place = None if settings.checkpoint is None else Place.of(settings.checkpoint, storage_options)
    fitted = fit_rows(executor, options, settings, place, early)
    return Model.of(settings, fitted, source.feature_names), executor


def fit_rows(
    executor: Executor,
    options: FitOptions,
    settings: Settings,
    checkpoint_at: Place | None,
    early: EarlyLabels | None = None,
    own_procedure: Procedure | None = None,
) -> Fitted:
    checkpoint, watch = None, Watch(executor.source)
    if checkpoint_at is not None:
        check_not_input(checkpoint_at, executor.source)
        check_writable(checkpoint_at)
        checkpoint = Checkpoint(checkpoint_at, executor.data, options, settings.surveyor)
    search = partial(find_start, checkpoint=checkpoint)
    procedures = {
        "plain": Procedure(executor, options, search),
        "searched": Finishing(executor, options, search, early),
        "balanced": Balancing(executor, options, search),
        "topics": Linking(executor, options, partial(find_components, checkpoint=checkpoint)),
    }
    fitted = run_restarts(own_procedure or procedures[options.procedure], checkpoint)
    watch.check()
    fitted = fitted.scaled(executor.data.weight_unit).noting(row_weight=executor.data.row_weight)
    if own_procedure is None:
        warn_if_degenerate(fitted)
    if not fitted.record.converged:
        advice = "Copies of one row cannot be parted: remove them, or ask for fewer clusters"
        warn_if_uneven(fitted, advice)
    if options.tol and not fitted.record.converged:
        from sklearn.exceptions import ConvergenceWarning

        message = f"the fit did not reach tol={options.tol:g} in {fitted.record.n_iter} passes"
        warn(message, ConvergenceWarning)
    return fitted


def select(
    source: Source, candidates: Iterable[int], settings: Settings
) -> tuple[int, str, list[Candidate]]:
    """The recommended K, the reason for it, and the figures of each candidate."""
    if not isinstance(candidates, Iterable) or not (
        counts := sorted({check.whole_number("each candidate", k) for k in candidates})
    ):
        raise ValueError("candidates must list numbers of clusters, such as [10, 20, 40]")
    executor = settings.executor(source, keep=True)
    check.has_rows(source, counts[-1])
    check.model_fits(sum(counts), source.n_columns, executor.resources)
    options = replace(settings, n_components=counts[-1]).fit_options(source.n_columns)
    table = compare(executor, options, counts)
    return *recommend(table, source.n_columns), table
