"""Fitting to rings, the summaries of past rows, in place of the rows themselves."""

import numpy as np
from scipy import sparse

from snstream.execution.resources import Resources
from snstream.execution.sample import Sample
from snstream.model.family import SPHERICAL_KMEANS, Family
from snstream.model.geometry import angle_between
from snstream.model.mstep import Estimate, maximize
from snstream.model.parameters import Parameters, Variant
from snstream.model.rings import Rings, expected_loss, pull, stiffness
from snstream.model.statistics import Statistics

FEWEST_RINGS = 512
_MOST_ENTRIES = 1 << 25
"""Very wide rings are dense however sparse their rows were, so fewer are kept."""
_CHOICES = 8
"""A ring is shared among so many of its nearest means. The others would get next to nothing."""
_ENTRIES_AT_ONCE = 1 << 18  # of the differences between centres, which then stay in the cache


def most_rings(n_components: int, n_columns: int) -> int:
    """Several for each component, so that it can be split; but never fewer than two."""
    wanted = min(max(8 * n_components, FEWEST_RINGS), 2 * n_components + 4096)
    return max(min(wanted, _MOST_ENTRIES // n_columns), 2 * n_components)


def as_sample(family: Family, rings: Rings, resources: Resources) -> Sample:
    """The centres as rows, each weighted by how hard it holds a mean."""
    holds = rings.counts * stiffness(family, rings.centres.shape[1] - 1, rings.mean_losses)
    return Sample(rings.centres.astype(np.float32), holds / holds.mean(), resources)


def held_by(rings: Rings, owner: np.ndarray, parameters: Parameters) -> Statistics:
    """The statistics of the rings' rows, if each ring lies whole with the component `owner`."""
    angles = np.empty((rings.size, 1))
    step = max(_ENTRIES_AT_ONCE // rings.centres.shape[1], 1)
    for first in range(0, rings.size, step):
        part = slice(first, first + step)
        angles[part, 0] = angle_between(rings.centres[part], parameters.means[owner[part]])
    return ring_statistics(parameters, rings, owner[:, None], angles, soft=False)


def ring_statistics(
    parameters: Parameters, rings: Rings, labels: np.ndarray, angles: np.ndarray, soft: bool
) -> Statistics:
    """What the rings' rows would add to a pass, given each ring's (M, choices) likeliest means."""
    family, p, count = parameters.family, parameters.p, parameters.n_components
    losses = expected_loss(family, p, rings.mean_losses[:, None], angles)
    scores = parameters.offsets[labels] - parameters.scales[labels] * losses
    best = scores.max(axis=1, keepdims=True)
    chosen = np.arange(labels.shape[1]) == scores.argmax(axis=1)[:, None]
    shares = np.exp(scores - best) if soft else chosen.astype(float)
    total = shares.sum(axis=1, keepdims=True)
    weights = rings.counts[:, None] * shares / total
    factors = weights * pull(family, p, rings.mean_losses[:, None], angles)
    where = labels.ravel(), np.repeat(np.arange(rings.size), labels.shape[1])
    sums = sparse.csr_array((factors.ravel(), where), shape=(count, rings.size)) @ rings.centres
    statistics = Statistics.zeros(sums)
    statistics.counts += np.bincount(labels.ravel(), weights.ravel(), count)
    statistics.losses += np.bincount(labels.ravel(), (weights * losses).ravel(), count)
    statistics.objective = float((rings.counts * (best + np.log(total))[:, 0]).sum())
    return statistics


def fit_rings(
    variant: Variant, start: Parameters, rings: Rings, n_steps: int, resources: Resources
) -> tuple[Estimate, float]:
    """Steps of EM on rings in place of rows, and the mean objective that the last one saw."""
    centres = as_sample(variant.family, rings, resources)
    current = start
    for _ in range(n_steps):
        labels, chords = centres.nearest(current.means, min(_CHOICES, start.n_components))
        angles = SPHERICAL_KMEANS.angle(chords)
        statistics = ring_statistics(current, rings, labels, angles, variant.assignment != "hard")
        estimate = maximize(variant, current, statistics)
        current = estimate.parameters
    return estimate, statistics.mean_objective
