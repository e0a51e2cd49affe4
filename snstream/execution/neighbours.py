"""The nearest neighbours of points in memory, among themselves."""

from typing import NamedTuple

import numpy as np

from snstream.execution.margins import routes_reaching
from snstream.execution.routing import group_means
from snstream.execution.sample import Sample

_ROUTED_FROM = 6000  # fewer points are quick to search exactly
_CHECKED_ROWS = 256  # they have some dozens of misses to count
_RECALL = 0.98  # a missed neighbour gives way to the next, which serves nearly as well


class Neighbours(NamedTuple):
    """Both are (n, k), nearest first, and without the row itself."""

    rows: np.ndarray
    chords: np.ndarray
    """Squared."""


def find_neighbours(points: Sample, count: int) -> Neighbours:
    """The dense points serve as means too."""
    top = min(count + 1, len(points))
    routes = None
    if len(points) >= _ROUTED_FROM:
        few = points[np.linspace(0, len(points) - 1, _CHECKED_ROWS).astype(int)]
        wanted = few.nearest(points.rows, top)[0]
        routes = routes_reaching(few, points.rows, group_means(points, None, 2), wanted, _RECALL)
    rows, chords = points.nearest(points.rows, top, routes)
    # A copy of a point can come before the point itself.
    rows = np.where(rows == np.arange(len(rows))[:, None], rows[:, :1], rows)
    return Neighbours(rows[:, 1:], chords[:, 1:])
