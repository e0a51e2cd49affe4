"""snstream topics"""

from typing import Annotated

from typer import Option

from snstream.cli import options as o
from snstream.cli.fitting import fit_and_write
from snstream.cli.report import Report
from snstream.cli.running import LABELLING, READING, TREE_COLUMNS, WORKING, Run, takes


@takes(
    *READING,
    *WORKING,
    *LABELLING,
    *TREE_COLUMNS,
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
    output: o.ModelOutput,
    k: Annotated[
        int | None,
        Option("-k", "--topics", min=1, metavar="N", help="How many topics. Default: choose."),
    ] = None,
    min_topic_size: Annotated[
        int | None,
        Option(
            min=1,
            metavar="ROWS",
            help="About the fewest rows of a topic at the finest level. Default: by the data.",
        ),
    ] = None,
    effort: o.Effort = "auto",
    report: Annotated[str | None, o.flag("--report", "Write a page (.html) too.", "OUT")] = None,
    text_column: o.TextColumn = None,
    texts: o.Texts = None,
) -> None:
    """Find a tree of topics, and optionally label every row and write a report."""
    from snstream.workflows.settings import TopicSettings

    settings = TopicSettings(
        n_topics=k,
        min_topic_size=min_topic_size,
        effort=effort,
        random_state=job.seed,
        checkpoint=job.checkpoint,
        **job.settings,
    )
    fit_and_write(job, data, settings, output, Report.of(job, report, text_column, texts))
