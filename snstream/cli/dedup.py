"""snstream dedup"""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from snstream.cli import options as o
from snstream.cli.output import print_facts, print_json, print_table, printable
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
    append: Annotated[
        bool, o.flag("--append", "Judge only rows that --kept has not seen, and add to it.")
    ] = False,
    missing: o.Missing = None,
    threshold: Annotated[
        float | None,
        o.flag("--threshold", "The least cosine of a duplicate. Default: by the data.", "COSINE"),
    ] = None,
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
    from snstream.workflows.dedup import find_duplicates
    from snstream.workflows.judging import Asked
    from snstream.workflows.settings import Settings

    def opening() -> Source:
        source = job.open(data)
        _text_column(source, text_column)  # A wrong name is refused before the work.
        return source

    targets = job.targets(output, DUPLICATES, kept, append)
    with on_interrupt(GO_ON if output or kept else "nothing was written"), job.cluster():
        other = None if against is None else job.open_beside(against)
        asked = Asked(threshold, keep, keep_by, job.allow_foreign, append, missing)
        _, facts, sources = find_duplicates(
            opening, other, asked, Settings(**job.settings), targets
        )
    sides = [(each, _text_column(each, text_column, lenient=True)) for each in sources]
    for pair in facts["examples"]:
        both = (*sides[0], pair["row"]), (*sides[pair["kept_as"] < 0], pair["duplicate_of"])
        pair["ids"] = [_value(source, source.id_column, row) for source, _, row in both]
        pair["texts"] = [_text(_value(*side)) for side in both]
    if job.as_json:
        print_json(facts | targets.names)
    else:
        if append:  # Its log is kept week after week, and would hold texts that are later erased.
            facts["examples"] = []
        _print(facts | targets.names, against, kept if sources[1:] else None)


def _text_column(source: Source, asked: str | None, lenient: bool = False) -> str | None:
    """The texts only illustrate the summary, so it does without any that are in doubt."""
    from snstream.io.sources.choosing.texts import choose_texts

    with suppress(*([DataError] if asked is None or lenient else [])):
        return choose_texts(source, asked)
    return None


def _value(source: Source, column: str | None, row: int) -> int | str | None:
    if column is None:
        return None
    pieces = source.read_column(column, row, row + 1)
    value = next(value for piece in pieces for value in piece.to_pylist())
    return value if value is None or isinstance(value, int) else str(value)


def _text(value: object) -> str | None:
    return None if value is None else printable(str(value)[:_SHOWN_CHARACTERS])


def _print(facts: dict[str, Any], against: str | None, kept: str | None) -> None:
    """`kept` is the folder, if its earlier rows were compared."""
    written: dict[str, str] = {name: facts[name] for name in ("output", "kept") if name in facts}
    if not (n_rows := facts["rows"]):
        print_facts({"rows": "0: there is nothing new", **written})
        return
    removed, n_checked = facts["removed"].items(), facts["recall_from"]
    print_table(
        [{"threshold": t, "rows_removed": n, "share": f"{n / n_rows:.2%}"} for t, n in removed]
    )
    for pair in facts["examples"]:
        ids = ("" if each is None else f" (id {_text(each)})" for each in pair["ids"])
        heading = "cosine {cosine:.4f}: row {row:,}{}, and row {duplicate_of:,}{}".format(
            *ids, **pair
        )
        print(f"\n{heading}" if pair["kept_as"] >= 0 else f"\n{heading} of {against or kept}")
        if any(pair["texts"]):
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
    print_facts(
        {**shown, "recall" if against or not kept else "recall_among_new_rows": recall, **written}
    )
