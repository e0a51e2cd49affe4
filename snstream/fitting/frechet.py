"""The weighted Fréchet mean of all rows: the pass of geodesic k-means, with one mean."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from snstream.errors import DataError
from snstream.execution.executor import Executor
from snstream.execution.gather import Gather
from snstream.kernels.scorer import Scorer
from snstream.kernels.tiles.scratch import is_precise
from snstream.model.family import GEODESIC_KMEANS, SPHERICAL_KMEANS, Family
from snstream.model.geometry import exp_map, lengths, normalize
from snstream.model.mstep import MIN_CURVATURE, step_means
from snstream.model.parameters import Parameters
from snstream.model.statistics import Statistics

_FIXED_STEP = 0.25
"""The paper's: this many times the gradient."""
_MAX_TRIALS = 4
"""Each trial is a pass, and the next step goes on where a line search gave up."""
_FLAT_ENOUGH = 0.1
"""A line search ends once the slope along its line is down to this share."""
_NUDGE = 0.05
"""In radians. Any small move would do."""
_LOSS_ROUNDING = 1e-6
"""A loss that rises by less than this share may only show the rounding of float32 rows."""


class Visit(NamedTuple):
    """What one pass shows of the mean squared angle around a point."""

    point: np.ndarray
    statistics: Statistics

    @property
    def loss(self) -> float:
        return float(self.statistics.losses[0]) / self.statistics.weight

    @property
    def pull(self) -> np.ndarray:
        """The mean of the rows' Log maps, which is minus half the loss's gradient."""
        average = self.statistics.sums[0] / self.statistics.weight
        return average - (average @ self.point) * self.point

    def is_worse_than(self, other: Visit) -> bool:
        return self.loss > other.loss * (1 + _LOSS_ROUNDING)


def find_mean(
    executor: Executor, step: str, tol: float | None, max_iter: int
) -> tuple[Visit, bool]:
    """Descend from the normalised average, and say whether the gradient fell below `tol`."""
    if tol is None:
        tol = 1e-11 if is_precise(executor.source.dtype) else 1e-6
    here = _start(executor)
    for _ in range(max_iter):
        if 2 * lengths(here.pull) <= tol:
            break
        here = STEP_RULES[step](executor, here)
    return here, bool(2 * lengths(here.pull) <= tol)


def _start(executor: Executor) -> Visit:
    # No symmetry of the rows can single out this direction, as it could an axis.
    anywhere = normalize(np.random.default_rng(0).standard_normal(executor.source.n_columns))
    chordal = _visit(executor, anywhere, SPHERICAL_KMEANS)
    start = _visit(executor, _stepped(chordal, SPHERICAL_KMEANS))
    if start.statistics.angles[-1]:
        # A row at the antipode pulls nowhere, though any move brings it closer.
        return _visit(executor, normalize(start.point + _NUDGE * anywhere))
    return start


def _visit(executor: Executor, point: np.ndarray, family: Family = GEODESIC_KMEANS) -> Visit:
    statistics = executor.reduce(Gather(Scorer(Parameters.even(family, point[None])), "hard"))
    if statistics.weight <= 0:
        raise DataError(f"{executor.source.name}: all rows are invalid or have a weight of zero")
    return Visit(point, statistics)


def _stepped(here: Visit, family: Family) -> np.ndarray:
    return step_means(Parameters.even(family, here.point[None]), here.statistics).means[0]


def _along_pull(executor: Executor, here: Visit, factor: float) -> Visit:
    """A factor of up to 1 never raises the loss, whose curvature is at most that of a plane."""
    return _visit(executor, normalize(exp_map(here.point, factor * here.pull)))


def _slope_left(here: Visit, there: Visit) -> float:
    """The share of the slope that is left after a move: negative beyond the line's minimum."""
    direction = normalize(here.pull)
    heading = (there.point @ here.point) * direction - (there.point @ direction) * here.point
    return float(there.pull @ heading / lengths(here.pull))


def _line_search(executor: Executor, here: Visit) -> Visit:
    """Secants on the slope. Near the minimum it keeps the digits that the loss itself loses."""
    factor = 1.0
    best = _along_pull(executor, here, factor)
    for _ in range(_MAX_TRIALS):
        left = _slope_left(here, best)
        if abs(left) <= _FLAT_ENOUGH:
            break
        factor /= max(1 - left, MIN_CURVATURE)
        trial = _along_pull(executor, here, factor)
        if trial.is_worse_than(best) or abs(_slope_left(here, trial)) >= abs(left):
            break
        best = trial
    return best


def _curvature_step(executor: Executor, here: Visit) -> Visit:
    """The mixture's own step, or the safe one where that overshoots."""
    there = _visit(executor, _stepped(here, GEODESIC_KMEANS))
    if there.is_worse_than(here) or _slope_left(here, there) < -0.5:
        return _along_pull(executor, here, 1.0)
    return there


STEP_RULES: dict[str, Callable[[Executor, Visit], Visit]] = {
    "curvature": _curvature_step,
    "line-search": _line_search,
    "fixed": partial(_along_pull, factor=2 * _FIXED_STEP),
}
