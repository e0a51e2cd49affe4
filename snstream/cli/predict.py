"""snstream predict"""

from typing import Annotated

from snstream.cli import options as o
from snstream.cli.output import print_facts
from snstream.cli.running import Run, check_new_labels, on_interrupt


def run(
    model_file: o.ModelFile,
    data: o.Data,
    output: Annotated[
        str,
        o.flag("--output", "The labels: a folder/, .zarr, .parquet, .csv or .npy.", "OUT", "-o"),
    ],
    topics: o.Topics = None,
    level: o.Level = None,
    levels: o.Levels = False,
    on_map: o.Map = False,
    top: o.Top = 1,
    outliers: o.Outliers = None,
    column: o.Column = None,
    bits: o.Bits = False,
    id_column: o.IdColumn = None,
    skip_invalid: o.SkipInvalid = False,
    recall: o.Recall = None,
    memory: o.Memory = None,
    threads: o.Threads = None,
    scheduler: o.Scheduler = None,
    resume: Annotated[
        bool, o.flag("--resume", "Keep finished chunks if stopped, and go on from them.")
    ] = False,
    storage: o.Storage = None,
    force: o.Force = False,
    quiet: o.Quiet = False,
) -> None:
    """Label rows with a saved model."""
    from snstream.io.outputs.labels.columns import Extras
    from snstream.workflows.label import label_to

    job = Run(storage, memory, threads, scheduler, skip_invalid, quiet, recall)
    extras = Extras(levels, on_map)
    advice = "run the same command again to go on" if resume else "no labels were written"
    with on_interrupt(advice), job.cluster():
        model = job.load(model_file, topics, level)
        place = job.place(output)
        source = model.checked(job.open(data, column, bits, id_column))
        check_new_labels(place, force, source, top, outliers, extras)
        executor = model.settings.executor(source)
        done = label_to(model, executor, place, top, outliers, resume, extras=extras)
    measured = {"recall": done.recall} if model.recall < 1 else {}
    print_facts({"rows": source.n_rows, "labels": place, **measured})
