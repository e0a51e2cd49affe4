"""Exact draws from one component, in any dimension."""

import numpy as np

from snstream.model.family import Family
from snstream.model.geometry import dots, lengths
from snstream.model.radial import log_radial_density, support

_CELLS = 256  # on each side of the mode. Fewer would only reject more draws


def draw_points(
    family: Family, mean: np.ndarray, concentration: float, size: int, rng: np.random.Generator
) -> np.ndarray:
    """Unit rows, each at a drawn angle from `mean` in a uniform direction."""
    angles = draw_angles(family, len(mean) - 1, concentration, size, rng)
    points = rng.standard_normal((size, len(mean)))
    for _ in range(2):  # once leaves rounding along the mean where a draw lies close to it
        points -= dots(points, mean)[:, None] * mean
    points *= (np.sin(angles) / lengths(points))[:, None]
    points += np.cos(angles)[:, None] * mean
    return points


def draw_angles(
    family: Family, p: int, concentration: float, size: int, rng: np.random.Generator
) -> np.ndarray:
    """Invert a staircase that lies above the angle's density, and reject the excess.

    The density has one mode, which is an edge of the steps, so a step's higher end bounds it.
    About 19 draws in 20 are kept, whatever the dimension and the concentration.
    """
    scale = np.asarray(float(concentration))
    low, mode, high = support(family, p, scale)
    edges = np.unique([np.linspace(low, mode, _CELLS), np.linspace(mode, high, _CELLS)])
    heights = log_radial_density(family, p, scale, edges)
    ceilings = np.maximum(heights[:-1], heights[1:])
    areas = np.exp(ceilings - ceilings.max()) * np.diff(edges)
    angles = np.empty(0)
    while len(angles) < size:
        cells = rng.choice(len(areas), size - len(angles), p=areas / areas.sum())
        proposed = rng.uniform(edges[cells], edges[cells + 1])
        shortfall = ceilings[cells] - log_radial_density(family, p, scale, proposed)
        angles = np.concatenate([angles, proposed[rng.exponential(size=len(cells)) > shortfall]])
    return angles
