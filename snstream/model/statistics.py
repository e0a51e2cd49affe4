"""The additive statistics that one pass gathers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from snstream.model.angles import ANGLE_BINS


@dataclass(eq=False)
class Statistics:
    """Sums over rows, with w = membership * row weight. They belong to the means of their pass."""

    counts: np.ndarray
    """N = Σ w, shape (K,)."""
    losses: np.ndarray
    """Q = Σ w loss, shape (K,)."""
    sums: np.ndarray
    """S = Σ w (θ / sin θ) x for the geodesic loss and Σ w x for the chordal, shape (K, d)."""
    angles: np.ndarray
    """The weight of the rows in each bin of the angle to their own mean."""
    objective: float = 0.0
    """The weighted log-likelihood; of the best component alone under hard assignment."""
    n_rows: int = 0
    """Valid rows."""
    n_skipped: int = 0
    n_pairs: int = 0
    """Memberships above zero."""
    touched: np.ndarray | None = None
    """Within a pass, `sums` may have a row for each of these components alone."""

    def __sizeof__(self) -> int:
        """Dask moves and spills a task's result by this."""
        return sum(array.nbytes for array in (self.counts, self.losses, self.sums, self.angles))

    @classmethod
    def zeros(cls, sums: np.ndarray) -> Statistics:
        """Empty statistics around a zeroed array of sums."""
        return cls(np.zeros(len(sums)), np.zeros(len(sums)), sums, np.zeros(ANGLE_BINS))

    def add(self, other: Statistics) -> Statistics:
        """Add `other` in place."""
        self.sums += other.sums
        return self.add_all_but_sums(other)

    def add_all_but_sums(self, other: Statistics) -> Statistics:
        for name in vars(self).keys() - {"sums", "touched"}:
            setattr(self, name, getattr(self, name) + getattr(other, name))
        return self

    @property
    def weight(self) -> float:
        return float(self.counts.sum())

    @property
    def mean_objective(self) -> float:
        return self.objective / self.weight

    @property
    def dense(self) -> bool:
        """Rows belong to so many components that screening would rule out too few."""
        return self.n_pairs > self.n_rows * max(len(self.counts) / 8, 3)
