"""The new rows of an update: passes over them, and what they add to the model's record."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from snstream.execution.early_labels import GatherAndLabel
from snstream.execution.executor import Executor
from snstream.execution.gather import Gather
from snstream.execution.job import Job
from snstream.execution.linking import GatherLinks
from snstream.execution.recall import routes_for
from snstream.execution.resources import hand_back_memory
from snstream.kernels.scorer import Scorer
from snstream.model.fitted import Fitted, Record
from snstream.model.links import Links
from snstream.model.parameters import Assignment, Parameters
from snstream.model.rings import fading
from snstream.model.statistics import Statistics


class Updated(NamedTuple):
    fitted: Fitted
    counts: np.ndarray
    """The weight of the new rows in each component."""
    angles: np.ndarray
    """The histogram of their angles in the model as it was before them."""


class Batch:
    """It may have no rows, where a model is only to grow from those that it took earlier."""

    def __init__(
        self,
        record: Record,
        executor: Executor,
        half_life: float | None,
        recall: float | None,
    ) -> None:
        self.executor, self.resources = executor, executor.resources
        self.n_rows = executor.source.n_rows
        self.fading = fading(self.n_rows, half_life)
        self.rng = np.random.default_rng([record.seed, record.n_rows])
        self._record, self._recall = record, recall
        self._n_passes = 0

    def gather(self, parameters: Parameters, assignment: Assignment) -> Statistics:
        if not self.n_rows:
            return Statistics.zeros(np.zeros(parameters.means.shape))
        return self._pass(self._gather_job(parameters, assignment))

    def gather_and_link(self, parameters: Parameters) -> tuple[Statistics, Links]:
        gather = self._gather_job(parameters, "soft")
        statistics, (links,) = self._pass(GatherAndLabel(gather, GatherLinks(gather.scorer)))
        return statistics, links

    def record_after(self, new: Statistics | None, grown: bool) -> Record:
        record = self._record
        if new is not None:
            n_skipped = record.n_skipped + new.n_skipped
            record = replace(record, n_rows=record.n_rows + new.n_rows, n_skipped=n_skipped)
        return replace(record, n_updates=record.n_updates + 1, awaits_growth=not grown)

    def _gather_job(self, parameters: Parameters, assignment: Assignment) -> Gather:
        routes, measured = routes_for(self.executor, parameters, self._recall)
        hand_back_memory()
        self._record = replace(self._record, recall=measured)
        return Gather(Scorer(parameters, routes=routes), assignment, int(self.rng.integers(2**63)))

    def _pass(self, job: Job[Any]) -> Any:
        self._n_passes += 1
        return self.executor.reduce(job, f"pass {self._n_passes}")
