"""snstream dedup"""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from snstream.cli import options as o
from snstream.cli.output import print_facts, print_json, print_table
from snstream.cli.running import GO_ON, READING, WORKING, Run, on_interrupt, takes
from snstream.errors import DataError

if TYPE_CHECKING:
    from snstream.io.sources.base import Source

_SHOWN_CHARACTERS = 100


@takes(*READING, *WORKING, "force", "as_json", "allow_foreign")
def run(
    job: Run,
    data: o.Data,
    output: Annotated[
        str | None, o.flag("--output", "The marks: .parquet, or a folder.", "OUT", "-o")
    ] = None,
    kept: o.Kept = None,
    threshold: Annotated[
        float, Option("--threshold", metavar="COSINE", help="The least cosine of a duplicate.")
    ] = 0.95,
    against: Annotated[
        str | None, o.flag("--against", "Seek partners only in this other set.", "OTHER")
    ] = None,
    keep: Annotated[
        str, Option("--keep", metavar="WHICH", help="Which stays: first, central or far.")
    ] = "first",
    keep_by: Annotated[
        str | None, o.flag("--keep-by", "The row that is highest in this column stays.", "COLUMN")
    ] = None,
    text_column: o.TextColumn = None,
) -> None:
    """Mark or remove near-duplicate rows, within a set or against another.

    A row goes only if a row that stays, and ranks no lower, lies within the threshold. Without -o
    or --kept nothing is written, and the summary helps to choose a threshold.
    """
    from snstream.curation.verdicts import DUPLICATES
    from snstream.workflows.dedup import Asked, find_duplicates
    from snstream.workflows.settings import Settings

    targets = job.targets(output, DUPLICATES, kept)
    with on_interrupt(GO_ON if output or kept else "nothing was written"), job.cluster():
        source = job.open(data)
        other = None if against is None else job.open_beside(against)
        sides = [(each, _text_column(each, text_column)) for each in (source, other or source)]
        asked = Asked(threshold, keep, keep_by, job.allow_foreign)
        facts = find_duplicates(source, other, asked, Settings(**job.settings), targets)[1]
    for pair in facts["examples"]:
        rows = pair["row"], pair["duplicate_of"]
        pair["texts"] = [_text(*side, row) for side, row in zip(sides, rows, strict=True)]
    if job.as_json:
        print_json(facts | targets.names)
    else:
        _print(facts | targets.names, against)


def _text_column(source: Source, asked: str | None) -> str | None:
    """The texts only illustrate the summary, so it does without any that are in doubt."""
    from snstream.io.sources.choosing.texts import choose_texts

    with suppress(*([DataError] if asked is None else [])):
        return choose_texts(source, asked)
    return None


def _text(source: Source, column: str | None, row: int) -> str | None:
    if column is None:
        return None
    pieces = source.read_column(column, row, row + 1)
    text = str(next(value for piece in pieces for value in piece.to_pylist()) or "")
    return "".join(c if c.isprintable() else " " for c in text[:_SHOWN_CHARACTERS])


def _print(facts: dict[str, Any], against: str | None) -> None:
    removed = facts["removed"].items()
    n_rows, n_checked = facts["rows"], facts["recall_from"]
    print_table(
        [{"threshold": t, "rows_removed": n, "share": f"{n / n_rows:.2%}"} for t, n in removed]
    )
    for pair in (pair for pair in facts["examples"] if any(pair["texts"])):
        heading = "cosine {cosine:.4f}: row {row:,}, and row {duplicate_of:,}".format(**pair)
        print(f"\n{heading}" if against is None else f"\n{heading} of {against}")
        print("\n".join(f"  {text or ''}" for text in pair["texts"]))
    recall = "100%: all pairs were compared"
    if n_checked is not None:
        recall = "unknown: no sampled row has a duplicate"
    if n_checked:
        recall = f"{facts['recall']:.1%}, of {n_checked:,} sampled duplicates"
    print()
    threshold = str(facts["threshold"])
    shown = {"rows": n_rows, "rows_that_stay": n_rows - facts["removed"][threshold]}
    shown["threshold"] = f"{threshold}; a higher --threshold removes fewer"
    if against is not None:
        shown["compared_with"] = f"{against} alone, so duplicates among these rows stay"
    if facts["doubtful"]:
        shown["in_doubt"] = f"{facts['doubtful']:,} of them, which have very many matches"
    if facts["skipped"]:
        shown["skipped"] = f"{facts['skipped']:,} invalid, which stay"
    if facts["unrelated"] is not None:
        shown["two_random_rows"] = f"a cosine of about {facts['unrelated']:.2f}"
    written: dict[str, str] = {name: facts[name] for name in ("output", "kept") if name in facts}
    print_facts({**shown, "recall": recall, **written})
