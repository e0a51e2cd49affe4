"""Labels streamed to a file or store, by whichever threads or workers compute them."""

from __future__ import annotations

import copy
from collections.abc import Container, Iterator
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from snstream.execution.assign import assign_piece
from snstream.execution.executor import Executor
from snstream.execution.job import Job, Piece
from snstream.execution.plan import Span, part_edges
from snstream.io.outputs.labels.columns import Labels
from snstream.io.outputs.labels.spool import LabelSpool, Output
from snstream.io.sources.base import overlaps
from snstream.io.sources.identity import identity_of
from snstream.io.storage.staging import Receipt, staging
from snstream.kernels.votes import Labeller


class _Waiting(NamedTuple):
    """Labels of consecutive rows within one chunk, not yet written."""

    chunk: int
    pieces: list[Labels]
    n_rows: int


class _Written(NamedTuple):
    chunks: dict[int, Receipt]
    waiting: list[_Waiting]


class WriteLabels(Job[_Written]):
    """Each chunk of the output is written by the task in which its rows first come together.

    A result holds only the rows at its two ends that share a chunk with its neighbours. So every
    chunk has one writer, however the source is cut.
    """

    def __init__(self, scorer: Labeller, spool: LabelSpool) -> None:
        self.scorer, self.spool = scorer, spool

    def begin(self) -> _Written:
        return _Written({}, [])

    def add(self, state: _Written, piece: Piece) -> None:
        found = assign_piece(self.scorer, piece, self.spool.output.top)
        probability = found.probability.astype(np.float32)
        angle = found.angle[:, 0].astype(np.float32)
        taken = 0
        for chunk, low, high in overlaps(self.spool.edges, piece.first, piece.stop):
            rows = slice(taken, taken := taken + high - low)
            labels = Labels(found.label[rows], probability[rows], angle[rows])
            self._take(state, _Waiting(chunk, [labels], high - low))

    def combine(self, earlier: _Written, later: _Written) -> _Written:
        earlier.chunks.update(later.chunks)
        for waiting in later.waiting:
            self._take(earlier, waiting)
        return earlier

    def _take(self, state: _Written, waiting: _Waiting) -> None:
        chunk, pieces, n_rows = waiting
        if state.waiting and state.waiting[-1].chunk == chunk:
            before = state.waiting.pop()
            pieces = before.pieces + pieces
            n_rows += before.n_rows
        if n_rows < self.spool.edges[chunk + 1] - self.spool.edges[chunk]:
            state.waiting.append(_Waiting(chunk, pieces, n_rows))
        else:
            labels = Labels(*map(np.concatenate, zip(*pieces, strict=True)))
            state.chunks[chunk] = self.spool.write_chunk(chunk, labels)


def write_labels(executor: Executor, scorer: Labeller, output: Output, token: object = None) -> int:
    """Label all the executor's rows, and return how many had to be read.

    With a `token` that tells the scorer from others, a rerun goes on from the finished chunks.
    """
    source = executor.source
    edges = part_edges(executor.spans)
    known = None if token is None else identity_of(source)
    options = output.top, output.outlier_angle, output.keep_rows, executor.data.skip_invalid
    with staging(output.place, known and ("labels", known, token, options)) as stage:
        spool = LabelSpool.open(stage, output, source, edges)
        chunks = {}
        if stage.resumed:
            found = executor.map(spool.finished_chunk, range(spool.n_chunks), 0)
            chunks = {index: receipt for index, receipt in enumerate(found) if receipt}
        # Chunks are finished in no fixed order, so a killed run leaves gaps, not just a tail.
        rest = copy.copy(executor)
        rest.data = replace(executor.data, weights=None)
        rest.spans = list(_outside(chunks, spool.edges, executor.spans))
        if rest.spans:
            chunks |= rest.reduce(WriteLabels(scorer, spool), "labelling").chunks
        spool.finish(source, chunks)
    return sum(span.n_rows for span in rest.spans)


def _outside(finished: Container[int], edges: np.ndarray, spans: list[Span]) -> Iterator[Span]:
    """The parts of the spans that lie in no finished chunk."""
    for span in spans:
        chunks = overlaps(edges, span.start, span.stop)
        start = span.start
        for is_finished, group in groupby(chunks, lambda chunk: chunk[0] in finished):
            n_rows = sum(high - low for _, low, high in group)
            if not is_finished:
                yield Span(start, start + n_rows, max(span.n_segments * n_rows // span.n_rows, 1))
            start += n_rows
