"""snstream sample"""

from typing import Annotated

from typer import Option

from snstream.cli import options as o
from snstream.cli.output import print_sizes
from snstream.cli.running import Run, check_free, on_interrupt


def run(
    model_file: o.ModelFile,
    data: o.Data,
    n: Annotated[int, Option("-n", "--rows", min=1, metavar="ROWS", help="How many rows.")],
    output: Annotated[str, o.flag("--output", "The rows: .parquet, or a folder.", "OUT", "-o")],
    pick: Annotated[
        str, Option("--pick", metavar="WHICH", help="A cluster's random, central or far rows.")
    ] = "random",
    seed: o.Seed = 0,
    topics: o.Topics = None,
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
    """Choose the same number of rows from each cluster."""
    from snstream.io.outputs.row_tables import check_parquet
    from snstream.workflows.subsets import SAMPLE, balanced_sample

    job = Run(storage, memory, threads, scheduler, skip_invalid, quiet, recall)
    place = job.place(output)
    check_free(place, check_parquet(place, SAMPLE), force)
    with on_interrupt("no sample was written"), job.cluster():
        model = job.load(model_file, topics)
        source = job.open(data, column, bits, id_column)
        sizes = balanced_sample(model, source, n, pick, seed, place)[1]
    print_sizes({"rows": n, "output": str(place)}, sizes.tolist(), as_json)
