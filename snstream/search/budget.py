"""How much searching a job deserves. It follows from the job's size, never from the clock."""

from __future__ import annotations

from dataclasses import dataclass

from snstream.fitting.options import SAMPLE_ROWS_PER_COMPONENT
from snstream.io.sources.base import Source

TWO_LEVELS_FROM = 2048

_UNANNEALED_FROM = 512
"""With this many components a warm row belongs to dozens, so that annealing would cost as much as
the rest of the search. The mini-batches reach the same likelihood without it."""
_ALWAYS_AFFORDABLE = 4e9
"""Work, in nanoseconds of one core, that even the smallest job may take."""


@dataclass(frozen=True)
class Budget:
    sample_rows: int
    """Rows to draw, if memory allows."""
    core_rows: int
    """Rows of the sample on which to seed, anneal and move."""
    core_passes: int
    minibatch_rows: int
    restarts: int = 1
    anneals: bool = True

    @classmethod
    def of(cls, source: Source, n_components: int) -> Budget:
        n_rows = source.n_rows
        least = 1 << 16 if source.sparse else 1 << 18  # a sparse row cannot be held as int8
        sample_rows = min(n_rows, max(SAMPLE_ROWS_PER_COMPONENT * n_components, least))
        core_rows = min(n_rows, max(48 * n_components, 1 << 15))
        # Mini-batches move means too, so the more of them follow, the less the core needs.
        work = _ALWAYS_AFFORDABLE * max(core_rows / sample_rows, 1 / 3)
        affordable_rows = max(work / _row_cost(source, n_components), 2 * sample_rows)
        core_passes = int(affordable_rows / max(core_rows, 4096))
        # With many components a step is dear and two-level seeds are good, so fewer are taken.
        epochs = 3 if n_components < TWO_LEVELS_FROM else sample_rows / (128 * n_components)
        minibatch_rows = int(min(epochs, 3) * sample_rows) if epochs >= 1 else 0
        # With more than a few components, moves mend a poor start sooner than a restart does.
        restarts = max(min(core_passes // 250, 3, 48 // n_components), 1)
        minibatch_rows *= n_rows > core_rows
        anneals = n_components < _UNANNEALED_FROM or not minibatch_rows
        return cls(sample_rows, core_rows, core_passes, minibatch_rows, restarts, anneals)

    @property
    def annealing_steps(self) -> int:
        return min(max(self.core_passes // 6, 4), 16) if self.anneals else 0

    @property
    def move_rounds(self) -> int:
        return min(max(self.core_passes // 10, 2), 24)


def _row_cost(source: Source, n_components: int) -> float:
    if source.sparse:
        return 100 + source.row_bytes * (2 + n_components / 20)
    return 100 + source.n_columns * (1.2 + n_components / 200)
