"""The same number of rows from each cluster, chosen in one pass on the workers."""

import numpy as np

from snstream.errors import DataError
from snstream.execution.assign import assign_piece
from snstream.execution.executor import Executor
from snstream.execution.job import Piece
from snstream.execution.lowest import Lowest
from snstream.kernels.votes import Labeller

PICKS = ("random", "central", "far")
CANDIDATE = np.dtype([("row", "<i8"), ("label", "<i4"), ("key", "<f8")])
_LEAST_BATCH = 1 << 18  # 5 MB. Dropping candidates takes a step for each cluster, so it is rare


class _Picks(Lowest):
    def __init__(self, scorer: Labeller, n: int, pick: str, seed: int) -> None:
        super().__init__(n, scorer.n_labels, _LEAST_BATCH)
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


def choose_rows(executor: Executor, scorer: Labeller, n: int, pick: str, seed: int) -> np.ndarray:
    """Exactly `n` candidates, in the order of the rows."""
    (chosen,), sizes = executor.reduce(_Picks(scorer, n, pick, seed), "sampling")
    if sizes.sum() < n:
        raise DataError(f"{executor.source.name} has {sizes.sum():,} valid rows, too few for {n:,}")
    return chosen
