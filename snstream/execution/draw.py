"""The job that draws chosen rows out of a source."""

from typing import NamedTuple

import numpy as np

from snstream.execution.job import Collect, Piece
from snstream.io.sources.base import Rows
from snstream.kernels.unit import unit_rows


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
