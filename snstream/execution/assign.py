"""The jobs of using a model: results for each row, and the likelihood of them all."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from snstream.execution.executor import Executor
from snstream.execution.job import Collect, Job, Piece
from snstream.kernels.scorer import Scorer
from snstream.kernels.tiles.layout import Assignments
from snstream.kernels.votes import Labeller

Pick = Callable[[Assignments], tuple[np.ndarray, ...]]

_ENTRIES_AT_ONCE = 1 << 20  # rows x top; it keeps the results for all K components to some MB


def assign_piece(scorer: Labeller, piece: Piece, top: int | None) -> Assignments:
    assignments = scorer.assign(piece.rows, top)
    piece.check(np.flatnonzero(assignments.label[:, 0] < 0))
    return assignments


class Assign(Collect[list[tuple[np.ndarray, ...]]]):
    """What `pick` takes from the assignments to each row's `top` components (None for all)."""

    def __init__(self, scorer: Labeller, top: int | None, pick: Pick) -> None:
        self.scorer, self.top, self.pick = scorer, top, pick

    def of(self, piece: Piece) -> list[tuple[np.ndarray, ...]]:
        step = max(_ENTRIES_AT_ONCE // (self.top or self.scorer.n_labels), 1)
        if piece.rows.shape[0] <= step:
            return [self.pick(assign_piece(self.scorer, piece, self.top))]
        parts = (piece.part(low, low + step) for low in range(0, piece.rows.shape[0], step))
        return [self.pick(assign_piece(self.scorer, part, self.top)) for part in parts]


class AssignRoughly(Collect[list[tuple[np.ndarray, ...]]]):
    """For a sample under rough routes: each row's `top` components, and about their scores."""

    def __init__(self, scorer: Scorer, top: int) -> None:
        self.scorer, self.top = scorer, top

    def of(self, piece: Piece) -> list[tuple[np.ndarray, ...]]:
        return [self.scorer.estimate(piece.rows, self.top)]


def assign_all(
    executor: Executor, job: Assign | AssignRoughly, stage: str = ""
) -> tuple[np.ndarray, ...]:
    """The job's arrays for all rows, filled as the results come, so that none is held twice."""
    outputs: tuple[np.ndarray, ...] = ()
    filled, n_rows = 0, executor.source.n_rows
    for result in executor.stream(job, stage):
        for arrays in (arrays for of_piece in result for arrays in of_piece):
            outputs = outputs or tuple(np.empty((n_rows, *a.shape[1:]), a.dtype) for a in arrays)
            for output, array in zip(outputs, arrays, strict=True):
                output[filled : filled + len(array)] = array
            filled += len(arrays[0])
    return outputs


class Likelihood(NamedTuple):
    """How well a model fits some rows: weighted sums over the valid ones."""

    log_likelihood: float
    weight: float


class Evaluate(Job[Likelihood]):
    def __init__(self, scorer: Scorer) -> None:
        self.scorer = scorer

    def begin(self) -> np.ndarray:
        return np.zeros(2)

    def add(self, state: np.ndarray, piece: Piece) -> None:
        log_density = assign_piece(self.scorer, piece, 1).log_density
        weights = ~np.isnan(log_density) * (1.0 if piece.weights is None else piece.weights)
        state += np.nansum(weights * log_density), weights.sum()

    def end(self, state: np.ndarray) -> Likelihood:
        return Likelihood(*state.tolist())

    def combine(self, earlier: Likelihood, later: Likelihood) -> Likelihood:
        return Likelihood(
            earlier.log_likelihood + later.log_likelihood, earlier.weight + later.weight
        )


def best_label(found: Assignments) -> tuple[np.ndarray]:
    return (found.label[:, 0],)


def labels_and_angles(found: Assignments) -> tuple[np.ndarray, np.ndarray]:
    return found.label, found.angle


def label_and_angle(found: Assignments) -> tuple[np.ndarray, np.ndarray]:
    return found.label[:, 0], found.angle[:, 0]
