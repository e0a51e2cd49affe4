"""Labels from the pass of a fit that may be its last, which then spare a further reading."""

import hashlib
from abc import ABC, abstractmethod
from typing import Any, TypeVar

import numpy as np

from snstream.execution.assign import assign_piece
from snstream.execution.executor import Executor
from snstream.execution.gather import Gather
from snstream.execution.job import Job, Listing, Piece, Together
from snstream.kernels.tiles.layout import Assignments
from snstream.kernels.votes import Labeller, TopicScorer

T = TypeVar("T")

_MOST_KEPT = 1 << 25
"""A pass adds up its results on one worker. So it brings at most 128 MB of labels with it."""


class LabelJob(Job[T]):
    """A job that needs only each row's `top` assignments, whoever finds them."""

    ranks_only = False
    """It has no use for their memberships."""

    def __init__(self, scorer: Labeller, top: int) -> None:
        self.scorer, self.top = scorer, top

    def add(self, state: Any, piece: Piece) -> None:
        self.take(state, piece, assign_piece(self.scorer, piece, self.top))

    @abstractmethod
    def take(self, state: Any, piece: Piece, found: Assignments) -> None: ...


class GatherAndLabel(Together):
    """The statistics are those of `gather` alone, bit for bit."""

    def __init__(self, gather: Gather, label: LabelJob[Any]) -> None:
        super().__init__([gather, label])
        self.gather, self.label = gather, label

    def add(self, state: list[Any], piece: Piece) -> None:
        found = self.gather.add_and_assign(state[0], piece, self.label.top, self.label.ranks_only)
        self.label.take(state[1], piece, found)


class EarlyLabels(ABC):
    """Where such labels wait. They serve only if the fit ends at the parameters that gave them."""

    _digest: str | None = None

    @abstractmethod
    def job(self, executor: Executor, scorer: Labeller) -> LabelJob[Any] | None:
        """For the next pass, unless the labels must have one of their own."""

    @abstractmethod
    def keep(self, result: Any) -> None: ...

    def stand_for(self, scorer: Labeller, result: Any) -> None:
        """Take the result of the last job, which had this scorer."""
        self.keep(result)
        self._digest = digest_of(scorer)

    def are_of(self, scorer: Labeller) -> bool:
        return self._digest is not None and self._digest == digest_of(scorer)


class _ListLabels(LabelJob[list[np.ndarray]], Listing[np.ndarray]):
    def take(self, state: list[np.ndarray], piece: Piece, found: Assignments) -> None:
        state.append(found.label[:, 0])


class KeptLabels(EarlyLabels):
    """In memory."""

    labels: np.ndarray

    def job(self, executor: Executor, scorer: Labeller) -> LabelJob[Any] | None:
        return _ListLabels(scorer, 1) if executor.source.n_rows <= _MOST_KEPT else None

    def keep(self, result: list[np.ndarray]) -> None:
        self.labels = np.concatenate(result)


def digest_of(scorer: Labeller) -> str:
    """Of all that decides its labels, but for the routes."""
    parameters = scorer.parameters
    arrays: list[Any] = [parameters.means, parameters.offsets, parameters.scales]
    if isinstance(scorer, TopicScorer):
        tree = scorer.tree
        arrays += [parameters.weights, tree.parents, tree.leaves, tree.topic_of, *tree.ids.values()]
        arrays.append([tree.n_topics, tree.n_fitted, tree.concentration, tree.n_voters])
    digest = hashlib.sha256(parameters.family.name.encode())
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()
