"""The same number of rows from each cluster, chosen in one pass."""

from collections.abc import Iterator

import numpy as np

from snstream.errors import DataError
from snstream.execution.assign import assign_piece
from snstream.execution.executor import Executor
from snstream.execution.job import Collect, Piece
from snstream.kernels.votes import Labeller

PICKS = ("random", "central", "far")
CANDIDATE = np.dtype([("row", "<i8"), ("label", "<i4"), ("key", "<f8")])
_LEAST_BATCH = 1 << 18


class _Candidates(Collect[np.ndarray]):
    """The valid rows, each with a key: the lowest of a cluster are taken."""

    def __init__(self, scorer: Labeller, pick: str, seed: int) -> None:
        self.scorer, self.pick, self.seed = scorer, pick, seed

    def of(self, piece: Piece) -> np.ndarray:
        found = assign_piece(self.scorer, piece, 1)
        rows = np.empty(len(found.label), CANDIDATE)
        rows["row"], rows["label"] = np.arange(piece.first, piece.stop), found.label[:, 0]
        if self.pick == "random":
            rows["key"] = piece.draws(self.seed)
        else:
            rows["key"] = found.angle[:, 0] * (1 if self.pick == "central" else -1)
        return rows[rows["label"] >= 0]


def choose_rows(executor: Executor, scorer: Labeller, n: int, pick: str, seed: int) -> np.ndarray:
    """Exactly `n` candidates, in the order of the rows."""
    sizes, kept = np.zeros(scorer.n_labels, np.int64), np.empty(0, CANDIDATE)
    for batch in _batches(executor, _Candidates(scorer, pick, seed), max(n // 2, _LEAST_BATCH)):
        sizes += np.bincount(batch["label"], minlength=len(sizes))
        # More rows can only lower the level, so what is dropped here is never needed.
        kept = _lowest(np.append(kept, batch), np.minimum(sizes, _level(sizes, n) + 1))
    if sizes.sum() < n:
        raise DataError(f"{executor.source.name} has {sizes.sum():,} valid rows, too few for {n:,}")
    quotas = np.minimum(sizes, _level(sizes, n))
    quotas[np.argsort(-sizes, kind="stable")[: n - quotas.sum()]] += 1
    return _lowest(kept, quotas)


def _batches(executor: Executor, job: _Candidates, size: int) -> Iterator[np.ndarray]:
    parts, count = [np.empty(0, CANDIDATE)], 0
    for part in (part for result in executor.stream(job, "sampling") for part in result):
        parts.append(part)
        if (count := count + len(part)) >= size:
            yield np.concatenate(parts)
            parts, count = [part[:0]], 0
    yield np.concatenate(parts)


def _level(sizes: np.ndarray, n: int) -> int:
    """The most rows that each cluster can give, as far as it has them, within `n` in all."""
    rising = np.sort(sizes)
    return int(np.max((n - (np.cumsum(rising) - rising)) // np.arange(len(sizes), 0, -1)))


def _lowest(rows: np.ndarray, quotas: np.ndarray) -> np.ndarray:
    order = np.lexsort([rows["key"], rows["label"]])
    labels = rows["label"][order]
    ranks = np.arange(len(order)) - np.searchsorted(labels, labels)
    return rows[np.sort(order[ranks < quotas[labels]])]
