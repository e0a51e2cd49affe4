"""Adding up the sums S of a pass's segments, which may hold only the means that they touched."""

from collections import deque
from dataclasses import replace

import numpy as np

from snstream.kernels.compiling.accelerate import kernel
from snstream.kernels.sweeps.dense import add_row
from snstream.kernels.tiles.layout import (
    INVALID,
    OBJECTIVE,
    PAIRS,
    Totals,
    aligned_zeros,
    round_up,
)
from snstream.model.angles import ANGLE_BINS
from snstream.model.statistics import Statistics

_MOST_RECENT_SUMS = 1 << 20
"""In a larger model each component meets too few rows of a segment for float32 sums to pay, and
many meet none."""


class Sums:
    """Makes and adds partial statistics, whose sums have padded columns.

    Fresh pages cost more than clearing old ones, so those that were added up serve again.
    That counts most on Dask's workers, which are set to hand every large array back to the system.
    """

    def __init__(self, count: int, n_columns: int) -> None:
        self.shape = (count, round_up(n_columns))
        self.n_columns = n_columns
        self.sparse = count * self.shape[1] > _MOST_RECENT_SUMS
        # By whether they are sparse. More of those are kept, since each takes few pages.
        self._spare: dict[bool, deque[np.ndarray]] = {False: deque(maxlen=1), True: deque(maxlen=4)}
        self._spare_recent: deque[np.ndarray] = deque()

    def new_totals(self) -> Totals:
        count, width = self.shape
        n_recent = 0 if self.sparse else count
        return Totals(
            recent=aligned_zeros((n_recent, width), np.float32, _taken(self._spare_recent)),
            n_recent=np.zeros(n_recent, np.int64),
            place_of=np.full(count if self.sparse else 0, -1, np.int32),
            counts=np.zeros(count),
            losses=np.zeros(count),
            sums=self._zeros(self.sparse),
            angles=np.zeros(ANGLE_BINS),
            tally=np.zeros(5),
        )

    def partial(self, totals: Totals, n_rows: int, last: bool = False) -> Statistics:
        """What `totals` holds after `n_rows` rows, valid or not. After the `last`, it is spent."""
        sums, touched = totals.sums, None
        if self.sparse:
            placed = np.flatnonzero(totals.place_of >= 0).astype(np.int32)
            touched = np.empty_like(placed)
            touched[totals.place_of[placed]] = placed
            sums = sums[: len(touched)]
        elif totals.n_recent.any():
            np.add(sums, totals.recent, out=sums)
            totals.recent.fill(0)
        if last and not self.sparse:
            self._spare_recent.append(totals.recent)
        return Statistics(
            totals.counts,
            totals.losses,
            sums,
            totals.angles,
            objective=float(totals.tally[OBJECTIVE]),
            n_rows=n_rows - int(totals.tally[INVALID]),
            n_skipped=int(totals.tally[INVALID]),
            n_pairs=int(totals.tally[PAIRS]),
            touched=touched,
        )

    def add(self, earlier: Statistics, later: Statistics, reuse: bool) -> Statistics:
        """With `reuse`, both were made here, and the caller is done with `later`."""
        earlier = self._expanded(earlier, reuse)
        self._move(later, earlier.sums, reuse)
        return earlier.add_all_but_sums(later)

    def finish(self, total: Statistics) -> Statistics:
        """The statistics with sums of shape (K, d)."""
        total = self._expanded(total, reuse=False)
        for spare in (*self._spare.values(), self._spare_recent):
            spare.clear()
        return replace(total, sums=total.sums[:, : self.n_columns])

    def _expanded(self, partial: Statistics, reuse: bool) -> Statistics:
        if partial.touched is None:
            return partial
        self._move(partial, sums := self._zeros(sparse=False), reuse)
        return replace(partial, sums=sums, touched=None)

    def _move(self, partial: Statistics, sums: np.ndarray, reuse: bool) -> None:
        components = (
            np.arange(len(sums), dtype=np.int32) if partial.touched is None else partial.touched
        )
        part, components = (np.require(a, None, ["C", "W"]) for a in (partial.sums, components))
        _add_sums(part, components, sums, reuse)
        if reuse:
            self._spare[partial.touched is not None].append(partial.sums)

    def _zeros(self, sparse: bool) -> np.ndarray:
        """Sparse sums fill only their first rows, and pages that stay untouched take no memory."""
        return aligned_zeros(self.shape, np.float64, _taken(self._spare[sparse]))


def _taken(spare: deque[np.ndarray]) -> np.ndarray | None:
    try:
        return spare.pop()
    except IndexError:
        return None


@kernel
def _add_sums(part: np.ndarray, components: np.ndarray, sums: np.ndarray, clear: bool) -> None:
    for place in range(components.size):
        upcoming = components[min(place + 1, components.size - 1)]
        add_row(part[place], 1.0, sums[components[place]], sums[upcoming], clear)
