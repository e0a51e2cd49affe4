"""Ways in which a sample can misrepresent its rows, and a second sample that does not.

The search starts again in float32, for one more reading, if int8 makes up over 5% of the loss. It
starts again on rows weighted by their loss, for two more, if a few bear nearly all of it, as among
copies.
"""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from snstream.execution.assign import assign_piece
from snstream.execution.draw import weights_of
from snstream.execution.executor import Executor
from snstream.execution.job import Piece
from snstream.execution.sample import Sample, nearest_scorer
from snstream.model.family import SPHERICAL_KMEANS
from snstream.model.routes import Routes
from snstream.search.sampling import ByImportance, highest_of, sample_of

_JUDGED_ROWS = 8192  # both flaws are gross where they occur
_MOST_ROUNDING = 0.05
"""The squared error of int8 rows, as a share of their loss."""
_LEAST_SPREAD = 0.25
"""How evenly the loss must lie on the rows, as a share of what one spherical normal law gives."""


class Flaw(NamedTuple):
    """Either int8 hides what parts the rows, or most rows are copies and tell next to nothing."""

    cause: Literal["rounding", "copies"]
    means: np.ndarray
    routes: Routes | None
    shares: np.ndarray
    """Of each cluster."""
    mean_loss: float


def find_flaw(sample: Sample, means: np.ndarray, routes: Routes | None) -> Flaw | None:
    few = sample.subset(_JUDGED_ROWS, np.random.default_rng(0))
    labels, losses = few.closest(means, routes)
    weights = few.weights / few.weights.sum()
    borne = weights * losses
    flaw = Flaw("rounding", means, routes, np.bincount(labels, weights, len(means)), borne.sum())
    if few.rows.dtype == np.int8:
        squares = np.square(few.rows[:256], dtype=np.float64).sum(axis=1)
        error = np.mean(few.n_columns / 12 / squares)  # rounding has a variance of 1/12
        if error * borne.sum() >= _MOST_ROUNDING * np.sum(borne * losses):
            return flaw
    # The effective number of rows that bear the loss, by Kish's formula.
    bearing = borne.sum() ** 2 / max(np.sum(borne**2), 1e-300)
    p = few.n_columns - 1
    if flaw.mean_loss < 1e-12 or bearing < _LEAST_SPREAD * len(few) * p / (p + 2):
        return flaw._replace(cause="copies")
    return None


class _ByLoss(ByImportance):
    """A coreset: half goes to the clusters in equal parts, and half to rows by their loss."""

    def __init__(self, flaw: Flaw, size: int, rng: np.random.Generator) -> None:
        super().__init__(size, rng)
        used = flaw.shares > 0
        self.boosts = 1 / (used.sum() * np.where(used, flaw.shares, flaw.shares[used].min()))
        self.scorer = nearest_scorer(flaw.means, flaw.routes)
        self.mean_loss = max(flaw.mean_loss, 1e-12)

    def importance(self, piece: Piece) -> np.ndarray:
        found = assign_piece(self.scorer, piece, 1)
        losses = SPHERICAL_KMEANS.loss(found.angle[:, 0])
        return weights_of(piece) * (self.boosts[found.label[:, 0]] + losses / self.mean_loss)


def draw_by_loss(executor: Executor, flaw: Flaw, size: int, rng: np.random.Generator) -> Sample:
    """It reads the source twice: to choose the rows, and to draw them."""
    found = executor.reduce(_ByLoss(flaw, size, rng), "weighing")
    # Each half of the importance sums to the rows' weight. Where few rows bear the loss, the share
    # that they cannot use is not spent on more copies.
    total = 2 * found.sizes[0] * executor.data.row_weight / executor.data.weight_unit
    n_worthy = int(np.sum(-found.parts[0]["key"] > total / size))
    sample = sample_of(executor, highest_of(found, min(size, n_worthy)), False, rng)
    return replace(sample, weights=sample.weights / sample.weights.mean())
