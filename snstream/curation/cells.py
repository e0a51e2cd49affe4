"""The cells within which rows are compared, and how far across their borders a row must look."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from snstream.errors import DataError
from snstream.execution.assign import assign_piece
from snstream.execution.executor import Executor
from snstream.execution.job import Piece
from snstream.execution.routing import margins_needed, steering_routes
from snstream.execution.sample import Sample, as_rows, nearest_scorer
from snstream.kernels.scorer import Scorer
from snstream.model.geometry import dots, lengths, normalize
from snstream.model.routes import Routes
from snstream.search.growing import grow_means
from snstream.search.sampling import distinct_rows, draw_within_budget
from snstream.search.seeding import lloyd
from snstream.topics.graph import find_neighbours

ONE_CELL_UP_TO = 16_384
MOST_VISITS = 8
_CELL_ROWS, _SAMPLED_PER_CELL, _PAIRED_ROWS = 1500, 24, 8192
_FOUND, _ROUTED = 0.96, 0.995
"""Shares of the made-up pairs that must meet. Real ones are closer, and part less often."""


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
    mean_visits: float = 1.0

    @property
    def count(self) -> int:
        return self.scorer.n_labels

    def visits(self, piece: Piece, roaming: bool) -> Visits:
        found = assign_piece(self.scorer, piece, min(MOST_VISITS if roaming else 1, self.count))
        cosines = np.cos(found.angle)
        rows, ranks = np.nonzero(cosines >= cosines[:, :1] - self.margin)  # never an invalid row
        return Visits(rows, found.label[rows, ranks], ranks == 0, found.angle[:, 0])


def find_cells(executor: Executor, n_rows: int, threshold: float) -> Cells:
    """From a sample of the executor's rows, for a search among `n_rows`."""
    rng, source = np.random.default_rng(0), executor.source
    affordable = max(executor.resources.memory // (128 * source.n_columns), 1)
    count = 1 if n_rows <= ONE_CELL_UP_TO else min(n_rows // _CELL_ROWS, affordable)
    sample = draw_within_budget(
        executor, _SAMPLED_PER_CELL * count + 2 * _PAIRED_ROWS, count, rng, True
    )
    if not len(sample):
        raise DataError(f"{source.name}: all sampled rows are invalid")
    sample = sample[distinct_rows(sample.rows)]
    # Rows lie unduly near the means that were fitted to them, so others set the margins.
    n_paired = min(_PAIRED_ROWS, len(sample) // 2)
    count, fitted = max(min(count, (len(sample) - n_paired) // 8), 1), sample[n_paired:]
    means = grow_means(fitted, count, rng)
    means = normalize(lloyd(fitted, means, 1, steering_routes(fitted, means)))
    if count == 1:
        return Cells(nearest_scorer(means))
    paired = as_rows(sample.directions(slice(n_paired), np.float32), sample.resources)
    return _calibrated(paired, means, float(np.arccos(threshold)))


def _calibrated(sample: Sample, means: np.ndarray, angle: float) -> Cells:
    """Each row gets a made-up partner, just at the threshold and toward its nearest neighbour."""
    rows = sample.rows
    toward = rows[find_neighbours(sample).rows[:, 0]] - rows
    toward -= rows * dots(toward, rows)[:, None]
    toward *= (np.tan(angle) / np.maximum(lengths(toward), 1e-12)).astype(np.float32)[:, None]
    theirs = as_rows(rows + toward, sample.resources).nearest(means)[0][:, 0]
    cosines = 1 - sample.nearest(means, min(MOST_VISITS, len(means)))[1] / 2
    margin = max(float(np.quantile(cosines[:, 0] - dots(rows, means[theirs]), _FOUND)), 0) + 1e-6
    if (routes := steering_routes(sample, means)) is not None:
        needed = margins_needed(sample, nearest_scorer(means).parameters, routes.group_of, theirs)
        routes = Routes(routes.group_of, float(np.quantile(needed, _ROUTED)))
    n_visits = np.sum(cosines >= cosines[:, :1] - margin, axis=1).mean()
    return Cells(nearest_scorer(means, routes), margin, float(n_visits))
