"""Matching new rows with those that were kept earlier, none of which is regrouped.

The new rows are held in cells, as many at a time as fit in memory. The kept rows stream past them,
and each meets only the visitors of its own cell.
"""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from snstream.curation.cells import ONE_CELL_UP_TO, Cells, find_cells
from snstream.curation.pairs import Matches, by_cell
from snstream.execution.draw import Draw
from snstream.execution.executor import Executor
from snstream.execution.job import Job, Piece
from snstream.io.columns.keys import LOWEST
from snstream.kernels.standalone.closest_earlier import Held, closest_to_held
from snstream.kernels.standalone.greedy import EARLIER
from snstream.kernels.sweeps.packing import padded

_USUAL_VISITS = 3
"""A kept row meets all c means, and then v n / c of the n new rows. That is least at c² = v n."""
_HELD_SHARE = 0.5  # of the memory, for new rows. With less, the kept rows are read more often
_BATCH_BYTES = 24 << 20
"""Of kept rows that pass together. With fewer, the held rows are fetched from memory more often."""


def matches_with(
    earlier: Executor, new: Executor, threshold: float
) -> Iterator[tuple[int, Matches]]:
    """For each block of the new rows: its first, and the closest kept row of each that has one."""
    n_new, n_earlier, width = new.source.n_rows, earlier.source.n_rows, new.source.n_columns
    count = 1 if n_new * n_earlier <= ONE_CELL_UP_TO**2 else math.isqrt(_USUAL_VISITS * n_new)
    cells = find_cells(new, n_earlier, threshold, both_roam=False, most_cells=count)
    # A held row is there as floats, and as bytes for each visit and once more.
    row_bytes = (width + 32) * (4 + cells.mean_visits + 1)
    step = max(int(_HELD_SHARE * (new.resources.memory - new.reserved) / row_bytes), 1)
    for first in range(0, n_new, step):
        job = _Passing(cells, _drawn(new, first, min(first + step, n_new)), 1 - threshold)
        with earlier.reserving(int(row_bytes * len(job.vectors))):
            found = earlier.reduce(job, "comparing with the kept rows")
        del job
        yield first, found._replace(rows=first + found.rows, partners=EARLIER - found.partners)


def _drawn(executor: Executor, start: int, stop: int) -> np.ndarray:
    some = copy.copy(executor)
    some.spans = [span for span in executor.spans if span.start < stop and start < span.stop]
    return Draw(np.arange(start, stop), False).placed(some, np.arange(stop - start), "").rows


@dataclass
class _Batch:
    found: Matches
    waiting: list[tuple[np.ndarray, ...]]
    """The vectors, numbers and cells of each piece."""


@dataclass(eq=False)
class _Passing(Job[Matches]):
    cells: Cells
    vectors: np.ndarray
    most: float
    footprint: int = 3 * _BATCH_BYTES  # as read, joined, and sorted by cell

    @cached_property
    def _held(self) -> Held:
        """Each process makes its own."""
        visits = self.cells.visits(self.vectors)
        visitors = by_cell(visits.rows, visits.cells, range(self.cells.count))
        return Held.of(padded(self.vectors, np.float32), visitors, self.most)

    def begin(self) -> _Batch:
        return _Batch(Matches.joined([]), [])

    def add(self, state: _Batch, piece: Piece) -> None:
        if sum(each[0].nbytes for each in state.waiting) >= _BATCH_BYTES:
            state.found, state.waiting = self.end(state), []
        valid, cells = self.cells.visits(piece.rows, roaming=False)[:2]
        state.waiting.append((piece.rows[valid], piece.first + valid, cells))

    def end(self, state: _Batch) -> Matches:
        vectors, numbers, cells = map(np.concatenate, zip(*state.waiting, strict=True))
        order = np.argsort(cells, kind="stable")
        starts = cells[order].searchsorted(np.arange(self.cells.count + 1))
        vectors = vectors.take(order, axis=0)
        rows, places, gaps = closest_to_held(self._held, vectors, starts, self.most)
        found = Matches(rows, np.full(len(rows), LOWEST), numbers[order[places]], gaps)
        return self.combine(state.found, found)

    def combine(self, earlier: Matches, later: Matches) -> Matches:
        both = Matches.joined([earlier, later]).ordered()
        return both.take(both.starts()[:-1])
