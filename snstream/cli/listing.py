"""snstream list"""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Annotated

from snstream.cli import options as o
from snstream.cli.output import print_facts, print_json, print_table
from snstream.cli.running import CUTTING, Run, check_new, takes

if TYPE_CHECKING:
    import pyarrow as pa

    from snstream.io.storage.places import Place


@takes(*CUTTING, "storage", "force", "as_json")
def run(
    job: Run,
    model_file: o.ModelFile,
    changes: Annotated[bool, o.flag("--changes", "List what the updates did instead.")] = False,
    output: Annotated[
        str | None, o.flag("--output", "Write all levels to .parquet, .csv or .json.", "OUT", "-o")
    ] = None,
) -> None:
    """List a model's topics or clusters, with their titles and sizes. It reads no data."""
    import pyarrow.compute as pc

    from snstream.model.titles import levels_of
    from snstream.workflows.catalogue import changes_of, clusters_of

    fitted = job.load(model_file).fitted
    table = changes_of(fitted) if changes else clusters_of(fitted)
    in_use = table.filter(pc.field("level") == levels_of(fitted)[fitted.n_clusters])
    table = table if job.topics is None and job.level is None else in_use
    if output is not None:
        check_new(place := job.place(output), job.force)
        _write(table, place)
    if job.as_json:
        print_json(table.to_pylist())
    elif output is not None:
        what = "changes" if changes else f"{fitted.noun}s"
        what += " of all levels" * (len(table) > len(in_use))
        print_facts({what: len(table), "output": place})
    elif not len(in_use):
        print("no update has changed anything")
    else:
        shown = in_use if changes else in_use.sort_by([("size", "descending")])
        filled = [name for name in shown.schema.names if shown[name].null_count < len(shown)]
        print_table(shown.select(filled).to_pylist())


def _write(table: pa.Table, place: Place) -> None:
    import pyarrow.parquet as pq

    from snstream.io.outputs.labels.single_files import write_csv
    from snstream.io.storage.publishing import replacing

    if (suffix := place.path.lower().rpartition(".")[2]) not in ("parquet", "csv", "json"):
        raise ValueError(f"{place} must end in .parquet, .csv or .json")
    with replacing(place) as file:
        if suffix == "parquet":
            pq.write_table(table, file)
        elif suffix == "csv":
            write_csv(file, table.schema.names, [table])
        else:
            file.write(json.dumps(table.to_pylist(), indent=2, ensure_ascii=False).encode())
