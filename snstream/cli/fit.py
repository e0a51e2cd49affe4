"""snstream fit"""

from typing import Annotated

from typer import Option

from snstream.cli import options as o
from snstream.cli.fitting import fit_and_write
from snstream.cli.report import Report
from snstream.cli.running import LABELLING, READING, WORKING, Run, takes


@takes(
    *READING,
    *WORKING,
    *LABELLING,
    "labels",
    "weight_column",
    "seed",
    "recall",
    "checkpoint",
    "force",
    "as_json",
)
def run(
    job: Run,
    data: o.Data,
    k: Annotated[int, Option("-k", "--clusters", min=1, metavar="K", help="How many clusters.")],
    output: o.ModelOutput,
    model: o.Model = o.ModelKind.SPHERICAL_NORMAL,
    concentration: o.Concentration = None,
    assignment: Annotated[
        str | None, o.flag("--assignment", "soft (the default), hard or stochastic.", "RULE")
    ] = None,
    init: Annotated[
        str, o.flag("--init", "auto (the full search), kmeans, k-means++ or random.", "START")
    ] = "auto",
    effort: o.Effort = "auto",
    max_iter: Annotated[int | None, o.flag("--max-iter", "The most full passes.", "N")] = None,
    tol: Annotated[
        float | None, o.flag("--tol", "Go on until a pass gains less than this a row.", "NATS")
    ] = None,
    balanced: Annotated[
        bool, o.flag("--balanced", "Make the clusters nearly equal in size.")
    ] = False,
    text_column: o.TextColumn = None,
    texts: o.Texts = None,
) -> None:
    """Fit a model, and optionally label every row."""
    from snstream.model.family import FAMILIES
    from snstream.workflows.limits import check_options
    from snstream.workflows.settings import Settings

    family = FAMILIES[model]
    rules = {"--concentration": concentration, "--assignment": assignment}
    check_options(rules, "mixture" if family.mixture else "k-means")
    settings = Settings(
        family,
        n_components=k,
        concentration=concentration_rule(concentration),
        assignment="soft" if assignment is None else assignment,
        init=init,
        effort=effort,
        max_iter=max_iter,
        tol=tol,
        random_state=job.seed,
        balanced=balanced,
        checkpoint=job.checkpoint,
        **job.settings,
    )
    fit_and_write(job, data, settings, output, Report.of(job, None, text_column, texts))


def concentration_rule(text: str | None) -> float | str:
    try:
        return "shared" if text is None else float(text)
    except ValueError:
        return str(text)  # the fit checks it
