"""Mini-batch steps over a sample. Its order is random, so each batch mixes all the chunks."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from snstream.execution.progress import Advance
from snstream.fitting.moves import move_means
from snstream.fitting.sample import Sample
from snstream.kernels.scorer import Scorer
from snstream.model.family import SPHERICAL_KMEANS, VON_MISES_FISHER
from snstream.model.mstep import maximize
from snstream.model.parameters import Parameters, Variant
from snstream.model.statistics import Statistics

_ROWS_PER_COMPONENT = 32
_MIN_BATCH = 16384
_STEPS_BETWEEN_MOVES = 4


def batch_rows(n_components: int) -> int:
    return max(_ROWS_PER_COMPONENT * n_components, _MIN_BATCH)


class Running(NamedTuple):
    parameters: Parameters
    memory: Statistics | None = None


def run_minibatches(
    sample: Sample,
    start: Parameters | Running,
    n_rows: int,
    rng: np.random.Generator,
    advance: Advance,
) -> Running:
    """Steps over about `n_rows` rows, on running sums that forget less and less.

    The steps use the chordal loss, whose sums do not depend on the means that they were taken
    at. Given the result of an earlier run, they go on from it and forget nothing.
    """
    current, memory = start if isinstance(start, Running) else Running(start)
    family = VON_MISES_FISHER if current.family.mixture else SPHERICAL_KMEANS
    variant = Variant(family, "shared", "soft" if family.mixture else "hard")
    current, count, exploring = (
        replace(current, family=family),
        current.n_components,
        memory is None,
    )
    n_batches = max(len(sample) // batch_rows(count), 1)
    edges = np.linspace(0, len(sample), n_batches + 1).astype(int)
    n_steps, dense = max(round(n_rows / edges[1]), 1), False
    for step in range(n_steps):
        batch, done = sample[slice(*edges[step % n_batches :][:2])], step / n_steps
        if exploring and count > 1 and done < 0.6 and (step + 1) % _STEPS_BETWEEN_MOVES == 0:
            means = move_means(batch, current, rng, boldness=1.0, most=max(count // 16, 1)).means
            if memory is not None:
                _scale(memory, (means == current.means).all(axis=1))
            current = with_means(current, means)
        statistics = batch.gather(Scorer(current, dense), variant.assignment)
        dense = statistics.dense
        if memory is not None:
            _scale(memory, np.full(count, _kept_share(done, n_batches) if exploring else 1.0))
            statistics.add(memory)
        # The chordal loss at any mean follows from the sums: Q = 2 (N - S·μ).
        along = np.einsum("ij,ij->i", statistics.sums, current.means)
        statistics.losses = np.maximum(2 * (statistics.counts - along), 0)
        current, memory = maximize(variant, current, statistics).parameters, statistics
        advance(len(batch))
    return Running(current, memory)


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
