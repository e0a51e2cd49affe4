"""Fitting a model to all rows again, so that it holds just those, and its ids go on."""

from dataclasses import replace
from functools import partial

import numpy as np

from snstream.execution.executor import Executor
from snstream.io.outputs.migrations import with_links
from snstream.io.storage.places import Place
from snstream.model.fitted import Fitted
from snstream.refit.batch import Batch, Updated
from snstream.refit.changes import describe_changes
from snstream.refit.update import update_clusters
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
    checkpoint: Place | None,
) -> tuple[Model, Changes]:
    """`unknown` has the rows that the ledger does not know, about `n_unseen` of which are new."""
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
        updated = carried_on(before, fitted, grow, options.min_topic_size, executor.resources)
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
        fitted = _going_on(grown, fit_rows(executor, options, settings, checkpoint))
        fitted = fitted.noting(n_updates=record.n_updates + 1, refitted_at=record.n_updates + 1)
        updated = Updated(fitted, np.zeros(0), 0 * fitted.angles)
    now = updated.fitted.record
    changes = describe_changes(before, *updated, rows=now.n_rows, skipped=now.n_skipped)
    return model.refitted_to(updated.fitted), changes


def _going_on(before: Fitted, fitted: Fitted) -> Fitted:
    record, number = before.record, before.record.n_updates + 1
    return replace(fitted, events=before.events).noting(
        seed=record.seed, fit=record.fit, n_updates=number, refitted_at=number
    )
