"""The cells within which rows are compared, and how far across their borders a row must look."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from snstream.errors import DataError
from snstream.execution.assign import assign_piece
from snstream.execution.executor import Executor
from snstream.execution.job import Piece
from snstream.execution.margins import margin_for, routes_reaching
from snstream.execution.routing import steering_routes
from snstream.execution.sample import Sample, as_rows, nearest_scorer
from snstream.kernels.scorer import Scorer
from snstream.model.geometry import dots, lengths, normalize
from snstream.search.growing import grow_means
from snstream.search.sampling import MIN_ROWS_PER_COMPONENT, distinct_rows, draw_within_budget
from snstream.search.seeding import lloyd

ONE_CELL_UP_TO = 16_384  # a safe guess at where comparing all pairs is as quick as finding cells
MOST_VISITS = 8  # each visit is one more copy of the row to regroup
_CELL_ROWS = 750  # smaller cells mean fewer comparisons, but more means and more visits
# Safe guesses: enough rows to place a cell's mean, and to leave 40 misses at the highest share.
_SAMPLED_PER_CELL, _PAIRED_ROWS = 24, 8192
_FOUND, _FOUND_WITH_CARE, _ROUTED, _DEEP_ENOUGH = 0.96, 0.99, 0.995, 0.995
"""Shares of the made-up pairs that must meet. Real ones are closer, and part less often."""
_CARE_UP_TO = 250_000
"""Further visits cost little up to this many rows, and wherever only one set's rows roam."""


class Visits(NamedTuple):
    rows: np.ndarray
    """Places in the piece. A row's first visit is to its own cell."""
    cells: np.ndarray
    at_home: np.ndarray
    angles: np.ndarray
    """For each row of the piece: to the mean of its own cell."""


@dataclass(frozen=True, eq=False)
class Cells:
    scorer: Scorer
    margin: float = 0.0
    """A row visits the cells whose cosine lies within this of its own cell's."""
    most_visits: int = 1
    mean_visits: float = 1.0

    @property
    def count(self) -> int:
        return self.scorer.n_labels

    def visits(self, piece: Piece, roaming: bool) -> Visits:
        found = assign_piece(self.scorer, piece, self.most_visits if roaming else 1)
        cosines = np.cos(found.angle)
        rows, ranks = np.nonzero(cosines >= cosines[:, :1] - self.margin)  # never an invalid row
        return Visits(rows, found.label[rows, ranks], ranks == 0, found.angle[:, 0])


def find_cells(executor: Executor, n_rows: int, threshold: float, both_roam: bool = True) -> Cells:
    """From a sample of the executor's rows, for a search among `n_rows`.

    Where both rows of a pair visit other cells, each need come only half of the way.
    """
    rng = np.random.default_rng(0)
    affordable = max(executor.resources.memory // (128 * executor.source.n_columns), 1)
    count = 1 if n_rows <= ONE_CELL_UP_TO else min(n_rows // _CELL_ROWS, affordable)
    sample = draw_within_budget(
        executor, _SAMPLED_PER_CELL * count + 2 * _PAIRED_ROWS, count, rng, True
    )
    if not len(sample):
        raise DataError(f"{executor.source.name}: all sampled rows are invalid")
    sample = sample[distinct_rows(sample.rows)]
    # Rows lie unduly near the means that were fitted to them, so others set the margins.
    n_paired = min(_PAIRED_ROWS, len(sample) // 2)
    fitted = sample[n_paired:]
    count = max(min(count, len(fitted) // MIN_ROWS_PER_COMPONENT), 1)
    means = grow_means(fitted, count, rng)
    means = normalize(lloyd(fitted, means, 1, steering_routes(fitted, means)))
    if count == 1:
        return Cells(nearest_scorer(means))
    paired = as_rows(sample.directions(slice(n_paired), np.float32), sample.resources)
    share = _FOUND if both_roam and n_rows > _CARE_UP_TO else _FOUND_WITH_CARE
    return _calibrated(paired, means, float(np.arccos(threshold)), both_roam, share)


def _calibrated(
    sample: Sample, means: np.ndarray, angle: float, both_roam: bool, share: float
) -> Cells:
    """Cells in which that share of the sample's rows would meet a made-up partner."""
    depth = min(MOST_VISITS, len(means))
    own, lags = _cells_by_lag(sample, means, depth)
    theirs, their_lags = _cells_by_lag(_partners(sample, angle), means, depth if both_roam else 1)
    # (rows, own ranks, their ranks): the margin at which the two meet in that cell.
    needed = np.maximum(lags[:, :, None], their_lags[:, None, :])
    needed[own[:, :, None] != theirs[:, None, :]] = np.inf
    least = np.minimum(needed.min(axis=(1, 2)), lags.max())
    margin = margin_for(least, (1 - share) * len(least)) + 1e-6  # and a little for rounding

    def n_meeting(depth: int) -> int:
        return int(np.sum(needed[:, :depth, :depth].min(axis=(1, 2)) <= margin))

    depth = next(d for d in range(1, depth + 1) if n_meeting(d) >= _DEEP_ENOUGH * n_meeting(depth))
    if (routes := steering_routes(sample, means)) is not None:
        meeting = own[np.arange(len(own)), needed.min(axis=2).argmin(axis=1)]
        routes = routes_reaching(sample, means, routes.group_of, meeting, _ROUTED)
    n_visits = float(np.sum(lags[:, :depth] <= margin, axis=1).mean())
    return Cells(nearest_scorer(means, routes), margin, depth, n_visits)


def _partners(sample: Sample, angle: float) -> Sample:
    """One for each row: just at the threshold, and toward its nearest neighbour."""
    rows = sample.rows
    toward = rows[sample.nearest(rows, 2)[0][:, 1]] - rows
    toward -= rows * dots(toward, rows)[:, None]
    toward *= (np.tan(angle) / np.maximum(lengths(toward), 1e-12)).astype(np.float32)[:, None]
    return as_rows(rows + toward, sample.resources)


def _cells_by_lag(sample: Sample, means: np.ndarray, top: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's nearest cells, and how far their cosines lag behind the first."""
    cells, chords = sample.nearest(means, top)
    return cells, (chords - chords[:, :1]) / 2
