"""The unit sphere's distance and maps, in float64. Vectors lie along the last axis."""

import numpy as np


def dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", left, right)


def lengths(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(dots(vectors, vectors))


def normalize(vectors: np.ndarray, dtype: type = np.float64) -> np.ndarray:
    """A copy of unit length. Dividing by the largest entry first keeps the squares in range."""
    unit: np.ndarray = np.array(vectors, dtype)
    unit /= np.maximum(unit.max(axis=-1), -unit.min(axis=-1))[..., None]
    unit /= lengths(unit)[..., None]
    return unit


def angle_between(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The geodesic distance, from chords: arccos loses half the digits near 0 and π."""
    return 2 * np.arctan2(lengths(left - right), lengths(left + right))


def sinc(angle: np.ndarray) -> np.ndarray:
    """sin θ / θ, which is 1 at 0."""
    return np.sinc(angle / np.pi)


def exp_map(base_point: np.ndarray, tangent: np.ndarray) -> np.ndarray:
    length = lengths(tangent)[..., None]
    return np.cos(length) * base_point + sinc(length) * tangent
