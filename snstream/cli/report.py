"""snstream report"""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Annotated, NamedTuple

from typer import Option

from snstream.cli import options as o
from snstream.cli.output import print_facts, printable
from snstream.cli.running import CUTTING, READING, WORKING, Run, check_new, on_interrupt, takes

if TYPE_CHECKING:
    from snstream.io.sources.base import Source
    from snstream.io.storage.places import Place
    from snstream.report.summary import Summary
    from snstream.report.titling import Titler
    from snstream.workflows.model import Model

_LISTED = 5  # as many titles as suit one line


@takes(*READING, *WORKING, *CUTTING, "recall", "force", "as_json", "allow_foreign")
def run(
    job: Run,
    model_file: o.ModelFile,
    data: o.Data,
    output: Annotated[
        str | None, o.flag("--output", "The page (.html), or the summaries (.json).", "OUT", "-o")
    ] = None,
    text_column: o.TextColumn = None,
    texts: o.Texts = None,
    by: Annotated[
        list[str] | None,
        o.flag(
            "--by",
            "Break each cluster down by this column. It may be repeated. day:week sets the period "
            "(hour, day, week, month, quarter or year), and year:value takes numbers as values.",
            "COLUMN",
        ),
    ] = None,
    names: Annotated[
        str | None, o.flag("--names", "A CSV or JSON of topic and name, to replace titles.", "FILE")
    ] = None,
    examples: Annotated[
        int, Option("--examples", min=1, metavar="N", help="Rows to show for each cluster.")
    ] = 5,
) -> None:
    """Show what the clusters hold, as a web page or as JSON."""
    if output is None and not job.as_json:
        raise ValueError("name an output, such as -o report.html, or ask for --json")
    report = Report.of(job, output, text_column, texts, examples)
    name_file = None if names is None else job.place(names)
    with on_interrupt("no report was written"), job.cluster():
        model = job.load(model_file)
        source = model.checked(job.open(data))
        report.check([job.place(model_file), name_file], job.force, source)
        summary = report.make(model, source, by, name_file)
    if job.as_json:
        sys.stdout.writelines(_json(summary))
    else:
        facts = {
            "rows": source.n_rows,
            f"{model.fitted.noun}s": int(model.fitted.present.sum()),
            **largest_of(summary),
        }
        print_facts({**facts, "report": report.place})


def largest_of(summary: Summary) -> dict[str, list[str]]:
    """The titles of the largest clusters."""
    table = summary.table.select(["size", "title"]).sort_by([("size", "descending")])
    listed = (f"{own['title']} ({own['size']:,})" for own in table[:_LISTED].to_pylist())
    return {"largest": list(map(printable, listed))}


class Report(NamedTuple):
    place: Place | None
    text_column: str | None
    text_file: Place | None
    n_examples: int

    @classmethod
    def of(
        cls, job: Run, output: str | None, column: str | None, texts: str | None, examples: int = 5
    ) -> Report:
        place, text_file = (None if path is None else job.place(path) for path in (output, texts))
        return cls(place, column, text_file, examples)

    @property
    def titler(self) -> Titler:
        from snstream.report.titling import Titler

        return Titler(self.text_column, self.text_file, own_process=True)

    def check(
        self, others: Sequence[Place | None], force: bool, source: Source, texts_too: bool = False
    ) -> None:
        from snstream.report.texts import texts_of

        if texts_too:
            texts_of(source, self.text_column, self.text_file)
        if (place := self.place) is None:
            return
        if any(other and other.location == place.location for other in (*others, self.text_file)):
            raise ValueError(f"{place} is an input, so it is not replaced: name another output")
        if not place.path.lower().endswith((".html", ".htm", ".json")):
            raise ValueError(f"{place} must end in .html for the page, or .json for the summaries")
        check_new(place, force, source)

    def make(
        self,
        model: Model,
        source: Source,
        by: list[str] | None = None,
        name_file: Place | None = None,
    ) -> Summary:
        """Write the output, if there is one, and return the summary."""
        from snstream.io.sources.identity import Watch
        from snstream.io.storage.publishing import replacing
        from snstream.report.names import read_names
        from snstream.report.summary import summarize_clusters

        as_page = self.place is not None and not self.place.path.lower().endswith(".json")
        names = None if name_file is None else read_names(name_file, model)
        options = self.text_column, self.text_file, self.n_examples, by, names
        watch = Watch(source, all_columns=True)
        summary = summarize_clusters(model, source, *options, own_process=True, for_page=as_page)
        watch.check()
        if self.place is None:
            return summary
        pieces = _json(summary)
        if as_page:
            from snstream.report.page import page_pieces

            pieces = page_pieces(model, summary, _title(source.name))
        with replacing(self.place) as file:
            for piece in pieces:  # a file's name need not be valid Unicode
                file.write(piece.encode(errors="replace"))
        return summary


def _title(name: str) -> str:
    """Reports get passed around, so they name the data without the folders above it."""
    return "/".join(name.replace(os.sep, "/").rstrip("/").split("/")[-2:]).removeprefix("./")


def _json(summary: Summary) -> Iterator[str]:
    from snstream.report.summary import summary_json

    yield from summary_json(summary)
    yield "\n"
