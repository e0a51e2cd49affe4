"""Distances between listed pairs of points."""

import numpy as np

from snstream.kernels.compiling.accelerate import kernel
from snstream.kernels.sweeps.dense import gap_between
from snstream.kernels.sweeps.packing import padded


def squared_distances(points: np.ndarray, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Between the points of each pair, in the digits of float32."""
    squares = np.empty(len(one))
    _measure(padded(points, np.float32), one.astype(np.int64), other.astype(np.int64), squares)
    return squares


@kernel
def _measure(points: np.ndarray, one: np.ndarray, other: np.ndarray, squares: np.ndarray) -> None:
    for pair in range(one.size):
        upcoming = points[other[min(pair + 4, one.size - 1)]]
        squares[pair] = 2 * gap_between(points[one[pair]], 1.0, points[other[pair]], upcoming)
