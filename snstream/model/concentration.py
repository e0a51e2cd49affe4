"""The maximum-likelihood concentration: the root of g'(λ), with g = λ loss / 2 + log Z(λ)."""

from __future__ import annotations

from typing import Literal

import numpy as np

from snstream.model.family import Family
from snstream.model.radial import radial_law

MIN_CONCENTRATION = 1e-6
"""Stands for the uniform law: rows that spread as widely as it does have no positive root."""
MAX_CONCENTRATION = 1e8
"""Copies of one row have no finite estimate; they get this one."""

Method = Literal["newton", "halley"]
Derivatives = Literal["exact", "finite"]

_MAX_STEPS = 100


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
    # Both methods converge at least quadratically, so the error is the last step's square.
    tolerance = 1e-7 if derivatives == "exact" else 1e-6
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
        active = active[np.abs(root[active] - at) > tolerance * at]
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
    inside = (proposal >= low) & (proposal <= high)
    return np.clip(np.where(inside, proposal, middle), MIN_CONCENTRATION, MAX_CONCENTRATION)


def _exact_slopes(
    family: Family, p: int, at: np.ndarray, mean_loss: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    law = radial_law(family, p, at)
    return (mean_loss - law.mean) / 2, law.variance / 4, -law.third / 8


def _finite_slopes(
    family: Family, p: int, at: np.ndarray, mean_loss: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Centred differences on five points. The step follows λ, which spans 14 decades."""
    step = 1e-3 * np.maximum(at, 1)
    centre = np.maximum(at, 2 * step + MIN_CONCENTRATION)  # keeps all five points positive
    points = centre + step * np.arange(-2, 3)[:, None]
    far_left, left, middle, right, far_right = radial_law(family, p, points).log_normalizer
    first = (right - left) / (2 * step)
    second = (right - 2 * middle + left) / step**2
    third = (far_right - 2 * right + 2 * left - far_left) / (2 * step**3)
    return mean_loss / 2 + first + second * (at - centre), second, third
