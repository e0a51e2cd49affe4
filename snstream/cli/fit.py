"""snstream fit"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from snstream.cli import options as o
from snstream.cli.fitting import Outputs, fit_and_write
from snstream.cli.running import Run

if TYPE_CHECKING:
    from snstream.workflows.settings import Settings


def run(
    data: o.Data,
    k: Annotated[int, Option("-k", "--clusters", min=1, metavar="K", help="How many clusters.")],
    output: o.ModelOutput,
    labels: o.Labels = None,
    top: o.Top = 1,
    outliers: o.Outliers = None,
    model: o.Model = o.ModelKind.SPHERICAL_NORMAL,
    concentration: o.Concentration = None,
    assignment: Annotated[
        str | None, o.flag("--assignment", "soft (the default), hard or stochastic.", "RULE")
    ] = None,
    init: Annotated[
        str, o.flag("--init", "auto (the full search), kmeans, k-means++ or random.", "START")
    ] = "auto",
    max_iter: Annotated[int | None, o.flag("--max-iter", "The most full passes.", "N")] = None,
    tol: Annotated[
        float | None, o.flag("--tol", "Go on until a pass gains less than this a row.", "NATS")
    ] = None,
    balanced: Annotated[
        bool, o.flag("--balanced", "Make the clusters nearly equal in size.")
    ] = False,
    seed: o.Seed = 0,
    column: o.Column = None,
    bits: o.Bits = False,
    id_column: o.IdColumn = None,
    skip_invalid: o.SkipInvalid = False,
    recall: o.Recall = None,
    memory: o.Memory = None,
    threads: o.Threads = None,
    scheduler: o.Scheduler = None,
    checkpoint: o.Checkpoint = None,
    storage: o.Storage = None,
    force: o.Force = False,
    as_json: o.Json = False,
    quiet: o.Quiet = False,
) -> None:
    """Fit a model, and optionally label every row."""
    job = Run(storage, memory, threads, scheduler, skip_invalid, quiet, recall)
    given = {"init": init, "max_iter": max_iter, "tol": tol, "checkpoint": checkpoint}
    given |= {"n_components": k, "random_state": seed, "balanced": balanced, **job.settings}
    settings = _settings(model, given, concentration=concentration, assignment=assignment)
    outputs = Outputs(output, labels, top, outliers, force, as_json)
    fit_and_write(job, partial(job.open, data, column, bits, id_column), settings, outputs)


def _settings(kind: str, given: dict[str, Any], **for_mixtures: str | None) -> Settings:
    from snstream.model.family import FAMILIES
    from snstream.workflows.settings import Settings

    rules = {name: number_or_word(text) for name, text in for_mixtures.items() if text is not None}
    if rules and not FAMILIES[kind].mixture:
        raise ValueError(f"--{next(iter(rules))} applies to the mixtures, not to {kind}")
    return Settings.of(FAMILIES[kind], given | rules)


def number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text  # the fit checks it
