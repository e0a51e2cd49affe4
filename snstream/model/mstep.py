"""The M-step: one step toward each component's Fréchet mean, from one pass's statistics."""

from typing import NamedTuple

import numpy as np

from snstream.model.concentration import solve_concentration
from snstream.model.geometry import dots, lengths, sinc
from snstream.model.parameters import Parameters, Variant
from snstream.model.statistics import Statistics

MIN_CURVATURE = 0.05  # so no step is over 20 times as long as the one that cannot overshoot
_TINY = 1e-150  # its square is still above zero


class Step(NamedTuple):
    means: np.ndarray
    losses: np.ndarray
    """Q at the new means: exact for the chordal loss, to second order for the geodesic."""


class Estimate(NamedTuple):
    """Parameters, with the weight of each component's rows and their summed loss at its mean."""

    parameters: Parameters
    counts: np.ndarray
    losses: np.ndarray


def maximize(
    variant: Variant, current: Parameters, statistics: Statistics, *, safe: bool = False
) -> Estimate:
    """The next estimate. The `safe` step is shorter, but can never lower the likelihood."""
    means, losses = step_means(current, statistics, safe=safe)
    return estimate_at(variant, means, statistics.counts, losses, current.biases)


def estimate_at(
    variant: Variant,
    means: np.ndarray,
    counts: np.ndarray,
    losses: np.ndarray,
    biases: np.ndarray | None = None,
) -> Estimate:
    """The likeliest weights and concentrations, given the means and the losses around them."""
    mean_loss = losses.sum() / counts.sum()
    if variant.concentration == "separate":
        mean_loss = np.divide(losses, counts, out=np.full_like(counts, mean_loss), where=counts > 0)
    found: np.ndarray | str | float = variant.concentration
    if variant.concentration in ("separate", "shared"):
        found = solve_concentration(variant.family, means.shape[1] - 1, mean_loss, "halley")
    concentrations = np.full(len(means), found, float)
    parameters = Parameters(variant.family, means, counts / counts.sum(), concentrations, biases)
    return Estimate(parameters, counts, losses)


def step_means(current: Parameters, statistics: Statistics, *, safe: bool = False) -> Step:
    """Move each mean μ along G = S - (S·μ) μ. A component without rows stays where it is."""
    counts = np.maximum(statistics.counts, _TINY)
    mean_loss = statistics.losses / counts
    # Everything is per unit of weight from here on: along = H / N and slope = |G| / N.
    along = dots(statistics.sums, current.means) / counts
    length = lengths(statistics.sums) / counts
    slope = np.sqrt(np.maximum(length**2 - along**2, 0))
    if current.family.geodesic:
        curvature = 1.0 if safe else _curvature(along, slope, mean_loss, current.p)
        angle = slope / curvature
        of_sums = sinc(angle) / curvature
        of_mean = np.cos(angle) - of_sums * along
        drop = slope * angle
    else:
        moves = length > 1e-12
        of_sums = np.where(moves, 1 / np.maximum(length, _TINY), 0.0)
        of_mean = np.where(moves, 0.0, 1.0)
        drop = 2 * (length - along)
    means = _mix(current.means, of_mean, statistics.sums, of_sums / counts)
    return Step(means, np.maximum(mean_loss - drop, 0) * statistics.counts)


def _curvature(along: np.ndarray, slope: np.ndarray, mean_loss: np.ndarray, p: int) -> np.ndarray:
    """Half the loss's second derivative along G: 1 for rows in that direction, θ cot θ across.

    That holds only near μ. From far off it would send the step past the rows and promise a loss
    of zero, which no pass corrects after the last step. So a step ends at the direction of S at
    the latest, and is the safe one while the rows lie behind the equator.
    """
    aligned = np.clip(slope**2 / np.maximum(mean_loss, _TINY), 1 / p, 1)
    to_reach_sums = slope / np.maximum(np.arctan2(slope, along), _TINY)
    curvature = np.maximum(along + (1 - along) * aligned, to_reach_sums)
    return np.where(along > 0, np.clip(curvature, MIN_CURVATURE, 1), 1)


def _mix(
    means: np.ndarray, of_mean: np.ndarray, sums: np.ndarray, of_sums: np.ndarray
) -> np.ndarray:
    """Normalised combinations, in slabs that keep the temporaries small and in cache."""
    mixed = np.empty(means.shape)
    slab = max(1, (1 << 15) // means.shape[1])
    for low in range(0, len(means), slab):
        part = slice(low, low + slab)
        np.multiply(means[part], of_mean[part, None], out=mixed[part])
        mixed[part] += sums[part] * of_sums[part, None]
        mixed[part] *= 1 / lengths(mixed[part])[:, None]
    return mixed
