"""The law of the angle to the mean on S^p, whose density is exp(-λ loss(r) / 2) sin^(p-1) r.

The integral underflows in high dimension, so all of it is done in logs, by Gauss-Legendre
quadrature on each side of the mode.
"""

import math
from typing import NamedTuple

import numpy as np

from snstream.model.family import Family

# More nodes are slower and more exact. The tests hold these against 40-digit quadrature.
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(96)
_WIDTHS = 14  # how far from the mode the integral reaches, in the peak's standard deviations


class Radial(NamedTuple):
    """The log normaliser and the loss's first three cumulants, one for each concentration."""

    log_normalizer: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    third: np.ndarray


def radial_law(family: Family, p: int, concentration: np.ndarray | float) -> Radial:
    concentration = np.asarray(concentration, dtype=np.float64)[..., None]
    low, mode, high = support(family, p, concentration)
    left, right = (mode - low) / 2, (high - mode) / 2
    angle = np.concatenate([low + left * (_NODES + 1), mode + right * (_NODES + 1)], axis=-1)
    log_mass = log_radial_density(family, p, concentration, angle)
    peak = log_mass.max(axis=-1, keepdims=True)
    mass = np.exp(log_mass - peak)
    mass *= np.concatenate([left * _NODE_WEIGHTS, right * _NODE_WEIGHTS], axis=-1)
    total = mass.sum(axis=-1, keepdims=True)
    mass /= total
    loss = family.loss(angle)
    mean = (mass * loss).sum(axis=-1)
    centred = loss - mean[..., None]
    spread = mass * centred * centred
    log_area = math.log(2) + p / 2 * math.log(math.pi) - math.lgamma(p / 2)  # of S^(p-1)
    log_normalizer = log_area + (peak + np.log(total))[..., 0]
    return Radial(log_normalizer, mean, spread.sum(axis=-1), (spread * centred).sum(axis=-1))


def log_radial_density(
    family: Family, p: int, concentration: np.ndarray, angle: np.ndarray
) -> np.ndarray:
    """The log density of the angle, up to a constant."""
    sine = np.maximum(np.sin(angle), np.finfo(np.float64).tiny)
    return (p - 1) * np.log(sine) - concentration / 2 * family.loss(angle)


def support(
    family: Family, p: int, concentration: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lowest angle of any mass, the mode, and the highest."""
    if p == 1:
        mode = np.zeros_like(concentration)
        curvature = concentration
    else:
        ratio = (p - 1) / concentration
        mode = _geodesic_mode(ratio) if family.geodesic else _chordal_mode(ratio)
        bend = 1 if family.geodesic else np.cos(mode)
        curvature = (p - 1) / np.sin(mode) ** 2 + concentration * bend
    reach = _WIDTHS / np.sqrt(curvature)
    return np.maximum(mode - reach, 0), mode, np.minimum(mode + reach, np.pi)


def _geodesic_mode(ratio: np.ndarray) -> np.ndarray:
    """Solve r tan r = ratio by Newton's method, from a start that is right at both ends."""
    mode = np.sqrt(ratio / (1 + ratio * 4 / np.pi**2))
    for _ in range(3):
        sine, cosine = np.sin(mode), np.cos(mode)
        mode = mode - (mode * sine - ratio * cosine) / ((1 + ratio) * sine + mode * cosine)
    return mode


def _chordal_mode(ratio: np.ndarray) -> np.ndarray:
    """Solve sin² r = ratio cos r."""
    cosine = 2 / (ratio + np.hypot(ratio, 2))
    return np.arctan2(np.sqrt(ratio * cosine), cosine)
