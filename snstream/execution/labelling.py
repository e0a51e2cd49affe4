"""Labels streamed to a file or store, by whichever threads or workers compute them."""

from __future__ import annotations

import copy
from collections.abc import Container, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from snstream.errors import DataError
from snstream.execution.assign import assign_piece
from snstream.execution.early_labels import EarlyLabels, LabelJob, digest_of
from snstream.execution.executor import Executor
from snstream.execution.job import Collect, Piece
from snstream.execution.plan import Span, part_edges
from snstream.io.outputs.labels.columns import Labels, Origin, Wanted
from snstream.io.outputs.labels.spool import LabelSpool, Output
from snstream.io.sources.base import Source, overlaps
from snstream.io.sources.identity import Watch
from snstream.io.storage.staging import Receipt, staging
from snstream.kernels.tiles.layout import Assignments
from snstream.kernels.votes import Labeller, TopicScorer

_OF_AN_OUTPUT = DataError, OSError


class _Waiting(NamedTuple):
    """Labels of consecutive rows within one chunk, not yet written."""

    chunk: int
    pieces: list[Labels]
    n_rows: int


class _Written(NamedTuple):
    chunks: dict[int, Receipt]
    waiting: list[_Waiting]


@dataclass(frozen=True, eq=False)
class Labelling:
    """All that is wanted of each row. A `judge` tells the outliers in place of the scorer."""

    scorer: Labeller
    wanted: Wanted
    outlier_angle: float | None
    judge: Labeller | None = None

    def of(self, piece: Piece) -> Labels:
        wanted = self.wanted
        if not (isinstance(self.scorer, TopicScorer) and (wanted.levels or wanted.map)):
            return self.given(piece, assign_piece(self.scorer, piece, wanted.top))
        votes = self.scorer.vote(piece.rows, wanted.top)
        piece.check(np.flatnonzero(votes.deciding < 0))
        labels = self.given(piece, votes.topics)
        if wanted.levels:
            labels = labels._replace(levels=self.scorer.tree.by_level[votes.deciding])
        return labels._replace(place=self.scorer.places(votes)) if wanted.map else labels

    def given(self, piece: Piece, found: Assignments) -> Labels:
        probability = found.probability.astype(np.float32)
        angle = found.angle[:, :1].astype(np.float32)
        outlier = np.empty((len(angle), 0), bool)
        if (most := self.outlier_angle) is not None:
            outlier = (self.judge.assign(piece.rows).angle if self.judge else angle) > most
        levels, place = found.label[:, :0], probability[:, :0]
        return Labels(found.label, probability, angle[:, 0], outlier, levels, place)


@dataclass(frozen=True, eq=False)
class CollectLabels(Collect[Labels]):
    labelling: Labelling

    def of(self, piece: Piece) -> Labels:
        return self.labelling.of(piece)


class WriteLabels(LabelJob[_Written]):
    """Each chunk of the output is written by the task in which its rows first come together.

    A result holds only the rows at its two ends that share a chunk with its neighbours. So every
    chunk has one writer, however the source is cut.
    """

    forgiven: tuple[type[Exception], ...] = ()
    """Errors that only leave a chunk unwritten."""

    def __init__(self, scorer: Labeller, spool: LabelSpool, judge: Labeller | None) -> None:
        output = spool.output
        super().__init__(scorer, output.wanted.top)
        self.spool = spool
        self.labelling = Labelling(scorer, output.wanted, output.outlier_angle, judge)

    def begin(self) -> _Written:
        return _Written({}, [])

    def add(self, state: _Written, piece: Piece) -> None:
        self._take(state, piece, self.labelling.of(piece))

    def take(self, state: _Written, piece: Piece, found: Assignments) -> None:
        self._take(state, piece, self.labelling.given(piece, found))

    def _take(self, state: _Written, piece: Piece, labels: Labels) -> None:
        taken = 0
        for chunk, low, high in overlaps(self.spool.edges, piece.first, piece.stop):
            rows = slice(taken, taken := taken + high - low)
            own = Labels(*(column[rows] for column in labels))
            self._hold_or_write(state, _Waiting(chunk, [own], high - low))

    def combine(self, earlier: _Written, later: _Written) -> _Written:
        earlier.chunks.update(later.chunks)
        for waiting in later.waiting:
            self._hold_or_write(earlier, waiting)
        return earlier

    def _hold_or_write(self, state: _Written, waiting: _Waiting) -> None:
        chunk, pieces, n_rows = waiting
        if state.waiting and state.waiting[-1].chunk == chunk:
            before = state.waiting.pop()
            pieces = before.pieces + pieces
            n_rows += before.n_rows
        if n_rows < self.spool.edges[chunk + 1] - self.spool.edges[chunk]:
            state.waiting.append(_Waiting(chunk, pieces, n_rows))
        else:
            labels = Labels(*map(np.concatenate, zip(*pieces, strict=True)))
            with suppress(*self.forgiven):
                state.chunks[chunk] = self.spool.write_chunk(chunk, labels)


