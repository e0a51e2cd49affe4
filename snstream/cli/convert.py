"""snstream convert"""

from typing import Annotated

from typer import Argument

from snstream.cli import options as o
from snstream.cli.output import print_facts
from snstream.cli.running import READING, Run, on_interrupt, takes


@takes(*READING, "force", "quiet")
def run(
    job: Run,
    data: o.Data,
    output: Annotated[str, Argument(metavar="OUT.zarr", help="The store to write.")],
    dtype: Annotated[
        str | None,
        o.flag("--dtype", "float16, float32, float64 or int8. Default: as it is.", "TYPE"),
    ] = None,
    append: Annotated[bool, o.flag("--append", "Add the rows to the end of the store.")] = False,
) -> None:
    """Write the Zarr layout that reads fastest, with the columns beside the vectors.

    It is a Zarr v3 group of `embeddings`, `id` and the other columns. Numbers become float64 where
    that is exact, and all else text: lists as JSON, and bytes as base64.

    For a float type, a row that would overflow or underflow is first scaled by a power of two,
    which keeps its direction. For int8, rows are scaled so that their largest value is ±127,
    unless they fit as they are; a row with NaN or infinity becomes zeros, which is invalid too.

    --append needs the same width, ids and texts, and creates a store that is absent. --force
    replaces only a store that this command wrote.
    """
    from snstream.execution.progress import showing
    from snstream.io.outputs.convert import convert
    from snstream.io.outputs.guarding import check_not_input
    from snstream.io.storage.marks import read_mark

    place = job.place(output)
    if not (job.force or append) and place.exists() and read_mark(place):
        raise ValueError(
            f"{place} exists already; use --append to add to it, --force to replace it"
        )
    with on_interrupt("the store is as it was"):
        source = job.open(data)
        check_not_input(place, source)
        with showing("converting", source.n_rows, not job.quiet) as advance:
            total = convert(source, place, dtype, append, advance)
    print_facts({"rows written": source.n_rows, "rows in all": total, "store": place})
