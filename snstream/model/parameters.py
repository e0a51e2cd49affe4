"""A mixture's parameters, and the rules under which they are fitted."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from snstream.model.family import Family
from snstream.model.radial import radial_law

Assignment = Literal["soft", "hard", "stochastic"]


@dataclass(frozen=True)
class Variant:
    """Which model is fitted, and how rows are shared among its components."""

    family: Family
    concentration: str | float = "shared"
    """"shared", "separate" or a fixed number."""
    assignment: Assignment = "soft"

    def count_parameters(self, n_components: int, p: int) -> int:
        free = {"shared": 1, "separate": n_components}.get(str(self.concentration), 0)
        return p * n_components + free + n_components - 1


@dataclass(frozen=True, eq=False)
class Parameters:
    """Component k scores a row with offsets[k] - scales[k] * loss. The arrays never change."""

    family: Family
    means: np.ndarray
    """(K, d), float64, of unit length."""
    weights: np.ndarray
    concentrations: np.ndarray
    biases: np.ndarray | None = None
    """Of a balanced model. A row goes where its loss less the bias is least, at any weights."""

    @classmethod
    def even(cls, family: Family, means: np.ndarray, concentration: float = 1.0) -> Parameters:
        """Equal weights and one concentration, so that the nearest mean scores highest."""
        count = len(means)
        return cls(family, means, np.full(count, 1 / count), np.full(count, float(concentration)))

    @property
    def n_components(self) -> int:
        return self.means.shape[0]

    @property
    def p(self) -> int:
        """The sphere's dimension: one less than the number of columns."""
        return self.means.shape[1] - 1

    @cached_property
    def offsets(self) -> np.ndarray:
        if self.biases is not None:
            return self.scales * self.biases
        if not self.family.mixture:
            return np.zeros(self.n_components)
        distinct, index = np.unique(self.concentrations, return_inverse=True)
        log_normalizers = radial_law(self.family, self.p, distinct).log_normalizer[index]
        # A weight of zero gets a score that no row can overcome, but a finite one.
        log_weights = np.full(self.n_components, -1e20)
        np.log(self.weights, out=log_weights, where=self.weights > 0)
        return log_weights - log_normalizers

    @cached_property
    def scales(self) -> np.ndarray:
        return self.concentrations / 2 if self.family.mixture else np.ones(self.n_components)
