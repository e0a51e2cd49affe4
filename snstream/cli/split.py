"""snstream split"""

from typing import Annotated

from snstream.cli import options as o
from snstream.cli.output import print_sizes
from snstream.cli.running import GO_ON, Run, check_free, on_interrupt


def run(
    model_file: o.ModelFile,
    data: o.Data,
    output: Annotated[str, o.flag("--output", "The folder to write.", "FOLDER", "-o")],
    topics: o.Topics = None,
    level: o.Level = None,
    column: o.Column = None,
    bits: o.Bits = False,
    id_column: o.IdColumn = None,
    skip_invalid: o.SkipInvalid = False,
    recall: o.Recall = None,
    memory: o.Memory = None,
    threads: o.Threads = None,
    scheduler: o.Scheduler = None,
    storage: o.Storage = None,
    force: o.Force = False,
    as_json: o.Json = False,
    quiet: o.Quiet = False,
) -> None:
    """Write each cluster's rows, with all their columns, as Parquet under label=N/."""
    from snstream.curation.shards import SPLIT
    from snstream.io.storage.marks import check_replaceable
    from snstream.workflows.subsets import split

    job = Run(storage, memory, threads, scheduler, skip_invalid, quiet, recall)
    place = job.place(output)
    check_free(place, check_replaceable(place, SPLIT), force)
    with on_interrupt(GO_ON), job.cluster():
        model = job.load(model_file, topics, level)
        source = job.open(data, column, bits, id_column)
        n_skipped, *sizes = split(model, source, place).tolist()
    print_sizes({"rows": source.n_rows, "skipped": n_skipped, "output": str(place)}, sizes, as_json)
