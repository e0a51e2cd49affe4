"""Finding topics among new rows that none of a model's clusters stands for."""

from __future__ import annotations

import numpy as np

from snstream.fitting.sample import Sample, nearest_scorer
from snstream.fitting.seeding import lloyd, spread_seeds
from snstream.model.angles import angle_quantile
from snstream.model.family import SPHERICAL_KMEANS
from snstream.model.fitted import Fitted
from snstream.model.mstep import step_means

MIN_TOPIC_ROWS = 10
_STRAY_QUANTILE = 0.9
"""A row is a stray if it lies farther from every mean than this share of the old rows did."""
_MIN_STRAY_SHARE = 0.5
_MIN_SEPARATION = 0.5
"""A new cluster must stand apart by this share of the usual distance between neighbours."""


def most_new_clusters(n_components: int) -> int:
    """The cap for one update."""
    return max(n_components // 2, 16)


def find_new_means(sample: Sample, fitted: Fitted, rng: np.random.Generator) -> np.ndarray:
    """Group the strays, and drop groups until each one left is large and distinct."""
    means = fitted.parameters.means
    old_losses = sample.nearest(means)[1][:, 0]
    far = SPHERICAL_KMEANS.loss(np.asarray(angle_quantile(fitted.angles, _STRAY_QUANTILE)))
    strays, most = old_losses > far, most_new_clusters(len(means))
    count = min(2 * most, int(strays.sum()) // MIN_TOPIC_ROWS)
    if not count:
        return means[:0]
    born = lloyd(sample[strays], spread_seeds(sample[strays], count, rng), 5)
    needed = _needed_margin(fitted, sample)
    while len(born):
        born = _settle(sample, born, old_losses)
        merit, rivals = _merits(sample, born, old_losses, strays, needed)
        weak = np.argsort(merit, kind="stable")[: max((merit < 1).sum(), len(born) - most)]
        if not len(weak):
            break
        born = np.delete(born, _without_rivals(weak, rivals), axis=0)
    return born


def _needed_margin(fitted: Fitted, sample: Sample) -> float:
    """By how much squared chord a new cluster's rows must prefer it to any other."""
    means, p = fitted.parameters.means, fitted.parameters.p
    spread = float(SPHERICAL_KMEANS.loss(np.asarray(angle_quantile(fitted.angles, 0.5))))
    # This much is distinct however far apart the old clusters are. In low dimension even the
    # halves of a round cluster have a margin, of 2.5 / p times its spread.
    plainly_apart = spread * max(0.5, 10 / p)
    if len(means) == 1:
        return plainly_apart
    centres = Sample(means.astype(np.float32), np.ones(len(means)), sample.resources)
    usual = float(np.median(centres.nearest(means, 2)[1][:, 1])) * max(1 - spread / 2, 0.05)
    return max(min(_MIN_SEPARATION * usual, plainly_apart), 6 * spread / p, 1e-9)


def _settle(sample: Sample, born: np.ndarray, old_losses: np.ndarray) -> np.ndarray:
    """Steps of k-means in which the old means compete for rows, but stay where they are."""
    for _ in range(2):
        won = sample.nearest(born)[1][:, 0] < old_losses
        if won.any():
            scorer = nearest_scorer(born)
            born = step_means(scorer.parameters, sample[won].gather(scorer, "hard")).means
    return born


def _merits(
    sample: Sample, born: np.ndarray, old_losses: np.ndarray, strays: np.ndarray, needed: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each new mean's worst result in the three tests, where 1 passes; and its nearest rival."""
    count = len(born)
    labels, losses = sample.nearest(born, min(2, count))
    won = losses[:, 0] < old_losses
    second = np.minimum(old_losses, losses[:, 1]) if count > 1 else old_losses

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(labels[won, 0], (sample.weights * values)[won], count)

    mass = np.maximum(total(np.ones(len(won))), 1e-300)
    sizes = mass / sample.weights.min()  # equal rows of a small sample are merged into one
    own = total(losses[:, 0]) / mass
    # A mean lies nearer to the rows that it was fitted to than it will to later ones.
    unseen = own + 2 * own * (1 - own / 4) / np.maximum(1 - own / 2, 0.05) / np.maximum(sizes, 1)
    tests = (total(second) / mass - unseen) / needed, total(strays) / mass / _MIN_STRAY_SHARE
    centres = Sample(born.astype(np.float32), np.ones(count), sample.resources)
    rivals = centres.nearest(born, min(2, count))[0][:, -1]
    return np.minimum(np.minimum(*tests), sizes / MIN_TOPIC_ROWS), rivals


def _without_rivals(weak: np.ndarray, rivals: np.ndarray) -> list[int]:
    """The weakest third. Two halves of one topic are both weak, so only one goes at a time."""
    dropped: list[int] = []
    spared: set[int] = set()
    for index in weak[: max(len(weak) // 3, 1)].tolist():
        if index not in spared and rivals[index] not in dropped:
            dropped.append(index)
            spared.add(int(rivals[index]))
    return dropped
