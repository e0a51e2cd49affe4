"""Histograms of the angle between rows and their means.

Real angles spread far wider than the model's, so outlier thresholds come from these. The bins
are even in the square root of the angle, which resolves tight clusters as well as broad ones.
"""

import numpy as np

ANGLE_BINS = 1024  # 0.2° wide at 60°. Model files hold this many
ANGLE_EDGES = np.pi * np.linspace(0, 1, ANGLE_BINS + 1) ** 2


def histogram_of(angles: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.histogram(angles, ANGLE_EDGES, weights=weights)[0]


def angle_quantile(histogram: np.ndarray, share: float) -> float:
    """The angle below which `share` of the weight lies."""
    below = np.concatenate([[0], np.cumsum(histogram)])
    wanted = share * below[-1]
    upper = int(np.clip(np.searchsorted(below, wanted), 1, ANGLE_BINS))
    return float(np.interp(wanted, below[upper - 1 : upper + 1], ANGLE_EDGES[upper - 1 :][:2]))


def mean_angle(histogram: np.ndarray) -> float:
    return float(np.average((ANGLE_EDGES[1:] + ANGLE_EDGES[:-1]) / 2, weights=histogram))
