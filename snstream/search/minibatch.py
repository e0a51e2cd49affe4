"""Mini-batch steps over a sample. Its order is random, so each batch mixes all the chunks."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from snstream.execution.progress import Advance
from snstream.execution.routing import STEERING_LOSS, steering_routes
from snstream.execution.sample import Sample
from snstream.fitting.em import EMState
from snstream.model.family import SPHERICAL_KMEANS, VON_MISES_FISHER
from snstream.model.parameters import Parameters
from snstream.search.partition import Partition, directions_of

_ROWS_PER_COMPONENT = 32  # in a batch; a safe guess between noisy steps and too few of them
_MIN_BATCH = 16384  # a safe guess at the rows that dwarf a step's fixed cost
_STEPS_BETWEEN_GROUPINGS = 6  # a safe guess: means move little in a step
_FINAL_LOSS = STEERING_LOSS / 4
"""Routes pull the means aside. On real rows, these wider ones left 0.08% less loss."""


class Minibatches:
    """Hard assignments, and running averages of each cluster's rows.

    `final` ones are meant to leave means that a pass has no cause to move.
    """

    def __init__(self, state: EMState, final: bool = False) -> None:
        self.final = final
        start = state.parameters
        self.family = VON_MISES_FISHER if start.family.mixture else SPHERICAL_KMEANS
        self.means = start.means.astype(np.float32)
        self.routes = state.routes
        self.weights, self.concentrations = start.weights, start.concentrations
        self.sizes = np.zeros(len(self.means))
        self.averages = np.zeros_like(self.means)

    def run(self, sample: Sample, forget: bool, rng: np.random.Generator, advance: Advance) -> None:
        """Steps once over the sample. If they `forget`, they do so less and less."""
        n_steps = max(len(sample) // max(_ROWS_PER_COMPONENT * len(self.means), _MIN_BATCH), 1)
        loss = _FINAL_LOSS if self.final else STEERING_LOSS
        for step, batch in enumerate(_batches(sample, n_steps, rng)):
            # Final steps need their wider routes from the first.
            if (step if self.final else step + 1) % _STEPS_BETWEEN_GROUPINGS == 0:
                self.routes = steering_routes(sample, self.means, self.routes, loss)
            self._step(batch, self._kept(step, n_steps) if forget else 1.0)
            advance(len(batch))

    def _kept(self, step: int, n_steps: int) -> float:
        """The share of their weight that the earlier rows keep."""
        if self.final:  # A row weighs as its step's number, which is worth 3/4 of an even average.
            return step / (step + 1)
        # Early steps keep nothing and so move fast, and the last third of the rows decides.
        return 1 - (1 / n_steps) ** ((step / n_steps) ** 2)

    def _step(self, batch: Sample, kept: float) -> None:
        current = Parameters(self.family, self.means, self.weights, self.concentrations)
        partition = Partition(batch, batch.labels(current, self.routes), len(self.means))
        self.sizes = kept * self.sizes + partition.sizes
        change = partition.averages()
        change -= self.averages
        change *= (partition.sizes / np.maximum(self.sizes, 1e-300)).astype(np.float32)[:, None]
        self.averages += change
        change[:] = self.averages
        self.means = directions_of(change, self.means)
        # A cluster that has no row in one batch must still be able to win those of the next.
        weights = np.maximum(self.sizes / self.sizes.sum(), 1 / len(batch))
        self.weights = weights / weights.sum()


def _batches(sample: Sample, count: int, rng: np.random.Generator) -> Iterator[Sample]:
    edges = np.linspace(0, len(sample), count + 1).astype(int)
    for low, high in pairwise(edges):
        yield sample[low:high] if sample.importance is None else sample.subset(high - low, rng)
