"""snstream sample"""

from typing import Annotated

from typer import Option

from snstream.cli import options as o
from snstream.cli.output import print_sizes
from snstream.cli.running import CUTTING, READING, WORKING, Run, on_interrupt, takes


@takes(*READING, *WORKING, *CUTTING, "seed", "recall", "force", "as_json", "allow_foreign")
def run(
    job: Run,
    model_file: o.ModelFile,
    data: o.Data,
    n: Annotated[int, Option("-n", "--rows", min=1, metavar="ROWS", help="How many rows.")],
    output: Annotated[
        str | None, o.flag("--output", "Their numbers: .parquet, or a folder.", "OUT", "-o")
    ] = None,
    kept: o.Kept = None,
    power: Annotated[
        float, Option("--power", metavar="P", help="Quotas by size to this power, from 0 to 1.")
    ] = 0.0,
    like: Annotated[
        str | None, o.flag("--like", "Quotas as these rows fall among the clusters.", "SEEDS")
    ] = None,
    pick: Annotated[
        str, Option("--pick", metavar="WHICH", help="A cluster's random, central or far rows.")
    ] = "random",
) -> None:
    """Choose a quota of rows from each cluster: by default the same number."""
    from snstream.workflows.subsets import SAMPLE, Quota, balanced_sample

    if output is None and kept is None:
        raise ValueError("name an output: -o for the rows' numbers and ids, or --kept for the rows")
    targets = job.targets(output, SAMPLE, kept)
    with on_interrupt("no sample was written"), job.cluster():
        model = job.load(model_file)
        source = job.open(data)
        seeds = None if like is None else job.open_beside(like)
        sizes = balanced_sample(model, source, Quota(n, pick, power, seeds, job.seed), targets)[1]
    print_sizes({"rows": n, **targets.names}, sizes.tolist(), model.fitted, job.as_json)
