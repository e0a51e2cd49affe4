"""A row's place on the map, from the places of its nearest components."""

import numpy as np

from snstream.model.links import LINKED

_SHARPNESS = 6.0
"""A component weighs e^-this if its squared angle to the row is twice the nearest one's."""
_REACH = 0.5
"""The distance on the map from a row's own component at which another weighs a quarter."""
_SCATTER = 0.006
"""A standard deviation, which keeps rows from lying on the lines between components. From
0.015 it mixed the rows of small classes."""


def places_of_rows(
    places: np.ndarray, own: np.ndarray, nearest: np.ndarray, angles: np.ndarray
) -> np.ndarray:
    """(n, 2) float32; NaN for an invalid row. A weighted mean, in which components count little
    that lie far from the row's `own`. So no row lands between two islands."""
    points = places.view(np.complex64)[:, 0]
    squares = np.square(angles[:, :LINKED], dtype=np.float32)
    offsets = points[nearest[:, :LINKED]] - points[own, None]
    weights = np.exp(-_SHARPNESS * np.minimum(squares / (squares[:, :1] + 1e-12) - 1, 10))
    weights /= np.square(1 + np.square(np.abs(offsets) / _REACH))
    with np.errstate(invalid="ignore"):  # an invalid row's NaN, in a complex division
        found = points[own] + (weights * offsets).sum(axis=1) / weights.sum(axis=1)
    # The angle's far digits serve as random numbers that the row alone decides.
    radius, turn = (np.modf(angles[:, 0] * scale)[0].astype(np.float32) for scale in (997, 7919))
    found += _SCATTER * np.sqrt(-2 * np.log(1 - 0.99 * radius)) * np.exp(2j * np.pi * turn)
    return np.column_stack([found.real, found.imag]).astype(np.float32)


def extent_of(places: np.ndarray) -> tuple[np.ndarray, float]:
    """The lowest corner and the side of a square that holds all rows, with a little margin."""
    side = float(np.ptp(places, axis=0).max()) * 1.04 + 8 * _SCATTER
    return (places.min(axis=0) + places.max(axis=0) - side) / 2, side
