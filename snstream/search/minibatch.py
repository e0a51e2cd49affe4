"""Mini-batch steps over a sample. Its order is random, so each batch mixes all the chunks."""

from dataclasses import replace
from itertools import cycle, pairwise
from typing import NamedTuple

import numpy as np

from snstream.execution.progress import Advance
from snstream.kernels.scorer import Scorer
from snstream.model.family import SPHERICAL_KMEANS, VON_MISES_FISHER
from snstream.model.geometry import dots
from snstream.model.mstep import maximize
from snstream.model.parameters import Parameters, Variant
from snstream.model.statistics import Statistics
from snstream.search.sample import Sample
from snstream.search.split_merge import move_means

_ROWS_PER_COMPONENT = 32
_MIN_BATCH = 16384
_STEPS_BETWEEN_MOVES = 4


class MinibatchState(NamedTuple):
    parameters: Parameters
    memory: Statistics | None = None


def run_minibatches(
    sample: Sample,
    start: MinibatchState,
    n_rows: int,
    rng: np.random.Generator,
    advance: Advance,
) -> MinibatchState:
    """Steps over about `n_rows` rows, on running sums that forget less and less.

    The steps use the chordal loss, whose sums do not depend on the means that they were taken
    at. Given the result of an earlier run, they go on from it and forget nothing.
    """
    (current, memory), count = start, start.parameters.n_components
    family = VON_MISES_FISHER if current.family.mixture else SPHERICAL_KMEANS
    variant = Variant(family, "shared", "soft" if family.mixture else "hard")
    current, exploring, dense = replace(current, family=family), memory is None, False
    batches = _batches(sample, count)
    n_steps = max(round(n_rows / len(batches[0])), 1)
    for step, batch in zip(range(n_steps), cycle(batches)):
        done = step / n_steps
        if exploring and count > 1 and done < 0.6 and (step + 1) % _STEPS_BETWEEN_MOVES == 0:
            current = _moved(batch, current, memory, rng)
        statistics = batch.gather(Scorer(current, dense), variant.assignment)
        dense = statistics.dense
        if memory is not None:
            _scale(memory, np.full(count, _kept_share(done, len(batches)) if exploring else 1.0))
            statistics.add(memory)
        # The chordal loss at any mean follows from the sums: Q = 2 (N - S·μ).
        along = dots(statistics.sums, current.means)
        statistics.losses = np.maximum(2 * (statistics.counts - along), 0)
        current, memory = maximize(variant, current, statistics).parameters, statistics
        advance(len(batch))
    return MinibatchState(current, memory)


def _batches(sample: Sample, n_components: int) -> list[Sample]:
    count = max(len(sample) // max(_ROWS_PER_COMPONENT * n_components, _MIN_BATCH), 1)
    edges = np.linspace(0, len(sample), count + 1).astype(int)
    return [sample[low:high] for low, high in pairwise(edges)]


def _moved(
    batch: Sample, current: Parameters, memory: Statistics | None, rng: np.random.Generator
) -> Parameters:
    """Make a round of moves. A mean that moves forgets its rows."""
    most = max(current.n_components // 16, 1)
    means = move_means(batch, current, rng, boldness=1.0, most=most).means
    if memory is not None:
        _scale(memory, (means == current.means).all(axis=1))
    return with_means(current, means)


def with_means(current: Parameters, means: np.ndarray) -> Parameters:
    """Parameters after moves: a mean that has moved gets an even share of weight to start with."""
    moved = (means != current.means).any(axis=1)
    weights = np.where(moved, np.maximum(current.weights, 1 / len(means)), current.weights)
    return Parameters(current.family, means, weights / weights.sum(), current.concentrations)


def _kept_share(done: float, n_batches: int) -> float:
    """Early steps keep nothing and so move fast; the last ones average over the whole sample."""
    return 1 - (1 / n_batches) ** (done**2)


def _scale(statistics: Statistics, factors: np.ndarray) -> None:
    statistics.counts *= factors
    statistics.sums *= factors[:, None]
