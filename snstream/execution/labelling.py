"""Labels streamed to a file or store, by whichever threads or workers compute them."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from snstream.execution.assign import assign_piece
from snstream.execution.executor import Executor
from snstream.execution.job import Job, Piece
from snstream.execution.plan import Span
from snstream.io.outputs.labels import Labels, LabelSpool, check_output
from snstream.io.sources.base import Source
from snstream.io.storage.places import Place
from snstream.kernels.votes import Labeller


@dataclass(frozen=True)
class Output:
    place: Place
    top: int = 1
    outlier_angle: float | None = None
    keep_rows: int = 0
    """The rows of the earlier output that the new ones follow."""
    resume_token: str | None = None
    """With one, what a killed run with the same token has written is kept."""

    def check(self, source: Source) -> None:
        check_not_input(self.place, source)
        check_output(self.place, self.top, self.outlier_angle is not None)


def check_not_input(place: Place, source: Source) -> None:
    target = place.location
    for location in filter(None, (part.location for part in source.parts)):
        if f"{location}/".startswith(f"{target}/"):
            raise ValueError(f"{place} holds the input, so it is not replaced: name another output")


class _Run(NamedTuple):
    """Labels of consecutive rows, not yet written."""

    first: int
    labels: Labels

    @property
    def stop(self) -> int:
        return self.first + len(self.labels.angle)

    def part(self, start: int, stop: int) -> _Run:
        rows = slice(start - self.first, stop - self.first)
        return _Run(start, Labels(*(column[rows].copy() for column in self.labels)))


class WriteLabels(Job[list[_Run]]):
    """Each chunk of the output is written by the task in which its rows first come together.

    A result holds only the rows at its two ends that share a chunk with its neighbours. So every
    chunk has one writer, however the source is cut.
    """

    def __init__(self, scorer: Labeller, spool: LabelSpool, top: int) -> None:
        self.scorer, self.spool, self.top = scorer, spool, top

    def begin(self) -> list[_Run]:
        return []

    def add(self, state: list[_Run], piece: Piece) -> None:
        found = assign_piece(self.scorer, piece, self.top)
        floats = found.probability.astype(np.float32), found.angle[:, 0].astype(np.float32)
        self.combine(state, [_Run(piece.first, Labels(found.label, *floats))])

    def combine(self, earlier: list[_Run], later: list[_Run]) -> list[_Run]:
        for run in later:
            if earlier and earlier[-1].stop == run.first:
                first, labels = earlier.pop()
                run = _Run(
                    first, Labels(*map(np.concatenate, zip(labels, run.labels, strict=True)))
                )
            earlier.extend(self._write_whole_chunks(run))
        return earlier

    def _write_whole_chunks(self, run: _Run) -> list[_Run]:
        size = self.spool.chunk_rows
        low = -(-run.first // size) * size
        high = run.stop if run.stop == self.spool.chunks.n_rows else run.stop // size * size
        if low >= high:
            return [run]
        for start in range(low, high, size):
            self.spool.write_chunk(start // size, run.part(start, min(start + size, high)).labels)
        return [
            run.part(*ends) for ends in ((run.first, low), (high, run.stop)) if ends[0] < ends[1]
        ]


def write_labels(executor: Executor, scorer: Labeller, output: Output) -> int:
    """Label all the executor's rows, and return how many had to be read."""
    source, token = executor.source, output.resume_token
    output.check(source)
    spool = LabelSpool.open(output.place, source.n_rows, output.top, token or "", bool(token))
    # Chunks are finished in no fixed order, so a killed run leaves gaps, not just a tail.
    rest = copy.copy(executor)
    rest.spans = list(_within_chunks(executor.spans, set(spool.chunks.missing()), spool.chunk_rows))
    with ExitStack() as on_failure:
        if not token:
            on_failure.callback(spool.discard)
        if rest.spans:
            rest.reduce(WriteLabels(scorer, spool, output.top), "labelling")
        spool.finish(source, outlier_angle=output.outlier_angle, keep_rows=output.keep_rows)
        on_failure.pop_all()
    return sum(span.n_rows for span in rest.spans)


def _within_chunks(spans: list[Span], wanted: set[int], chunk_rows: int) -> Iterator[Span]:
    """The parts of the spans that lie in the wanted chunks."""
    for span in spans:
        touched = range(span.start // chunk_rows, -(-span.stop // chunk_rows))
        for is_wanted, group in groupby(touched, wanted.__contains__):
            if is_wanted:
                indices = list(group)
                start = max(span.start, indices[0] * chunk_rows)
                stop = min(span.stop, (indices[-1] + 1) * chunk_rows)
                yield Span(start, stop, max(span.n_segments * (stop - start) // span.n_rows, 1))
