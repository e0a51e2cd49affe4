"""Means and biases under which a sample's clusters have equal weight."""

from dataclasses import replace

import numpy as np

from snstream.execution.assign import Assign, assign_all, labels_and_angles
from snstream.execution.progress import Advance
from snstream.execution.sample import Sample
from snstream.kernels.scorer import Scorer
from snstream.model.geometry import normalize
from snstream.model.parameters import Parameters
from snstream.search.partition import Partition

# Means settle in quick rounds on a subset, which go over about this many rows in all;
# the whole sample then moves them twice, and its last rounds mend only the biases.
_QUICK_WORK, _MOVING_ROUNDS, _LAST_ROUNDS = 1 << 20, 2, 6
# A round's steps only trade each row among its few nearest clusters, which is cheap.
_CHOICES, _STEPS = 6, 40
_EVEN = 0.02  # well inside the tenth at which a fit warns, since all rows are less even
_QUICK_ROWS = 64
"""For each cluster, in the first rounds."""


def balanced(
    sample: Sample, start: Parameters, rng: np.random.Generator, advance: Advance
) -> Parameters:
    """Rounds of fitting the biases. All but the last few also take a step of k-means."""
    count = start.n_components
    current = replace(start, biases=np.zeros(count))
    few = sample.subset(max(_QUICK_ROWS * count, 1 << 14), rng)
    if count == 1:
        return current
    n_quick = int(np.clip(_QUICK_WORK // len(few), 6, 40))
    n_moving = n_quick + _MOVING_ROUNDS
    for number in range(n_moving + _LAST_ROUNDS):
        rows = few if number < n_quick else sample
        job = Assign(Scorer(current), min(_CHOICES, count), labels_and_angles)
        choices, angles = assign_all(rows.executor, job)
        advance(len(rows))
        if number >= n_moving and _is_even(np.bincount(choices[:, 0], rows.weights, count)):
            break
        losses = start.family.loss(angles)
        biases, labels = _fitted_biases(choices, losses, rows.weights, np.asarray(current.biases))
        current = replace(current, biases=biases)
        if number < n_moving:
            means = Partition(rows, labels, count).centres(current.means)
            current = replace(current, means=normalize(means))
    return current


def _is_even(sizes: np.ndarray) -> bool:
    return bool(sizes.max() <= max((1 + _EVEN) * sizes.mean(), sizes.mean() + 1.5))


def _fitted_biases(
    choices: np.ndarray, losses: np.ndarray, weights: np.ndarray, biases: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Raise a bias while its cluster is under its share, and lower it while it is over.

    Each has a stride of its own, which grows until it overshoots, by the factors of Rprop.
    Returns the labels too.
    """
    count = len(biases)
    costs = losses - biases[choices]
    reach = max(float(np.median(costs[:, -1] - costs[:, 0])), 1e-12)
    strides = np.full(count, reach / 8)
    before = np.zeros(count)
    moved = np.zeros(count, np.float32)
    costs = (costs - costs[:, :1]).astype(np.float32)
    for _ in range(_STEPS):
        labels = choices[np.arange(len(choices)), (costs - moved[choices]).argmin(axis=1)]
        sizes = np.bincount(labels, weights, count)
        lacking = np.clip(1 - sizes / sizes.mean(), -1, 1)
        if np.abs(lacking).max() < _EVEN / 2:
            break
        strides = np.minimum(strides * np.where(lacking * before < 0, 0.5, 1.2), reach / 2)
        # Beyond the reach, rows would go to clusters that are not among their choices.
        moved = np.clip(moved + strides * lacking, -reach, reach).astype(np.float32)
        before = lacking
    return biases + moved - moved.mean(), labels
