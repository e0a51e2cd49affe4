"""snstream dedup"""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from snstream.cli import options as o
from snstream.cli.output import print_facts, print_json, print_table
from snstream.cli.running import GO_ON, Run, check_free, on_interrupt

if TYPE_CHECKING:
    from snstream.io.sources.base import Source

_SHOWN_CHARACTERS = 100


def run(
    data: o.Data,
    output: Annotated[str, o.flag("--output", "The marks: .parquet, or a folder.", "OUT", "-o")],
    threshold: Annotated[
        float, Option("--threshold", metavar="COSINE", help="The least cosine of a duplicate.")
    ] = 0.95,
    against: Annotated[
        str | None, o.flag("--against", "Seek partners only in this other set.", "OTHER")
    ] = None,
    keep: Annotated[
        str, Option("--keep", metavar="WHICH", help="Which stays unmarked: first, central or far.")
    ] = "first",
    text_column: o.TextColumn = None,
    column: o.Column = None,
    bits: o.Bits = False,
    id_column: o.IdColumn = None,
    skip_invalid: o.SkipInvalid = False,
    memory: o.Memory = None,
    threads: o.Threads = None,
    scheduler: o.Scheduler = None,
    storage: o.Storage = None,
    force: o.Force = False,
    as_json: o.Json = False,
    quiet: o.Quiet = False,
) -> None:
    """Mark near-duplicate rows, within a set or against another."""
    from snstream.curation.verdicts import DUPLICATES
    from snstream.io.outputs.row_tables import check_parquet
    from snstream.report.texts import text_column_of
    from snstream.workflows.dedup import find_duplicates
    from snstream.workflows.settings import Settings

    job = Run(storage, memory, threads, scheduler, skip_invalid, quiet)
    place = job.place(output)
    check_free(place, check_parquet(place, DUPLICATES), force)
    with on_interrupt(GO_ON), job.cluster():
        source = job.open(data, column, bits, id_column)
        other = None if against is None else job.open([against], column, bits)
        sides = [(each, text_column_of(each, text_column)) for each in (source, other or source)]
        facts = find_duplicates(source, other, threshold, keep, Settings(**job.settings), place)[1]
    for pair in facts["examples"]:
        rows = pair["row"], pair["duplicate_of"]
        pair["texts"] = [_text(*side, row) for side, row in zip(sides, rows, strict=True)]
    (print_json if as_json else _print)({**facts, "output": str(place)})


def _text(source: Source, column: str | None, row: int) -> str | None:
    if column is None:
        return None
    pieces = source.read_column(column, row, row + 1)
    text = str(next(value for piece in pieces for value in piece.to_pylist()) or "")
    return "".join(c if c.isprintable() else " " for c in text[:_SHOWN_CHARACTERS])


def _print(facts: dict[str, Any]) -> None:
    removed = facts["removed"].items()
    n_rows, n_checked = facts["rows"], facts["recall_from"]
    print_table(
        [{"threshold": t, "rows_removed": n, "share": f"{n / n_rows:.2%}"} for t, n in removed]
    )
    for pair in (pair for pair in facts["examples"] if any(pair["texts"])):
        print("\ncosine {cosine:.4f}: rows {row:,} and {duplicate_of:,}".format(**pair))
        print("\n".join(f"  {text or ''}" for text in pair["texts"]))
    recall = "100%: all pairs were compared"
    if n_checked is not None:
        recall = "unknown: no sampled row has a duplicate"
    if n_checked:
        recall = f"{facts['recall']:.1%}, of {n_checked:,} sampled duplicates"
    print()
    skipped = {"skipped": f"{facts['skipped']:,} invalid, and unmarked"} if facts["skipped"] else {}
    print_facts({"rows": n_rows, **skipped, "recall": recall, "output": facts["output"]})
