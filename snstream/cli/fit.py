"""snstream fit"""

from functools import partial
from typing import Annotated

from typer import Option

from snstream.cli import options as o
from snstream.cli.fitting import fit_and_write
from snstream.cli.running import Run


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
    weight_column: o.WeightColumn = None,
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
    from snstream.model.family import FAMILIES
    from snstream.workflows.limits import check_options
    from snstream.workflows.settings import Settings

    family = FAMILIES[model]
    rules = {"--concentration": concentration, "--assignment": assignment}
    check_options(rules, "mixture" if family.mixture else "k-means")
    job = Run(storage, memory, threads, scheduler, skip_invalid, quiet, recall)
    settings = Settings(
        family,
        n_components=k,
        concentration=concentration_rule(concentration),
        assignment="soft" if assignment is None else assignment,
        init=init,
        max_iter=max_iter,
        tol=tol,
        random_state=seed,
        balanced=balanced,
        checkpoint=checkpoint,
        **job.settings,
    )
    open_data = partial(job.open, data, column, bits, id_column)
    fit_and_write(
        job,
        open_data,
        settings,
        output,
        labels,
        top,
        outliers,
        weight_column=weight_column,
        force=force,
        as_json=as_json,
    )


def concentration_rule(text: str | None) -> float | str:
    try:
        return "shared" if text is None else float(text)
    except ValueError:
        return str(text)  # the fit checks it
