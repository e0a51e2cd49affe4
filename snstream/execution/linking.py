"""Gathering the links between components, on the sweep that gathers the other statistics."""

import numpy as np

from snstream.execution.early_labels import LabelJob
from snstream.execution.job import Piece
from snstream.kernels.scorer import Scorer
from snstream.kernels.tiles.layout import Assignments
from snstream.model.links import LINKED, Links

_LEAST_WAITING = 1 << 19  # links that may pile up before they are summed: a few MB


class GatherLinks(LabelJob[list[Links]]):
    """Each row that has any weight counts once. The result is one item."""

    ranks_only = True

    def __init__(self, scorer: Scorer) -> None:
        super().__init__(scorer, min(LINKED, scorer.n_labels))

    def begin(self) -> list[Links]:
        return []

    def take(self, state: list[Links], piece: Piece, found: Assignments) -> None:
        counted = found.label[:, 0] >= 0
        if piece.weights is not None:
            counted &= piece.weights > 0
        state.append(Links.of_rows(np.compress(counted, found.label, axis=0)))

    def end(self, state: list[Links]) -> list[Links]:
        return self.finish(state)

    def combine(self, earlier: list[Links], later: list[Links]) -> list[Links]:
        """Waiting until the links have doubled keeps the cost in step with the rows."""
        earlier.extend(later)
        first, *waiting = (len(part.source) for part in earlier)
        return self.finish(earlier) if sum(waiting) > max(first, _LEAST_WAITING) else earlier

    def finish(self, total: list[Links]) -> list[Links]:
        return [Links.summed(total, self.scorer.n_labels)]
