"""The cells within which rows are compared, and how far across their borders a row must look.

Up to 1.5 million rows, the driver finds small cells for all of them. Beyond, it finds only as
many as it takes for each to fit in a task, which cuts its cell into small *inner* ones. A row then
crosses the borders of both, so it makes more visits; but those to inner cells need no files.

The margin within which a row visits other cells is set on made-up pairs just at the threshold.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from snstream.errors import DataError
from snstream.execution.executor import Executor
from snstream.execution.margins import margin_for, routes_reaching
from snstream.execution.routing import steering_routes
from snstream.execution.sample import Sample, as_rows, nearest_scorer
from snstream.execution.shuffle import ONE_THREAD, file_bytes_for
from snstream.io.sources.base import Source
from snstream.kernels.scorer import Scorer
from snstream.kernels.standalone.unit import unit_rows
from snstream.model.geometry import dots, lengths, normalize
from snstream.search.growing import grow_means
from snstream.search.sampling import MIN_ROWS_PER_COMPONENT, distinct_rows, draw_within_budget
from snstream.search.seeding import lloyd

ONE_CELL_UP_TO = 16_384  # for so few rows, comparing all pairs is as quick as finding cells
MOST_VISITS = 8  # each visit is one more copy of the row to regroup
_CELL_ROWS = 750  # smaller cells mean fewer comparisons, but more means and more visits
_MOST_SMALL_CELLS = 2048
"""At 1,333 both ways took the same time, and at 13,333 inner cells were quicker."""
BYTES_BESIDE_VECTOR = 21  # the other columns of `Entries`
_CELLS_PER_FILE = 8
"""With its visitors, a cell of several times the mean size then fits in a bucket."""
_INNER_ROWS = 1000  # with half or twice as many, the long set took 18% and 7% longer
_LEAST_INNER_CELLS = 6  # rows visit so many of fewer cells that they save little
_INNER_STEPS = 4  # of k-means; rougher cells only cost more comparisons
# Enough rows to place a cell's mean, and to leave 40 misses at the highest share.
_SAMPLED_PER_CELL, _PAIRED_ROWS = 24, 8192
_PAIRED_VALUES = 768 * _PAIRED_ROWS  # Wider rows are fewer, as they are held several times.
_INNER_PAIRED_ROWS = 512  # the chance errors of the many inner margins even out
_FOUND, _FOUND_WITH_CARE, _ROUTED, _DEEP_ENOUGH = 0.97, 0.99, 0.995, 0.995
"""Shares of the made-up pairs that must meet. Real ones are closer, and part less often."""
_FOUND_IN_HALF = 0.98
"""Where a pair must meet twice: in a cell, and then in an inner one."""
_CARE_UP_TO = 250_000
"""Further visits cost little up to this many rows, and wherever only one set's rows roam."""


class Visits(NamedTuple):
    rows: np.ndarray
    """Places among the rows. A row's first visit is to its own cell."""
    cells: np.ndarray
    at_home: np.ndarray
    angles: np.ndarray
    """For each row: to the mean of its own cell, or NaN if it is invalid."""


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

    def visits(self, vectors: np.ndarray, roaming: bool = True) -> Visits:
        found = self.scorer.within(vectors, 2 * self.margin * roaming, self.most_visits)
        cosines = np.cos(found.angle[:, : self.most_visits if roaming else 1])
        rows, ranks = np.nonzero(cosines >= cosines[:, :1] - self.margin)  # never an invalid row
        return Visits(rows, found.label[rows, ranks], ranks == 0, found.angle[:, 0])


def find_cells(
    executor: Executor,
    n_rows: int,
    threshold: float,
    both_roam: bool = True,
    most_cells: int | None = None,
) -> Cells:
    """From a sample of the executor's rows, for a search among `n_rows`.

    Where both rows of a pair visit other cells, each need come only half of the way.
    """
    rng = np.random.default_rng(0)
    affordable = max(executor.resources.memory // (128 * executor.source.n_columns), 1)
    count = min(most_cells or _cell_count(executor.source, n_rows), affordable)
    n_paired = min(
        _PAIRED_ROWS, max(_PAIRED_VALUES // executor.source.n_columns, _INNER_PAIRED_ROWS)
    )
    sample = draw_within_budget(
        executor, _SAMPLED_PER_CELL * count + 2 * n_paired, count, rng, True
    )
    if not len(sample):
        raise DataError(f"{executor.source.name}: all sampled rows are invalid")
    if len(distinct := distinct_rows(sample.rows)) < len(sample):
        sample = sample[distinct]
    # Rows lie unduly near the means that were fitted to them, so others set the margins.
    n_paired = min(n_paired, len(sample) // 2)
    fitted = sample[n_paired:]
    count = max(min(count, len(fitted) // MIN_ROWS_PER_COMPONENT), 1)
    means = grow_means(fitted, count, rng)
    means = normalize(lloyd(fitted, means, 1, steering_routes(fitted, means)))
    if count == 1:
        return Cells(nearest_scorer(means))
    paired = as_rows(sample.directions(slice(n_paired), np.float32), sample.resources)
    share = _FOUND_WITH_CARE
    if both_roam and n_rows > _CARE_UP_TO:
        share = _FOUND_IN_HALF if n_rows > 2 * _INNER_ROWS * count else _FOUND
    return _calibrated(paired, means, float(np.arccos(threshold)), both_roam, share)


def spilled_dtype(*dtypes: np.dtype) -> np.dtype:
    """The rows' own type, unless unit rows in float32 are narrower."""
    common = np.result_type(*dtypes).newbyteorder("=")
    return common if common.itemsize < 4 else np.dtype(np.float32)


def entry_bytes(n_columns: int, dtype: np.dtype) -> int:
    """What a visit takes in the files."""
    return n_columns * dtype.itemsize + BYTES_BESIDE_VECTOR


def _cell_count(source: Source, n_rows: int) -> int:
    if n_rows <= ONE_CELL_UP_TO:
        return 1
    if (small := n_rows // _CELL_ROWS) <= _MOST_SMALL_CELLS:
        return small
    n_bytes = n_rows * entry_bytes(source.n_columns, spilled_dtype(source.dtype))
    return min(small, math.ceil(_CELLS_PER_FILE * n_bytes / file_bytes_for(n_bytes)))


def inner_cells(
    vectors_at: Callable[[np.ndarray], np.ndarray],
    places: np.ndarray,
    n_rows: int,
    threshold: float,
) -> Cells | None:
    """For a search among `n_rows` that lie like those at the `places`, if cells would pay."""
    if (count := n_rows // _INNER_ROWS) < _LEAST_INNER_CELLS:
        return None
    rng = np.random.default_rng(0)
    size = min(_INNER_PAIRED_ROWS + 2 * _SAMPLED_PER_CELL * count, len(places))
    rows = unit_rows(vectors_at(rng.choice(places, size, replace=False)))[0]
    sample = as_rows(rows[distinct_rows(rows)], ONE_THREAD)
    fitted = sample[_INNER_PAIRED_ROWS:]
    if len(fitted) < count:
        return None
    # Seeds that lie as the rows do give cells of even size, which matters more than their fit.
    means = normalize(lloyd(fitted, fitted.rows[:count], _INNER_STEPS))
    paired = sample[:_INNER_PAIRED_ROWS]
    return _calibrated(paired, means, float(np.arccos(threshold)), True, _FOUND_IN_HALF)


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
