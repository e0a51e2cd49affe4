"""A sample of rows held in memory, on which the search runs the same passes as on a store."""

from __future__ import annotations

from dataclasses import dataclass, replace
from operator import attrgetter
from typing import TypeVar

import numpy as np

from snstream.execution.assign import Assign, assign_all
from snstream.execution.executor import Executor
from snstream.execution.gather import Gather
from snstream.execution.job import Dataset, Job
from snstream.execution.local import LocalExecutor
from snstream.execution.resources import Resources
from snstream.io.sources.arrays.memory import ArraySource, SparseSource
from snstream.io.sources.base import Rows
from snstream.kernels.scorer import Scorer
from snstream.model.family import SPHERICAL_KMEANS
from snstream.model.geometry import normalize
from snstream.model.parameters import Assignment, Parameters
from snstream.model.statistics import Statistics

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Sample:
    """Valid rows in random order, so that any range of them is a sample too."""

    rows: Rows
    weights: np.ndarray
    """Positive, with a mean of 1."""
    resources: Resources

    def __len__(self) -> int:
        return self.rows.shape[0]

    def __getitem__(self, which: slice | np.ndarray) -> Sample:
        return replace(self, rows=self.rows[which], weights=self.weights[which])

    @property
    def n_columns(self) -> int:
        return self.rows.shape[1]

    @property
    def executor(self) -> Executor:
        source = ArraySource if isinstance(self.rows, np.ndarray) else SparseSource
        return LocalExecutor(Dataset(source(self.rows, "the sample"), self.weights), self.resources)

    def directions(self, which: slice | np.ndarray) -> np.ndarray:
        """A few rows as means: dense, float64 and of unit length."""
        rows = self.rows[which]
        return normalize(rows if isinstance(rows, np.ndarray) else rows.toarray())

    def reduce(self, job: Job[T]) -> T:
        return self.executor.reduce(job)

    def gather(self, scorer: Scorer, assignment: Assignment = "soft") -> Statistics:
        return self.reduce(Gather(scorer, assignment))

    def nearest(self, means: np.ndarray, top: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Each row's `top` nearest means and its squared chords to them, both (n, top)."""
        job = Assign(nearest_scorer(means), top, attrgetter("label", "angle"))
        labels, angles = assign_all(self.executor, job)
        return labels, SPHERICAL_KMEANS.loss(angles)


def as_rows(means: np.ndarray, resources: Resources) -> Sample:
    """Means as a sample, to find their neighbours."""
    return Sample(means.astype(np.float32), np.ones(len(means)), resources)


def nearest_scorer(means: np.ndarray) -> Scorer:
    return Scorer(Parameters.even(SPHERICAL_KMEANS, means))
