"""snstream report"""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Option

from snstream.cli import options as o
from snstream.cli.output import print_facts
from snstream.cli.running import Run, check_new, on_interrupt

if TYPE_CHECKING:
    from snstream.io.sources.base import Source
    from snstream.io.storage.places import Place
    from snstream.workflows.model import Model


def run(
    model_file: o.ModelFile,
    data: o.Data,
    output: Annotated[
        str | None, o.flag("--output", "The page (.html), or the summaries (.json).", "OUT", "-o")
    ] = None,
    text_column: o.TextColumn = None,
    texts: o.Texts = None,
    topics: o.Topics = None,
    examples: Annotated[
        int, Option("--examples", min=1, metavar="N", help="Rows to show for each cluster.")
    ] = 5,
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
    """Show what the clusters hold, as a web page or as JSON."""
    job = Run(storage, memory, threads, scheduler, skip_invalid, quiet, recall)
    if output is None and not as_json:
        raise ValueError("name an output, such as -o report.html, or ask for --json")
    report = Report.of(job, output, text_column, texts, examples)
    with on_interrupt("no report was written"), job.cluster():
        model = job.load(model_file, topics)
        source = model.checked(job.open(data, column, bits, id_column))
        report.check([job.place(model_file)], force, source)
        summary = report.make(model, source)
    if as_json:
        sys.stdout.writelines(_json(summary))
    else:
        print_facts({"rows": source.n_rows, "clusters": len(summary), "report": report.place})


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

    def check(
        self, others: list[Place], force: bool, source: Source, texts_too: bool = False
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

    def make(self, model: Model, source: Source) -> Any:
        """Write the output, if there is one, and return the summary."""
        from snstream.io.storage.publishing import replacing
        from snstream.report.scatter import SampledRows
        from snstream.report.summary import summarize_clusters

        as_page = self.place is not None and not self.place.path.lower().endswith(".json")
        sampled = SampledRows(source) if as_page else None
        options = self.text_column, self.text_file, self.n_examples
        summary = summarize_clusters(model, source, *options, own_process=True, sampled=sampled)
        if self.place is None:
            return summary
        pieces = _json(summary)
        if as_page:
            from snstream.report.page import page_pieces

            pieces = page_pieces(model, summary, _title(source.name), sampled)
        with replacing(self.place) as file:
            for piece in pieces:  # a file's name need not be valid Unicode
                file.write(piece.encode(errors="replace"))
        return summary


def _title(name: str) -> str:
    """Reports get passed around, so they name the data without the folders above it."""
    return "/".join(name.replace(os.sep, "/").rstrip("/").split("/")[-2:]).removeprefix("./")


def _json(summary: Any) -> Iterator[str]:
    from snstream.report.summary import clusters_of, json_pieces, metadata_of

    yield from json_pieces(metadata_of(summary), clusters_of(summary))
    yield "\n"
