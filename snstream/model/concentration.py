"""The maximum-likelihood concentration: the root of g'(λ), with g = λ loss / 2 + log Z(λ)."""

from typing import Literal

import numpy as np
from numpy.polynomial import polynomial

from snstream.model.family import Family
from snstream.model.radial import radial_law

MIN_CONCENTRATION = 1e-6
"""Stands for the uniform law: rows that spread as widely as it does have no positive root."""
MAX_CONCENTRATION = 1e8
"""Copies of one row have no finite estimate; they get this one."""

Method = Literal["newton", "halley"]
Derivatives = Literal["exact", "finite"]

_MAX_STEPS = 100  # only a guard: bisection alone would need under 30
_TOLERANCE = 1e-7
"""Both methods converge at least quadratically, so the error is the last step's square."""
_RELATIVE_STEP = 5e-4  # near the fifth root of float64's precision, as suits five points
_STENCIL = np.arange(-2.0, 3.0)
_INTERPOLATE = np.linalg.inv(polynomial.polyvander(_STENCIL, 4))


def solve_concentration(
    family: Family,
    p: int,
    mean_loss: np.ndarray | float,
    method: Method = "newton",
    derivatives: Derivatives = "exact",
) -> np.ndarray:
    """The λ at which the expected loss on S^p is `mean_loss`, within the two limits.

    Each root stays bracketed, and a step that leaves its bracket becomes a bisection.
    """
    target = np.asarray(mean_loss, dtype=np.float64).ravel()
    slopes = _exact_slopes if derivatives == "exact" else _finite_slopes
    low, high = np.zeros_like(target), np.full_like(target, np.inf)
    root = _first_guess(family, p, target)
    active = np.arange(target.size)
    for _ in range(_MAX_STEPS):
        at = root[active]
        first, second, third = slopes(family, p, at, target[active])
        low[active] = np.where(first < 0, at, low[active])
        high[active] = np.where(first > 0, at, high[active])
        with np.errstate(divide="ignore", invalid="ignore"):
            bend = second - first * third / (2 * second) if method == "halley" else second
            root[active] = _safeguard(at - first / bend, low[active], high[active])
        active = active[np.abs(root[active] - at) > _TOLERANCE * at]
        if not active.size:
            break
    return root.reshape(np.shape(mean_loss))


def _first_guess(family: Family, p: int, mean_loss: np.ndarray) -> np.ndarray:
    angle = np.clip(family.angle(mean_loss), 1e-12, np.pi / 2)
    if family.geodesic:
        guess = (1 + (p - 1) * angle / np.tan(angle)) / angle**2
    else:
        guess = np.cos(angle) * (1 + p / np.sin(angle) ** 2)
    return np.clip(guess, MIN_CONCENTRATION, MAX_CONCENTRATION)


def _safeguard(proposal: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    middle = np.sqrt(np.maximum(low, MIN_CONCENTRATION) * np.minimum(high, MAX_CONCENTRATION))
    # Until a point below the root is known there may be no root, so the lower limit is tried.
    inside = ((proposal >= low) | (low == 0)) & (proposal <= high)
    return np.clip(np.where(inside, proposal, middle), MIN_CONCENTRATION, MAX_CONCENTRATION)


def _exact_slopes(
    family: Family, p: int, at: np.ndarray, mean_loss: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    law = radial_law(family, p, at)
    return (mean_loss - law.mean) / 2, law.variance / 4, -law.third / 8


def _finite_slopes(
    family: Family, p: int, at: np.ndarray, mean_loss: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Differences on five points: centred on λ, or shifted as far as keeps them all positive."""
    # log Z bends on the scale of λ + p. A step tied to λ alone drowns in rounding at large p.
    step = _RELATIVE_STEP * (at + p)
    centre = np.maximum(at, 2 * step + MIN_CONCENTRATION)
    values = radial_law(family, p, centre + step * _STENCIL[:, None]).log_normalizer
    quartic, offset = _INTERPOLATE @ (values - values[2]), (at - centre) / step
    first, second, third = (
        polynomial.polyval(offset, polynomial.polyder(quartic, order), tensor=False) / step**order
        for order in (1, 2, 3)
    )
    return mean_loss / 2 + first, second, third
