"""Mini-batch steps over a sample. Its order is random, so each batch mixes all the chunks."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, cycle, islice, pairwise, repeat

import numpy as np

from snstream.execution.progress import Advance
from snstream.execution.routing import STEERING_LOSS, steering_routes
from snstream.execution.sample import Sample
from snstream.fitting.em import EMState
from snstream.model.family import SPHERICAL_KMEANS, VON_MISES_FISHER
from snstream.model.geometry import normalize
from snstream.model.parameters import Parameters
from snstream.search.partition import Partition, directions_of
from snstream.search.sampling import distinct_rows

_AVERAGING, _SHAKING = 32, 12
"""Rows for each mean in a batch. The noise of the second is about all that small clusters bear."""
_MIN_BATCH = 12_288  # rows that dwarf a step's fixed cost
_STEPS_BETWEEN_GROUPINGS = 12  # means move little in a step
_LOSS = STEERING_LOSS / 2
"""Over many steps, means settle within their groups unless the routes are wide."""
_APART = 1e-3  # a squared chord, well above what int8 does to a copy
_BRISK_STEPS = 4
_WHILE_SHAKING = 0.5  # the share of their weight that earlier rows keep in a step


class Minibatches:
    """Hard assignments, and running averages of each cluster's rows."""

    def __init__(self, state: EMState) -> None:
        self.start = start = state.parameters
        self.family = VON_MISES_FISHER if start.family.mixture else SPHERICAL_KMEANS
        self.means = start.means.astype(np.float32)
        self.routes = state.routes
        self.weights, self.concentrations = start.weights, start.concentrations
        self.sizes = np.zeros(len(self.means))
        self.averages = np.zeros_like(self.means)

    @property
    def parameters(self) -> Parameters:
        return replace(self.start, means=normalize(self.means), weights=self.weights)

    def shake(
        self, sample: Sample, n_rows: int, rng: np.random.Generator, advance: Advance
    ) -> None:
        """Steps on small batches that soon forget. The noise lifts means out of shallow optima."""
        count = self._n_batches(sample, _SHAKING)
        batches = islice(_batches(sample, count, rng), round(count * n_rows / len(sample)))
        self._run(sample, zip(batches, repeat(_WHILE_SHAKING)), advance)

    def average(self, sample: Sample, rng: np.random.Generator, advance: Advance) -> None:
        """Steps once over the sample, which add to the averages of any earlier one.

        The very first rows count less, so that the means can leave their start behind.
        """
        count = self._n_batches(sample, _AVERAGING)
        n_brisk = 0 if self.sizes.any() else min(_BRISK_STEPS, count)
        kept = chain((step / (step + 1) for step in range(n_brisk)), repeat(1.0, count - n_brisk))
        self._run(sample, zip(_batches(sample, count, rng), kept, strict=False), advance)

    def refill(self, sample: Sample) -> None:
        """Put each mean that got no row on one that fits badly, but never on another mean."""
        if not len(empty := np.flatnonzero(self.sizes == 0)):
            return
        few = sample[: min(_AVERAGING * len(empty), _MIN_BATCH)]
        few = few[distinct_rows(few.rows)]
        chords = few.closest(self.means)[1]
        worst = np.argsort(-chords, kind="stable")[: min(len(empty), np.sum(chords > _APART))]
        self.means[empty[: len(worst)]] = few.directions(worst, np.float32)

    def _n_batches(self, sample: Sample, rows_each: int) -> int:
        return max(len(sample) // max(rows_each * len(self.means), _MIN_BATCH), 1)

    def _run(self, sample: Sample, steps: Iterable[tuple[Sample, float]], advance: Advance) -> None:
        """A step has a batch, and the share of their weight that the earlier rows keep."""
        for number, (batch, kept) in enumerate(steps):
            if number % _STEPS_BETWEEN_GROUPINGS == 0 and len(batch) < len(sample):
                self.routes = steering_routes(sample, self.means, self.routes, _LOSS)
            self._step(batch, kept)
            advance(len(batch))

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
    """The sample in `count` parts, over and over."""
    for low, high in cycle(pairwise(np.linspace(0, len(sample), count + 1).astype(int))):
        yield sample[low:high] if sample.importance is None else sample.subset(high - low, rng)
