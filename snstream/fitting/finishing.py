"""The passes that follow a search.

A pass finds every row's label under the parameters that entered it. If its step would gain little,
a large fit keeps those. The labels then stand, and the pass has measured the model that is
returned. That is decided in the same way whether or not labels are wanted.

The labels need a reading of their own after a step, for topics and balanced clusters, with
outliers, and where over 33 million are returned as an array.
"""

from dataclasses import dataclass, replace
from typing import Any

from snstream.execution.early_labels import EarlyLabels, GatherAndLabel
from snstream.execution.job import Job
from snstream.fitting.em import EMState, gain_between, gather_job
from snstream.fitting.refill import empty_clusters, refilled
from snstream.fitting.restarts import Procedure
from snstream.kernels.scorer import Scorer
from snstream.model.mstep import Estimate
from snstream.model.tree import Tree


@dataclass(frozen=True)
class Finishing(Procedure):
    early: EarlyLabels | None = None

    def job(self, state: EMState, seed: int) -> Job[Any]:
        if self.early is not None and self.stopping.worth_a_step:
            gather = gather_job(self.options.variant, state, seed)
            if label := self.early.job(self.executor, gather.scorer):
                return GatherAndLabel(gather, label)
        return super().job(state, seed)

    def step(self, state: EMState, gathered: Any, tree: Tree | None) -> EMState:
        stepped = super().step(state, gathered, tree)
        sums = gathered[0]
        held = Estimate(state.parameters, sums.counts, sums.losses)
        if stepped.fell_back or not self._suffices(held, stepped.estimate):
            return stepped
        if not held.parameters.family.mixture:  # its labels depend on the means alone
            held = held._replace(
                parameters=replace(stepped.parameters, means=held.parameters.means)
            )
        if self.early is not None and gathered[1:]:
            self.early.stand_for(Scorer(held.parameters), gathered[1])
        return replace(stepped, estimate=held, fallback=None, converged=True)

    def finish(self, state: EMState) -> EMState:
        return replace(state, estimate=refilled(self.executor, state.estimate))

    def _suffices(self, held: Estimate, stepped: Estimate) -> bool:
        least_gain = self.stopping.worth_a_step
        if not least_gain or len(empty_clusters(self.executor, held.counts)):
            return False
        return gain_between(held.parameters, _objective(held), _objective(stepped)) < least_gain


def _objective(estimate: Estimate) -> float:
    """What EM's step raises: the mean score of the rows, with the memberships of the pass."""
    parameters, counts, losses = estimate
    return float((counts @ parameters.offsets - losses @ parameters.scales) / counts.sum())
