"""Deterministic annealing: soft memberships that harden step by step."""

import numpy as np

from snstream.execution.sample import Sample
from snstream.kernels.scorer import Scorer
from snstream.model.family import VON_MISES_FISHER
from snstream.model.mstep import step_means
from snstream.model.parameters import Parameters
from snstream.search.partition import Partition

_START = 1.5
"""The first concentration, as a multiple of the one below which clusters melt together."""
_WINDOW = 7.0
"""Warm memberships are cut off early: they only steer, and the cost follows their number."""


def anneal(sample: Sample, means: np.ndarray, n_steps: int, rng: np.random.Generator) -> np.ndarray:
    melting, natural = _concentration_range(sample, means, rng)
    if natural <= _START * melting:
        return means  # the model's own memberships are that soft already
    dense = False
    # Means find their places while it is warm, so most steps are spent there.
    for cooled in np.linspace(0, 1, n_steps, endpoint=False) ** 3:
        concentration = (_START * melting) ** (1 - cooled) * natural**cooled
        warm = Parameters.even(VON_MISES_FISHER, means, concentration)
        statistics = sample.gather(Scorer(warm, dense, _WINDOW))
        means = step_means(warm, statistics).means
        dense = statistics.dense
    return means


def _concentration_range(
    sample: Sample, means: np.ndarray, rng: np.random.Generator
) -> tuple[float, float]:
    """The concentration at which these clusters would just split, and the one that fits them.

    A cluster holds together while concentration * top eigenvalue of its scatter is below its
    mean cosine.
    """
    labels, losses = sample.closest(means)
    partition = Partition(sample, labels, len(means))
    along = partition.main_axes(means, rng.random(len(sample))).along
    loss = max(float(np.average(losses, weights=sample.weights)), 1e-12)
    top_eigenvalue = max(float(np.average(along**2, weights=sample.weights)), 1e-12)
    cosine = max(1 - loss / 2, 1e-3)
    return cosine / top_eigenvalue, cosine * (sample.n_columns - 1) / (loss * (1 + cosine) / 2)
