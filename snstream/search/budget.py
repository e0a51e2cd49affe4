"""How much searching a job deserves. It follows from the job's size, never from the clock."""

from __future__ import annotations

from dataclasses import dataclass

from snstream.execution.routing import ROUTED_FROM
from snstream.fitting.options import SAMPLE_ROWS_PER_COMPONENT
from snstream.io.sources.base import Source

_ALWAYS_AFFORDABLE = 4e9
"""Work, in nanoseconds of one core, that even the smallest job may take."""
_CHECKED_FROM = 24
"""With fewer passes to spare, moves are made on their promise alone."""


@dataclass(frozen=True)
class Budget:
    sample_rows: int
    """Rows to draw, if memory allows."""
    core_rows: int
    """Rows of the sample on which to seed, anneal and move."""
    core_passes: int
    restarts: int = 1
    anneals: bool = True

    @classmethod
    def of(cls, source: Source, n_components: int) -> Budget:
        n_rows = source.n_rows
        least = 1 << 16 if source.sparse else 1 << 18  # a sparse row cannot be held as int8
        sample_rows = min(n_rows, max(SAMPLE_ROWS_PER_COMPONENT * n_components, least))
        # A safe guess: 48 rows a mean show where clusters lie, and mini-batches refine them.
        core_rows = min(n_rows, max(48 * n_components, 1 << 15))
        # The more rows follow the core, the less it needs.
        work = _ALWAYS_AFFORDABLE * max(core_rows / sample_rows, 1 / 3)
        core_passes = int(work / _row_cost(source, n_components) / max(core_rows, 4096))
        # With more than a few components, moves mend a poor start sooner than a restart does.
        restarts = max(min(core_passes // 250, 3, 48 // n_components), 1)
        # A warm row belongs to dozens of means, which leaves routing nothing to save.
        return cls(sample_rows, core_rows, core_passes, restarts, n_components < ROUTED_FROM)

    @property
    def annealing_steps(self) -> int:
        """A sixth of the passes. Like the bounds here and below, that is a safe guess."""
        return min(max(self.core_passes // 6, 4), 16) if self.anneals else 0

    @property
    def checked_rounds(self) -> int:
        return min(self.core_passes // 10, 24) if self.core_passes >= _CHECKED_FROM else 0


def _row_cost(source: Source, n_components: int) -> float:
    """Rough nanoseconds for a row in a pass: a fixed part, reading it, and its products."""
    if source.sparse:
        return 100 + source.row_bytes * (2 + n_components / 20)
    return 100 + source.n_columns * (1.2 + n_components / 200)
