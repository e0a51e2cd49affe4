"""How much searching a job deserves. It follows from the job's size, never from the clock.

The work never falls when the rows grow, so that the time of a fit rises steadily with them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from snstream.execution.routing import ROUTED_FROM
from snstream.fitting.options import SAMPLE_ROWS_PER_COMPONENT, FitOptions
from snstream.io.sources.base import Source

MOST_ROUNDS = 12
"""Of unchecked moves. It bounds the cost where they keep paying."""

_ALWAYS_AFFORDABLE = 1.6e9
"""Work on the core, in nanoseconds of one processor. A small core gets a little less."""
_LEAST_CORE = 1 << 15
_FEW_ROWS = 4096  # a pass over fewer takes no less time
_PASSES_OF_A_RESTART = 400
_CORE_ROWS = 48
"""For each mean. They show where the clusters lie, and the rest of the sample refines them."""
_MOVING_ROWS = 192
"""For each mean, in a round of moves after the core. With fewer, many moves follow chance."""
_FINAL_ROWS = 1024
"""For each mean. Mini-batches over so many leave so little to a pass that it needs no step."""
_STEPPING_ROWS, _LEAST_SHAKING, _MOST_EPOCHS = 1280, 256, 2
"""Shaking and averaging together go over the first for each mean, so a smaller sample is shaken for
longer. But shaking goes over at least the second, and at most twice over the sample."""
_QUICK_ROWS, _QUICK_SHARE = 128, 0.1
"""A quick search samples so many rows for each mean, and does that share of the work."""
_UNCHECKED_PASSES = 15
"""What a search takes before any checked round, which takes ten more."""


@dataclass(frozen=True)
class Budget:
    sample_rows: int
    """Rows to draw, if memory allows."""
    core_rows: int
    """Rows of the sample on which to anneal and move."""
    core_passes: int
    restarts: int = 1
    anneals: bool = True
    usual_rows: int = 0
    """What the sample would be if a step over all rows were sure to follow."""
    shaking_rows: int = 0
    moving_rows: int = 0
    """Rows for each round of moves on the whole sample."""
    quick: bool = False
    hasty: bool = False
    """Rounds of moves end as soon as they only refine."""

    @classmethod
    def of(cls, source: Source, options: FitOptions) -> Budget:
        n_rows, count = source.n_rows, options.n_components
        least = 1 << 16 if source.sparse else 1 << 18  # a sparse row cannot be held as int8
        core_rows = min(n_rows, max(_CORE_ROWS * count, _LEAST_CORE))
        work = _ALWAYS_AFFORDABLE * (_QUICK_SHARE if options.quick else 1)
        share = (np.clip(core_rows, _FEW_ROWS, _LEAST_CORE) / _LEAST_CORE) ** 0.25
        core_passes = int(share * work / _pass_cost(source, count, core_rows))
        # With more than a few components, moves mend a poor start sooner than a restart does.
        affordable = int(work / _pass_cost(source, count, _FEW_ROWS) / _PASSES_OF_A_RESTART)
        restarts = max(min(affordable, 3, 48 // count), 1)
        # A warm row belongs to dozens of means, which leaves routing nothing to save.
        on_core = core_rows, core_passes, restarts, count < ROUTED_FROM
        if options.quick:
            size = min(n_rows, max(_QUICK_ROWS * count, least // 4))
            # On all of a large sample, a round of moves would take a third of the search.
            moving = core_rows if core_rows < size or size <= least else 0
            return cls(size, *on_core, size, 0, moving, quick=True, hasty=True)
        size = usual = min(n_rows, max(SAMPLE_ROWS_PER_COMPONENT * count, least))
        if options.may_keep_search(*source.shape):
            size = max(usual, min(n_rows, _FINAL_ROWS * count))
        if options.former is not None:  # Its rows should keep their ids, but for a clear gain.
            return cls(size, *on_core, usual, 0, usual)
        shaking = max(_STEPPING_ROWS * count - size, _LEAST_SHAKING * count, least)
        shaking = 0 if options.for_topics else min(shaking, _MOST_EPOCHS * (size - core_rows))
        moving = max(_MOVING_ROWS * count, least // 2)
        if options.for_topics and core_rows == size:
            moving = 0  # Means with so few rows each lie close enough without.
        return cls(size, *on_core, usual, shaking, moving, hasty=options.for_topics)

    @property
    def annealing_steps(self) -> int:
        return min(max(self.core_passes // 6, 4), 16) if self.anneals else 0

    @property
    def checked_rounds(self) -> int:
        """Among many means, one round checks hundreds of moves together, which tells little."""
        return min(max(self.core_passes - _UNCHECKED_PASSES, 0) // 10, 24) if self.anneals else 0


def _pass_cost(source: Source, n_components: int, n_rows: int) -> float:
    """Rough nanoseconds: for each row a fixed part, its reading and its products; and the step."""
    if source.sparse:
        row_cost = 100 + source.row_bytes * (2 + n_components / 20)
    else:
        row_cost = 100 + source.n_columns * (1.2 + n_components / 200)
    return max(n_rows, _FEW_ROWS) * row_cost + 40 * n_components * source.n_columns
