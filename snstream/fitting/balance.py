"""The passes of a balanced fit. The means stay, and Newton's steps on the biases even the sizes."""

from dataclasses import replace
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
from scipy import sparse

from snstream.errors import DataError
from snstream.execution.assign import assign_piece
from snstream.execution.executor import Executor
from snstream.execution.job import Job, Piece
from snstream.execution.spot import spot_sample
from snstream.fitting.em import NO_ROW_LEFT, EMState, Stopping
from snstream.fitting.restarts import Procedure, Start
from snstream.kernels.scorer import Scorer
from snstream.kernels.tiles.layout import Assignments
from snstream.model.angles import ANGLE_BINS, ANGLE_EDGES
from snstream.model.mstep import estimate_at
from snstream.model.parameters import Parameters
from snstream.model.tree import Tree

_TOLERANCE = 0.05
"""Passes end once no cluster exceeds its share by this: half of the excess that is warned of."""
_MOST_PASSES = 8
"""Each reads all rows, and the biases come from the sample nearly right."""
_NEAR_BORDER = 0.15
"""The share of the rows from which the flow across the borders is judged. Fewer would give a noisy
slope, and more the slope far from the border."""
_DAMPING = 0.05
"""Of the mean flow. It bounds the step of a cluster that has hardly a row near its border."""


class Sizes(NamedTuple):
    counts: np.ndarray
    losses: np.ndarray
    angles: np.ndarray
    n_rows: int
    n_skipped: int
    flows: sparse.csr_array
    """(K, K): the weight that moves from one cluster to another for each unit of bias."""


class Weigh(Job[Sizes]):
    def __init__(self, executor: Executor, scorer: Scorer) -> None:
        self.scorer = scorer
        self.top = min(2, scorer.n_labels)
        leads = self._leads(scorer.assign(spot_sample(executor, 2048).rows, self.top))
        self.width = max(float(np.quantile(leads, _NEAR_BORDER)) if len(leads) else 0, 1e-12)

    def begin(self) -> list[Sizes]:
        return []

    def add(self, state: list[Sizes], piece: Piece) -> None:
        count = self.scorer.n_labels
        found = assign_piece(self.scorer, piece, self.top)
        valid = found.label[:, 0] >= 0
        found = Assignments(*(array[valid] for array in found))
        weights = np.ones(len(found.label)) if piece.weights is None else piece.weights[valid]
        labels, angles = found.label[:, 0], found.angle[:, 0]
        near = self._leads(found) < self.width
        borders = labels[near], found.label[near, -1]
        sizes = Sizes(
            np.bincount(labels, weights, count),
            np.bincount(labels, weights * self.scorer.parameters.family.loss(angles), count),
            np.bincount(np.searchsorted(ANGLE_EDGES[1:-1], angles, "right"), weights, ANGLE_BINS),
            len(labels),
            len(valid) - len(labels),
            sparse.csr_array((weights[near] / self.width, borders), (count, count)),
        )
        state[:] = [reduce(self.combine, [*state, sizes])]

    def end(self, state: list[Sizes]) -> Sizes:
        return state[0]

    def combine(self, earlier: Sizes, later: Sizes) -> Sizes:
        return Sizes._make(map(add, earlier, later))

    def _leads(self, found: Assignments) -> np.ndarray:
        parameters = self.scorer.parameters
        costs = parameters.family.loss(found.angle) - np.asarray(parameters.biases)[found.label]
        return costs[:, -1] - costs[:, 0]


class Balancing(Procedure):
    @property
    def stopping(self) -> Stopping:
        return Stopping(self.options.max_iter or _MOST_PASSES, 0.0)

    def start(self, rng: np.random.Generator) -> Start:
        """Under unequal concentrations, the sizes would be counted by another rule than labels."""
        options = replace(self.options, weights=None, concentrations=None)
        return self.find_start(self.executor, options, rng)

    def job(self, state: EMState, seed: int) -> Weigh:
        return Weigh(self.executor, Scorer(state.parameters, routes=state.routes))

    def step(self, state: EMState, gathered: Sizes, tree: Tree | None) -> EMState:
        """The last state has the biases under which its sizes were counted."""
        counts, losses, angles, n_rows, n_skipped, _ = gathered
        if counts.sum() <= 0:
            raise DataError(NO_ROW_LEFT)
        one_row = counts.sum() / n_rows
        even = counts.max() <= max((1 + _TOLERANCE) * counts.mean(), counts.mean() + one_row)
        last = even or state.n_iter + 1 >= self.stopping.max_iter
        biases = state.parameters.biases if last else _stepped(state.parameters, gathered)
        estimate = estimate_at(self.options.variant, state.parameters.means, counts, losses, biases)
        plain = replace(estimate.parameters, biases=None)
        return replace(
            state,
            estimate=estimate,
            objective=float(np.sum(counts * plain.offsets - plain.scales * losses) / counts.sum()),
            angles=angles,
            n_iter=state.n_iter + 1,
            n_rows=n_rows,
            n_skipped=n_skipped,
            converged=bool(even),
        )


def _stepped(current: Parameters, sizes: Sizes) -> np.ndarray:
    from scipy.sparse.linalg import cg

    flows = (sizes.flows + sizes.flows.T) / 2
    degrees = flows.sum(axis=1)
    damped = sparse.diags_array(degrees + _DAMPING * degrees.mean() + 1e-300) - flows
    step = cg(damped, sizes.counts.mean() - sizes.counts, maxiter=200)[0] if degrees.any() else 0.0
    return np.asarray(current.biases) + step
