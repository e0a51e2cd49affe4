"""snstream split"""

from typing import Annotated

from snstream.cli import options as o
from snstream.cli.output import print_sizes
from snstream.cli.running import (
    CUTTING,
    GO_ON,
    READING,
    WORKING,
    Run,
    check_free,
    on_interrupt,
    takes,
)


@takes(*READING, *WORKING, *CUTTING, "recall", "force", "as_json", "allow_foreign")
def run(
    job: Run,
    model_file: o.ModelFile,
    data: o.Data,
    output: Annotated[str, o.flag("--output", "The folder to write.", "FOLDER", "-o")],
) -> None:
    """Write each cluster's rows, with all their columns, as Parquet under label=N/."""
    from snstream.curation.shards import SPLIT
    from snstream.io.storage.marks import check_replaceable
    from snstream.workflows.subsets import split

    place = job.place(output)
    check_free(place, check_replaceable(place, SPLIT), job.force)
    with on_interrupt(GO_ON), job.cluster():
        model = job.load(model_file)
        source = job.open(data)
        n_skipped, *sizes = split(model, source, place).tolist()
    print_sizes(
        {"rows": source.n_rows, "skipped": n_skipped, "output": str(place)},
        sizes,
        model.fitted,
        job.as_json,
    )