class LabelWriter(EarlyLabels, ExitStack):
    """The stage of an output of labels. With `resume`, a rerun goes on from its finished chunks."""

    def __init__(self, output: Output, resume: bool, judge: Labeller | None = None) -> None:
        ExitStack.__init__(self)
        self.output, self.resume, self.judge = output, resume, judge

    def job(self, executor: Executor, scorer: Labeller) -> WriteLabels | None:
        """It rides on a fit, which no failure of the output may cost. They are then made again."""
        self._digest = None
        with suppress(*_OF_AN_OUTPUT):
            job = self._job(executor, scorer)
            job.forgiven = _OF_AN_OUTPUT
            return job
        return None

    def are_of(self, scorer: Labeller) -> bool:
        return super().are_of(scorer) and len(self._chunks) == self._spool.n_chunks

    def _job(self, executor: Executor, scorer: Labeller) -> WriteLabels:
        """The chunks of any earlier job are given up."""
        self.close()
        source = executor.source
        wanted = self.output.wanted
        output = replace(self.output, wanted=wanted._replace(top=min(wanted.top, scorer.n_labels)))
        self._watch = Watch(source, all_columns=bool(wanted.columns))
        identity: object = self.resume and self._watch.identity()
        if identity:
            margin = scorer.routes and (scorer.routes.margin, scorer.routes.slack)
            options = output.outlier_angle, output.keep_rows, executor.data.skip_invalid
            identity = "labels", identity, digest_of(scorer), margin, options, output.wanted
        stage = self.enter_context(staging(output.place, identity or None))
        stage.map = executor.map
        # Only the task that reads a partition of a Dask frame has its ids.
        edges = part_edges(executor.spans, joined=not (source.blocks and source.side_columns))
        self._spool = LabelSpool.open(stage, output, source, edges)
        self._chunks: dict[int, Receipt] = {}
        return WriteLabels(scorer, self._spool, self.judge)

    def keep(self, result: _Written) -> None:
        self._chunks |= result.chunks

    def label(self, executor: Executor, scorer: Labeller) -> int:
        """Label all the executor's rows, and return how many had to be read."""
        job = self._job(executor, scorer)
        spool = job.spool
        if spool.table.stage.resumed:
            found = executor.map(spool.finished_chunk, range(spool.n_chunks), 0)
            self._chunks = {index: receipt for index, receipt in enumerate(found) if receipt}
        # Chunks are finished in no fixed order, so a killed run leaves gaps, not just a tail.
        rest = copy.copy(executor)
        rest.data = replace(executor.data, weights=None)
        rest.spans = list(_outside(self._chunks, spool.edges, executor.spans))
        if rest.spans:
            self.keep(rest.reduce(job, "labelling"))
        return sum(span.n_rows for span in rest.spans)

    def publish(self, source: Source, origin: Origin) -> None:
        self._watch.check()
        self._spool.finish(source, self._chunks, origin)
        self.close()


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
