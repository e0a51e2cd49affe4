"""A sample of rows held in memory, on which the search runs the same passes as on a store."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import TypeVar

import numpy as np

from snstream.execution.assign import (
    Assign,
    AssignRoughly,
    assign_all,
    best_label,
    labels_and_angles,
)
from snstream.execution.executor import Executor
from snstream.execution.gather import Gather
from snstream.execution.job import Dataset, Job
from snstream.execution.local import LocalExecutor
from snstream.execution.plan import Span
from snstream.execution.resources import Resources
from snstream.io.sources.arrays.memory import ArraySource, SparseSource
from snstream.io.sources.base import Rows
from snstream.io.sources.weights import ArrayWeights
from snstream.kernels.scorer import Scorer
from snstream.kernels.votes import Labeller
from snstream.model.family import SPHERICAL_KMEANS
from snstream.model.geometry import normalize
from snstream.model.parameters import Assignment, Parameters
from snstream.model.routes import Routes
from snstream.model.statistics import Statistics

T = TypeVar("T")

_PAIRS_FOR_A_THREAD = 1 << 18  # of a row and a mean: about a millisecond of work


@dataclass(frozen=True, eq=False)
class Sample:
    """Valid rows in random order."""

    rows: Rows
    weights: np.ndarray
    """Positive, and about 1 on average."""
    resources: Resources
    importance: np.ndarray | None = None
    """What a row's chance to be in a subset follows. If None, any range of rows is a sample too."""

    def __len__(self) -> int:
        return self.rows.shape[0]

    def __getitem__(self, which: slice | np.ndarray) -> Sample:
        importance = None if self.importance is None else self.importance[which]
        return Sample(self.rows[which], self.weights[which], self.resources, importance)

    def subset(self, size: int, rng: np.random.Generator) -> Sample:
        """Up to `size` rows that stand for all."""
        if self.importance is None or size >= len(self):
            return self[:size] if size < len(self) else self
        priorities = self.importance / (1 - rng.random(len(self)))
        chosen, factors = by_priority(self.importance, priorities, size)
        weights, importance = self.weights[chosen] * factors, self.importance[chosen] * factors
        return Sample(self.rows[chosen], weights / weights.mean(), self.resources, importance)

    def stretch(self, size: int, rng: np.random.Generator) -> Sample:
        """Like `subset`, but other rows each time, so that steps do not fit the same noise."""
        if self.importance is not None or size >= len(self):
            return self.subset(size, rng)
        return self[(first := rng.integers(len(self) - size + 1)) : first + size]

    @property
    def n_columns(self) -> int:
        return self.rows.shape[1]

    @property
    def executor(self) -> Executor:
        source = ArraySource if isinstance(self.rows, np.ndarray) else SparseSource
        data = Dataset(source(self.rows, "the sample"), ArrayWeights(self.weights))
        return LocalExecutor(data, self.resources)

    def directions(self, which: slice | np.ndarray, dtype: type = np.float64) -> np.ndarray:
        """Some rows as means: dense, and of unit length."""
        rows = self.rows[which]
        return normalize(rows if isinstance(rows, np.ndarray) else rows.toarray(), dtype)

    def reduce(self, job: Job[T]) -> T:
        return self.executor.reduce(job)

    def gather(self, scorer: Scorer, assignment: Assignment = "soft") -> Statistics:
        return self.reduce(Gather(scorer, assignment))

    def nearest(
        self, means: np.ndarray, top: int = 1, routes: Routes | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's `top` nearest means and its squared chords to them, both (n, top)."""
        return self.nearest_by(nearest_scorer(means, routes), top)

    def closest(
        self, means: np.ndarray, routes: Routes | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's one nearest mean and its squared chord to it, both (n,)."""
        labels, chords = self.nearest(means, 1, routes)
        return labels[:, 0], chords[:, 0]

    def nearest_by(self, scorer: Scorer, top: int) -> tuple[np.ndarray, np.ndarray]:
        """`nearest` with a `nearest_scorer`, whose packed means then serve many samples."""
        executor = self._sharing_out(scorer)
        if scorer.routes is not None and scorer.routes.rough:
            labels, scores = assign_all(executor, AssignRoughly(scorer, top))
            return labels, np.maximum(-scores, 0, dtype=np.float64)
        labels, angles = assign_all(executor, Assign(scorer, top, labels_and_angles))
        return labels, SPHERICAL_KMEANS.loss(angles)

    def labels(self, parameters: Parameters, routes: Routes | None) -> np.ndarray:
        scorer = Scorer(parameters, routes=routes)
        if routes is not None and routes.rough:
            return assign_all(self.executor, AssignRoughly(scorer, 1))[0][:, 0]
        return self.labelled_by(scorer)

    def labelled_by(self, labeller: Labeller) -> np.ndarray:
        return assign_all(self._sharing_out(labeller), Assign(labeller, 1, best_label))[0]

    def _sharing_out(self, labeller: Labeller) -> Executor:
        """Few rows that meet many means still go to all threads. No row's result depends on it."""
        executor = self.executor
        count = min(self.resources.n_threads, len(self) * labeller.n_labels // _PAIRS_FOR_A_THREAD)
        if len(executor.spans) < min(count, len(self)):
            stops = Span(0, len(self), min(count, len(self))).segment_stops
            executor.spans = [Span(*ends) for ends in pairwise([0, *stops])]
        return executor


def as_rows(means: np.ndarray, resources: Resources) -> Sample:
    """Means as a sample, to find their neighbours."""
    return Sample(means.astype(np.float32, copy=False), np.ones(len(means)), resources)


def nearest_scorer(means: np.ndarray, routes: Routes | None = None) -> Scorer:
    return Scorer(Parameters.even(SPHERICAL_KMEANS, means), routes=routes)


def by_priority(
    importance: np.ndarray, priorities: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Priority sampling (Duffield, Lund and Thorup): the `size` rows of highest priority.

    A priority is the importance over a uniform draw. Returns the rows, and one over the chance that
    each had. The most important are certain.
    """
    if size >= len(importance):
        return np.arange(len(importance)), np.ones(len(importance))
    order = np.argpartition(-priorities, size)
    chosen = np.sort(order[:size])
    return chosen, np.maximum(priorities[order[size]] / importance[chosen], 1)
