"""Rings: summaries of past rows that can be looked at from any mean.

Statistics belong to the mean that they were taken at. A ring keeps a group's centre, weight and
mean loss, and stands for rows spread evenly around the centre at the matching angle r. From a
mean at angle a to the centre, a row's cosine is cos r cos a + sin r sin a z, where z has mean 0
and variance 1 / p.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from snstream.model.family import Family
from snstream.model.geometry import sinc
from snstream.model.mstep import MIN_CURVATURE


class Rings(NamedTuple):
    centres: np.ndarray
    """(M, d), of unit length."""
    counts: np.ndarray
    mean_losses: np.ndarray

    @classmethod
    def around(cls, centres: np.ndarray, counts: np.ndarray, losses: np.ndarray) -> Rings:
        """Rings from summed losses."""
        return cls(centres, counts, losses / np.maximum(counts, 1e-300))

    @classmethod
    def none(cls, n_columns: int) -> Rings:
        return cls(np.zeros((0, n_columns)), np.zeros(0), np.zeros(0))

    @classmethod
    def joined(cls, *parts: Rings) -> Rings:
        """All rings of the parts that have any weight."""
        rings = cls(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))
        return rings.take(rings.counts > 0)

    @property
    def size(self) -> int:
        return len(self.counts)

    def take(self, which: np.ndarray) -> Rings:
        return Rings(*(array[which] for array in self))

    def faded(self, factor: float) -> Rings:
        """Less weight, but never none: a cluster without weight could not win a row again."""
        return self._replace(counts=np.maximum(self.counts * factor, np.minimum(self.counts, 1e-9)))


def fading(n_rows: int, half_life: float | None) -> float:
    """What is left of the past's weight after `n_rows` more rows."""
    return 1.0 if half_life is None else 0.5 ** (n_rows / half_life)


def expected_loss(family: Family, p: int, mean_loss: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """The mean loss of a ring's rows at a mean that lies `angle` from its centre."""
    radius = family.angle(mean_loss)
    own = 2 * np.sin(radius / 2) ** 2
    apart = 2 * np.sin(angle / 2) ** 2
    gap = own + apart - own * apart  # 1 - cos r cos a, with its digits kept
    if not family.geodesic:
        return 2 * gap
    typical = np.minimum(2 * np.arcsin(np.sqrt(np.clip(gap / 2, 0, 1))), 3.0)
    # Half the second derivative of arccos² at that cosine, times the cosine's variance.
    wide = np.maximum(typical, 1e-3)
    bend = (1 - wide / np.tan(wide)) / np.sin(wide) ** 2
    return typical**2 + bend * (np.sin(radius) * np.sin(angle)) ** 2 / p


def stiffness(family: Family, p: int, mean_loss: np.ndarray) -> np.ndarray:
    """How hard a ring holds a mean at its centre: half the second derivative of its loss."""
    radius = family.angle(mean_loss)
    if not family.geodesic:
        return np.maximum(np.cos(radius), 1e-6)
    return np.maximum(1 / p + (1 - 1 / p) * np.cos(radius) / sinc(radius), MIN_CURVATURE)


def pull(family: Family, p: int, mean_loss: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """The factor with which a ring's centre enters the sums S of a mean `angle` away."""
    held = stiffness(family, p, mean_loss)
    if not family.geodesic:
        return held
    radius = family.angle(mean_loss)
    typical = np.minimum(np.arccos(np.cos(radius) * np.cos(angle)), 3.0)
    return held * sinc(radius) / sinc(typical)
