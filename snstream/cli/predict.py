"""snstream predict"""

from typing import Annotated

from snstream.cli import options as o
from snstream.cli.output import print_facts
from snstream.cli.running import (
    CUTTING,
    LABELLING,
    READING,
    TREE_COLUMNS,
    WORKING,
    Run,
    on_interrupt,
    takes,
)


@takes(*READING, *WORKING, *LABELLING, *TREE_COLUMNS, *CUTTING, "recall", "force", "allow_foreign")
def run(
    job: Run,
    model_file: o.ModelFile,
    data: o.Data,
    output: Annotated[
        str,
        o.flag("--output", "The labels: a folder/, .zarr, .parquet, .csv or .npy.", "OUT", "-o"),
    ],
    resume: Annotated[
        bool, o.flag("--resume", "Keep finished chunks if stopped, and go on from them.")
    ] = False,
) -> None:
    """Label rows with a saved model."""
    from snstream.io.sources.stored import EmptyFolderError, NoRowsError
    from snstream.workflows.label import label_to

    advice = "run the same command again to go on" if resume else "no labels were written"
    with on_interrupt(advice), job.cluster():
        model = job.load(model_file)
        model.check_titled(job.extras)
        place = job.place(output)
        try:
            source = model.accepted(job.open(data))
        except NoRowsError as error:
            if isinstance(error, EmptyFolderError):
                raise
            source = model.no_rows
        job.check_new_labels(place, source)
        executor = model.settings.executor(source)
        done = label_to(model, executor, place, job.top, job.outliers, resume, extras=job.extras)
    measured = {"recall": done.recall} if model.recall < 1 else {}
    print_facts({"rows": source.n_rows, "labels": place, **measured})
