"""A quota of rows from each cluster, chosen in one pass on the workers."""

import numpy as np

from snstream.errors import DataError
from snstream.execution.assign import assign_piece
from snstream.execution.executor import Executor
from snstream.execution.job import Job, Piece
from snstream.execution.lowest import Lowest
from snstream.kernels.votes import Labeller

PICKS = ("random", "central", "far")
CANDIDATE = np.dtype([("row", "<i8"), ("label", "<i4"), ("key", "<f8")])
_LEAST_BATCH = 1 << 18  # 5 MB. Dropping candidates takes a step for each cluster, so it is rare


class _Picks(Lowest):
    def __init__(self, scorer: Labeller, n: int, shares: np.ndarray, pick: str, seed: int) -> None:
        super().__init__(n, shares, _LEAST_BATCH)
        self.scorer, self.pick, self.seed = scorer, pick, seed

    def candidates(self, piece: Piece) -> np.ndarray:
        found = assign_piece(self.scorer, piece, 1)
        rows = np.empty(len(found.label), CANDIDATE)
        rows["row"] = np.arange(piece.first, piece.stop)
        rows["label"] = found.label[:, 0]
        if self.pick == "random":
            rows["key"] = piece.draws(self.seed)
        else:
            rows["key"] = found.angle[:, 0] * (1 if self.pick == "central" else -1)
        return rows.compress(rows["label"] >= 0)


class _RowCounts(Job[np.ndarray]):
    def __init__(self, scorer: Labeller) -> None:
        self.scorer = scorer

    def begin(self) -> np.ndarray:
        return np.zeros(self.scorer.n_labels, np.int64)

    def add(self, state: np.ndarray, piece: Piece) -> None:
        labels = assign_piece(self.scorer, piece, 1).label[:, 0]
        state += np.bincount(labels[labels >= 0], minlength=len(state))

    def combine(self, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        return earlier + later


def count_rows(executor: Executor, scorer: Labeller) -> np.ndarray:
    """Of each cluster."""
    sizes = executor.reduce(_RowCounts(scorer), "counting")
    if not sizes.any():
        raise DataError(f"{executor.source.name} has no valid rows")
    return sizes


def choose_rows(
    executor: Executor, scorer: Labeller, n: int, shares: np.ndarray, pick: str, seed: int
) -> np.ndarray:
    """Exactly `n` candidates, in the order of the rows."""
    (chosen,), sizes = executor.reduce(_Picks(scorer, n, shares, pick, seed), "sampling")
    name = executor.source.name
    if sizes.sum() < n:
        raise DataError(f"{name} has {sizes.sum():,} valid rows, too few for {n:,}")
    if len(chosen) < n:
        raise DataError(
            f"the clusters in which the seeds lie have {len(chosen):,} rows of {name}, too few "
            f"for {n:,}. Give more seeds, or use a model with fewer clusters"
        )
    return chosen
