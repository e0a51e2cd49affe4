"""Drawing rows by their numbers: the one way in which a sample's rows leave their source.

Which numbers is settled before, evenly in search/sampling.py or by keys in lowest.py. So the rows
go straight to their places, and a sample is never held twice.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from snstream.execution.executor import Executor
from snstream.execution.job import Collect, Piece
from snstream.execution.local import LocalExecutor
from snstream.io.sources.base import Rows
from snstream.kernels.standalone.unit import unit_rows


class Drawn(NamedTuple):
    rows: Rows
    valid: np.ndarray
    weights: np.ndarray


class Draw(Collect[Drawn]):
    """The rows with these rising numbers, normalised; as int8 if `compact`."""

    def __init__(self, chosen: np.ndarray, compact: bool) -> None:
        self.chosen, self.compact = chosen, compact

    def of(self, piece: Piece) -> Drawn:
        low, high = np.searchsorted(self.chosen, [piece.first, piece.stop])
        within = self.chosen[low:high] - piece.first
        every_row = len(within) == piece.rows.shape[0]
        rows, valid = unit_rows(piece.rows if every_row else piece.rows[within], self.compact)
        piece.check(within[~valid])
        return Drawn(rows, valid, weights_of(piece)[within])

    def pieces(self, executor: Executor, stage: str = "sampling") -> Iterator[Drawn]:
        """Run the pass, and yield the rows as they come."""
        return (drawn for result in executor.stream(self, stage) for drawn in result)

    def placed(self, executor: Executor, places: np.ndarray, stage: str = "sampling") -> Drawn:
        """Run the pass, and return all the rows, with the i-th at `places[i]`."""
        source = executor.source
        shape = 0 if source.sparse else len(places), source.n_columns
        rows = np.empty(shape, np.int8 if self.compact else np.float32)
        valid = np.empty(len(places), bool)
        weights = np.empty(len(places))
        blocks, filled = [], 0
        on_threads = isinstance(executor, LocalExecutor) and not source.sparse
        job = _Placing(self, places, rows) if on_threads else self
        for drawn in job.pieces(executor, stage):
            own = places[filled : filled + len(drawn.valid)]
            filled += len(own)
            valid[own], weights[own] = drawn.valid, drawn.weights
            if source.sparse:
                blocks.append(drawn.rows)
            elif not on_threads:
                rows[own] = drawn.rows
        if source.sparse:
            rows = sparse.vstack(blocks, format="csr")
            blocks.clear()
            rows = rows[np.argsort(places)]
        return Drawn(rows, valid, weights)


class _Placing(Draw):
    """Threads put the rows in their places themselves, since first touching that memory is slow."""

    def __init__(self, draw: Draw, places: np.ndarray, rows: np.ndarray) -> None:
        super().__init__(draw.chosen, draw.compact)
        self.places, self.rows = places, rows

    def of(self, piece: Piece) -> Drawn:
        drawn, first = super().of(piece), np.searchsorted(self.chosen, piece.first)
        self.rows[self.places[first : first + len(drawn.valid)]] = drawn.rows
        return drawn._replace(rows=self.rows[:0])


def weights_of(piece: Piece) -> np.ndarray:
    """Ones, where the rows have no weights."""
    return np.ones(piece.rows.shape[0]) if (weights := piece.weights) is None else weights
