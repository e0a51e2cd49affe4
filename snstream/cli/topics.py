"""snstream topics"""

from functools import partial
from typing import Annotated

from typer import Option

from snstream.cli import options as o
from snstream.cli.fitting import fit_and_write
from snstream.cli.report import Report
from snstream.cli.running import Run


def run(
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
    labels: o.Labels = None,
    levels: o.Levels = False,
    on_map: o.Map = False,
    report: Annotated[str | None, o.flag("--report", "Write a page (.html) too.", "OUT")] = None,
    text_column: o.TextColumn = None,
    texts: o.Texts = None,
    top: o.Top = 1,
    outliers: o.Outliers = None,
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
    """Find a tree of topics, and optionally label every row and write a report."""
    from snstream.workflows.limits import check_options
    from snstream.workflows.settings import TopicSettings

    job = Run(storage, memory, threads, scheduler, skip_invalid, quiet, recall)
    check_options({"--report": report, "--texts": texts, "--text-column": text_column}, "fit")
    settings = TopicSettings(
        n_topics=k,
        min_topic_size=min_topic_size,
        random_state=seed,
        checkpoint=checkpoint,
        **job.settings,
    )
    page = None if report is None else Report.of(job, report, text_column, texts)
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
        report=page,
        levels=levels,
        on_map=on_map,
    )
