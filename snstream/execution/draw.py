"""The jobs that draw rows out of a source: chosen ones, or those that a model serves worst."""

from typing import NamedTuple

import numpy as np

from snstream.execution.assign import assign_piece
from snstream.execution.job import Collect, Piece
from snstream.io.sources.base import Rows
from snstream.kernels.scorer import Scorer
from snstream.kernels.standalone.unit import unit_rows
from snstream.model.family import SPHERICAL_KMEANS


class Drawn(NamedTuple):
    rows: Rows
    valid: np.ndarray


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
        return Drawn(rows, valid)


class Picked(NamedTuple):
    rows: Rows
    weights: np.ndarray
    importance: np.ndarray
    draws: np.ndarray


class DrawByLoss(Collect[Picked]):
    """The rows whose priority exceeds `least`, normalised.

    A row's importance is its weight times the sum of its cluster's `shares` and its squared chord
    over `unit_loss`. Its draw depends on the key and its number alone.
    """

    def __init__(
        self, scorer: Scorer, shares: np.ndarray, unit_loss: float, least: float, key: int
    ) -> None:
        self.scorer, self.shares, self.unit_loss = scorer, shares, unit_loss
        self.least, self.key = least, key

    def of(self, piece: Piece) -> Picked:
        found, n_rows = assign_piece(self.scorer, piece, 1), piece.rows.shape[0]
        weights = np.ones(n_rows) if piece.weights is None else piece.weights
        losses = SPHERICAL_KMEANS.loss(found.angle[:, 0])
        importance = weights * (self.shares[found.label[:, 0]] + losses / self.unit_loss)
        draws = piece.draws(self.key)
        kept = np.flatnonzero(importance > self.least * (1 - draws))  # never NaN, of invalid rows
        return Picked(unit_rows(piece.rows[kept])[0], weights[kept], importance[kept], draws[kept])
