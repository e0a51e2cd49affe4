"""Fitting a model to all rows again, so that it holds just those, and its ids go on."""

from dataclasses import replace
from functools import partial

import numpy as np

from snstream.execution.executor import Executor
from snstream.fitting.finishing import Finishing
from snstream.fitting.options import FitOptions
from snstream.io.outputs.migrations import with_links
from snstream.io.storage.places import Place
from snstream.model.fitted import Fitted
from snstream.model.parameters import Parameters
from snstream.model.titles import without_outdated
from snstream.refit.batch import Batch, Updated
from snstream.refit.changes import describe_changes
from snstream.refit.update import update_clusters
from snstream.search.start import find_start
from snstream.topics.refit import Relinking, carried_on, former_components
from snstream.workflows import validation as check
from snstream.workflows.fit import fit_rows
from snstream.workflows.model import Model
from snstream.workflows.settings import TopicSettings
from snstream.workflows.taking import Changes


def refit(
    model: Model,
    executor: Executor,
    unknown: Executor,
    n_unseen: int,
    grow: bool,
    asked: bool,
    checkpoint: Place | None,
) -> tuple[Model, Changes]:
    """`unknown` has the rows that the ledger does not know, about `n_unseen` of which are new.

    It was `asked` for, or else follows from a change to old rows.
    """
    settings, before, source = model.settings, model.fitted, executor.source
    record = before.record
    options = replace(
        settings.fit_options(source.n_columns),
        variant=before.variant,
        seed=record.seed + record.n_updates + 1,
        former=before.parameters.means,
        means=None,
        weights=None,
        concentrations=None,
        n_init=1,
    )
    if isinstance(settings, TopicSettings):
        check.has_rows(source)
        before = with_links(before)
        procedure = Relinking(
            executor, options, partial(former_components, before, unknown, n_unseen)
        )
        fitted = _going_on(
            before, fit_rows(executor, options, settings, checkpoint, None, procedure)
        )
        how = n_unseen, grow, asked, options.min_topic_size
        updated = carried_on(before, fitted, *how, executor.resources)
    else:
        grown = before
        if grow and (n_unseen or record.awaits_growth):
            batch = Batch(record, unknown, None, settings.checked_recall())
            grown = update_clusters(before.scaled(1 / record.row_weight), batch, True).fitted
        means, balanced = grown.parameters.means, before.parameters.biases is not None
        check.has_rows(source, len(means))
        options = replace(
            options, n_components=len(means), former=means, init="auto", balanced=balanced
        )
        one_step = None
        if not (asked or balanced) and 2 * n_unseen < source.n_rows:
            options = _in_one_step(options, grown.parameters)
            one_step = Finishing(executor, options, find_start, None)
        fitted = fit_rows(executor, options, settings, checkpoint, None, one_step)
        fitted = _going_on(replace(before, events=grown.events), fitted)
        updated = Updated(without_outdated(before, fitted), np.zeros(0), 0 * fitted.angles)
    now = updated.fitted.record
    changes = describe_changes(before, *updated, rows=now.n_rows, skipped=now.n_skipped)
    return model.refitted_to(updated.fitted.noting(full_at=now.n_updates * asked)), changes


def _in_one_step(options: FitOptions, start: Parameters) -> FitOptions:
    """A search would fit better, but a mere erasure should leave the other rows their ids."""
    options = replace(options, max_iter=1, tol=None, concentrations=start.concentrations)
    return replace(options, means=start.means, weights=start.weights)


def _going_on(before: Fitted, fitted: Fitted) -> Fitted:
    record, number = before.record, before.record.n_updates + 1
    kept = {
        name: getattr(record, name) for name in ("seed", "fit", "titles", "names", "text_column")
    }
    return replace(fitted, events=before.events).noting(
        **kept, n_updates=number, refitted_at=number
    )
