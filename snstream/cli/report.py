"""snstream report"""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from snstream.cli import options as o
from snstream.cli.output import print_facts
from snstream.cli.running import Run, check_new, on_interrupt

if TYPE_CHECKING:
    from snstream.io.storage.places import Place
    from snstream.workflows.model import Model


def run(
    model_file: o.ModelFile,
    data: o.Data,
    output: Annotated[
        str | None, o.flag("--output", "The page (.html), or the summaries (.json).", "OUT", "-o")
    ] = None,
    text_column: Annotated[
        str | None, o.flag("--text-column", "The column of texts, if it is not evident.", "NAME")
    ] = None,
    texts: Annotated[
        str | None, o.flag("--texts", "A file with a line of text for each row.", "FILE")
    ] = None,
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
    from snstream.report.summary import summarize_clusters

    job = Run(storage, memory, threads, scheduler, skip_invalid, quiet, recall)
    if output is None and not as_json:
        raise ValueError("name an output, such as -o report.html, or ask for --json")
    place, text_file = (None if path is None else job.place(path) for path in (output, texts))
    if place is not None:
        _check_output(place, [job.place(model_file), text_file])
    with on_interrupt("no report was written"), job.cluster():
        model = job.load(model_file)
        source = model.checked(job.open(data, column, bits, id_column))
        if place is not None:
            check_new(place, force, source)
        summary = summarize_clusters(
            model, source, text_column, text_file, examples, own_process=True
        )
        if place is not None:
            _write(place, model, summary, _title(source.name))
    if as_json:
        sys.stdout.writelines(_json(summary))
    else:
        print_facts({"rows": source.n_rows, "clusters": len(summary), "report": place})


def _check_output(place: Place, inputs: list[Place | None]) -> None:
    if any(other is not None and other.location == place.location for other in inputs):
        raise ValueError(f"{place} is an input, so it is not replaced: name another output")
    if not place.path.lower().endswith((".html", ".htm", ".json")):
        raise ValueError(f"{place} must end in .html for the page, or .json for the summaries")


def _title(name: str) -> str:
    """Reports get passed around, so they name the data without the folders above it."""
    return "/".join(name.replace(os.sep, "/").rstrip("/").split("/")[-2:]).removeprefix("./")


def _json(summary: Any) -> Iterator[str]:
    from snstream.report.summary import clusters_of, json_pieces, metadata_of

    yield from json_pieces(metadata_of(summary), clusters_of(summary))
    yield "\n"


def _write(place: Place, model: Model, summary: Any, title: str) -> None:
    from snstream.io.storage.places import replacing
    from snstream.report.page import page_pieces

    as_json = place.path.lower().endswith(".json")
    with replacing(place) as file:
        for piece in _json(summary) if as_json else page_pieces(model, summary, title):
            file.write(piece.encode(errors="replace"))  # a file's name need not be valid Unicode
