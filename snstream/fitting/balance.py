"""The passes of a balanced fit. The means stay, and Newton's steps on the biases even the sizes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from snstream.errors import DataError
from snstream.execution.assign import assign_piece
from snstream.execution.executor import Executor
from snstream.execution.job import Job, Piece
from snstream.execution.spot import spot_sample
from snstream.fitting.em import EMState, Stopping
from snstream.kernels.scorer import Scorer
from snstream.kernels.tiles.layout import Assignments
from snstream.model.angles import ANGLE_BINS, ANGLE_EDGES
from snstream.model.mstep import estimate_at
from snstream.model.parameters import Parameters, Variant

TOLERANCE = 0.05
"""Passes end once no cluster exceeds its share by this."""
_NEAR_BORDER = 0.15
"""The share of the rows from which the flow across the borders is judged."""


class Sizes(NamedTuple):
    counts: np.ndarray
    losses: np.ndarray
    angles: np.ndarray
    rows: np.ndarray
    """The valid and the invalid ones."""
    flows: sparse.csr_array
    """(K, K): the weight that moves from one cluster to another for each unit of bias."""


class Weigh(Job[Sizes]):
    def __init__(self, executor: Executor, scorer: Scorer) -> None:
        self.scorer, self.top = scorer, min(2, scorer.n_labels)
        leads = self._leads(scorer.assign(spot_sample(executor, 2048).rows, self.top))
        self.width = max(float(np.quantile(leads, _NEAR_BORDER)) if len(leads) else 0, 1e-12)

    def begin(self) -> list[Sizes]:
        return []

    def add(self, state: list[Sizes], piece: Piece) -> None:
        found, count = assign_piece(self.scorer, piece, self.top), self.scorer.n_labels
        valid = found.label[:, 0] >= 0
        found = Assignments(*(array[valid] for array in found))
        weights = np.ones(len(found.label)) if piece.weights is None else piece.weights[valid]
        labels, angles, near = found.label[:, 0], found.angle[:, 0], self._leads(found) < self.width
        ends = labels[near], found.label[near, -1]
        sizes = Sizes(
            np.bincount(labels, weights, count),
            np.bincount(labels, weights * self.scorer.parameters.family.loss(angles), count),
            np.bincount(np.searchsorted(ANGLE_EDGES[1:-1], angles, "right"), weights, ANGLE_BINS),
            np.array([valid.sum(), (~valid).sum()]),
            sparse.csr_array((weights[near] / self.width, ends), (count, count)),
        )
        state[:] = [self.combine(state[0], sizes) if state else sizes]

    def end(self, state: list[Sizes]) -> Sizes:
        return state[0]

    def combine(self, earlier: Sizes, later: Sizes) -> Sizes:
        return Sizes(*(a + b for a, b in zip(earlier, later, strict=True)))

    def _leads(self, found: Assignments) -> np.ndarray:
        parameters = self.scorer.parameters
        assert parameters.biases is not None
        costs = parameters.family.loss(found.angle) - parameters.biases[found.label]
        return costs[:, -1] - costs[:, 0]


def rebalanced(variant: Variant, state: EMState, sizes: Sizes, stopping: Stopping) -> EMState:
    """The last state has the biases under which its sizes were counted."""
    current, (counts, losses, angles, rows, _) = state.parameters, sizes
    if counts.sum() <= 0:
        raise DataError("no row is left to fit: all are invalid or have a weight of zero")
    even = counts.max() <= max(
        (1 + TOLERANCE) * counts.mean(), counts.mean() + counts.sum() / rows[0]
    )
    last = even or state.n_iter + 1 >= stopping.max_iter
    estimate = estimate_at(
        variant, current.means, counts, losses, current.biases if last else _stepped(current, sizes)
    )
    plain = replace(estimate.parameters, biases=None)
    objective = float(np.sum(counts * plain.offsets - plain.scales * losses) / counts.sum())
    state = replace(state, n_rows=int(rows[0]), n_skipped=int(rows[1]), n_iter=state.n_iter + 1)
    return replace(
        state, estimate=estimate, objective=objective, angles=angles, converged=bool(even)
    )


def _stepped(current: Parameters, sizes: Sizes) -> np.ndarray:
    from scipy.sparse.linalg import cg

    flows = (sizes.flows + sizes.flows.T) / 2
    degrees = flows.sum(axis=1)
    damped = sparse.diags_array(degrees + 0.05 * degrees.mean() + 1e-300) - flows
    step = cg(damped, sizes.counts.mean() - sizes.counts, maxiter=200)[0] if degrees.any() else 0.0
    return np.asarray(current.biases) + step
