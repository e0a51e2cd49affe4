"""The jobs of fitting: gather statistics, and measure how far memberships have moved."""

from dataclasses import dataclass

import numpy as np

from snstream.execution.job import Job, Piece
from snstream.kernels.scorer import Scorer
from snstream.kernels.tiles.layout import FIRST_INVALID, INVALID, Assignments, Totals
from snstream.model.parameters import Assignment
from snstream.model.statistics import Statistics

_COMPARED = 16
"""How many of a row's largest memberships are compared. The rest are tiny."""


@dataclass
class _Running:
    totals: Totals
    n_rows: int = 0


class Gather(Job[Statistics]):
    """The E-step, and the sums that the M-step needs. `key` seeds stochastic draws."""

    def __init__(self, scorer: Scorer, assignment: Assignment = "soft", key: int = 0) -> None:
        self.scorer, self.assignment, self.key = scorer, assignment, key
        self.footprint = scorer.parameters.means.nbytes

    def begin(self) -> _Running:
        return _Running(self.scorer.new_totals())

    def add(self, state: _Running, piece: Piece) -> None:
        self.add_and_assign(state, piece, 0)

    def add_and_assign(
        self, state: _Running, piece: Piece, top: int, ranks_only: bool = False
    ) -> Assignments:
        found = self.scorer.accumulate(
            piece.rows,
            state.totals,
            assignment=self.assignment,
            row_weights=piece.weights,
            first_row=piece.first,
            key=self.key,
            top=top,
            ranks_only=ranks_only,
        )
        state.n_rows += piece.rows.shape[0]
        if state.totals.tally[INVALID]:
            piece.check([int(state.totals.tally[FIRST_INVALID]) - piece.first])
        return found

    def end(self, state: _Running) -> Statistics:
        return self.scorer.sums.partial(state.totals, state.n_rows, last=True)

    def combine(self, earlier: Statistics, later: Statistics) -> Statistics:
        return self.scorer.sums.add(earlier, later, reuse=False)

    def absorb(self, earlier: Statistics, later: Statistics) -> Statistics:
        return self.scorer.sums.add(earlier, later, reuse=True)

    def finish(self, total: Statistics) -> Statistics:
        return self.scorer.sums.finish(total)


class MembershipChange(Job[np.ndarray]):
    """The weighted sum of squared changes in the memberships between two models.

    Both are worked out as the rows pass, so nothing is stored for each row.
    """

    def __init__(self, before: Scorer, after: Scorer, hard: bool) -> None:
        self.scorers = before, after
        self.top = 1 if hard else min(_COMPARED, after.parameters.n_components)
        self.hard = hard

    def begin(self) -> np.ndarray:
        return np.zeros(1)

    def add(self, state: np.ndarray, piece: Piece) -> None:
        old, new = (scorer.assign(piece.rows, self.top) for scorer in self.scorers)
        if self.hard:
            squares = 2.0 * (old.label[:, 0] != new.label[:, 0])
        else:
            same = old.label[:, :, None] == new.label[:, None, :]
            moved = old.probability - (same * new.probability[:, None, :]).sum(axis=2)
            gained = new.probability * ~same.any(axis=1)
            squares = (moved**2 + gained**2).sum(axis=1)
        state += np.nansum(squares if piece.weights is None else squares * piece.weights)

    def combine(self, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        return earlier + later
