"""Merge-and-split moves: take the means that are missed least to where they gain most."""

from typing import NamedTuple

import numpy as np
from scipy.special import entr

from snstream.model.geometry import normalize
from snstream.model.parameters import Parameters
from snstream.search.axes import main_axes
from snstream.search.sample import Sample
from snstream.search.seeding import compete, spread_seeds

_STRAY_SHARE = 0.02
_MOST_BIRTHS = 32
_SAME = 1e-5
"""Rows within this angle are copies of each other, and are never parted."""


class Proposals(NamedTuple):
    """Places for one more mean, and the summed squared chord that each would save."""

    gains: np.ndarray
    parents: np.ndarray
    """The cluster that most of its rows come from."""
    directions: np.ndarray
    reaches: np.ndarray
    """(2, proposals): how far along its direction the new mean lies from the parent's, and how far
    the parent's then moves."""


class Moved(NamedTuple):
    means: np.ndarray
    n_moves: int


def move_means(
    sample: Sample, current: Parameters, rng: np.random.Generator, boldness: float, most: int
) -> Moved:
    """Make up to `most` moves whose gain, times `boldness`, exceeds their cost.

    The cost is overstated, since the neighbours of a dropped mean will close the gap; so a
    boldness above 1 is worth trying where the result is checked.
    """
    means = current.means
    labels, losses = sample.nearest(means, top=2)
    # In a mixture each nat of the labels' entropy costs this much loss. It is what keeps a large
    # round cluster from being split in place of finding a small one.
    price = current.family.mixture / current.scales.mean()
    costs, heirs = _removal_costs(sample, len(means), labels, losses, price)
    proposals = [
        _splits(sample, means, labels[:, 0], losses[:, 0], price, rng),
        _births(sample, means, labels[:, 0], losses[:, 0], price, rng),
    ]
    ranked = [(kind, index) for kind in proposals for index in np.argsort(-kind.gains)[:most]]
    ranked.sort(key=lambda proposal: -proposal[0].gains[proposal[1]])
    moved, busy, count = means.copy(), np.zeros(len(means), bool), 0
    cheapest = np.argsort(costs, kind="stable")
    for kind, index in ranked:
        parent = kind.parents[index]
        if busy[parent]:
            continue
        free = cheapest[~busy[cheapest] & (cheapest != parent)]
        gain = max(kind.gains[index], boldness * kind.gains[index])
        if count == most or not len(free) or gain <= costs[free[0]]:
            break
        steps = kind.reaches[:, index, None] * kind.directions[index]
        moved[[free[0], parent]] = normalize(means[parent] + steps)
        busy[[free[0], heirs[free[0]], parent]] = True
        count += 1
    return Moved(moved, count)


def _removal_costs(
    sample: Sample, count: int, labels: np.ndarray, losses: np.ndarray, price: float
) -> tuple[np.ndarray, np.ndarray]:
    """What each cluster's rows lose by moving to their second choice, and which gets most."""
    links, link_of_row = np.unique(
        labels[:, 0] * np.int64(count) + labels[:, 1], return_inverse=True
    )
    giver, taker = np.divmod(links, count)
    mass = np.bincount(link_of_row, sample.weights)
    loss = np.bincount(link_of_row, sample.weights * (losses[:, 1] - losses[:, 0]))
    heirs, by_mass = np.arange(count), np.argsort(mass, kind="stable")
    heirs[giver[by_mass]] = taker[by_mass]
    # The taker's mean shifts toward the rows that it gets, which wins back their share (Ward).
    sizes = np.bincount(labels[:, 0], sample.weights, count)
    loss *= sizes[taker] / (sizes[taker] + mass)
    saved = (
        entr(sizes[giver]) * mass / sizes[giver] + entr(sizes[taker]) - entr(sizes[taker] + mass)
    )
    costs = np.bincount(giver, loss - price * saved, count)
    return np.where(sizes > 0, costs, -np.inf), heirs


def _entropy_of_split(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return entr(part) + entr(np.maximum(whole - part, 0)) - entr(whole)


def _splits(
    sample: Sample,
    means: np.ndarray,
    labels: np.ndarray,
    losses: np.ndarray,
    price: float,
    rng: np.random.Generator,
) -> Proposals:
    """Cut each cluster in two across its main axis."""
    count, weights = len(means), sample.weights
    axes = main_axes(sample, means, labels, losses * weights / rng.exponential(size=len(losses)))
    # A small far group skews a cluster, so cuts away from the middle are tried as well.
    sizes = np.maximum(np.bincount(labels, weights, count), 1e-300)
    total = np.bincount(labels, weights * axes.along, count)
    spread = np.sqrt(np.bincount(labels, weights * axes.along**2, count) / sizes)
    # A mean is the normalised centroid, whose length is the mean cosine.
    cosine = np.maximum(1 - np.bincount(labels, weights * losses, count) / sizes / 2, 0.05)
    gains, centres = np.full(count, -np.inf), np.zeros((2, count))
    for cut in (0, -1, 1, -3, 3):
        beyond = weights * (axes.along > cut * spread[labels])
        mass = np.bincount(labels, beyond, count)
        moment = np.bincount(labels, beyond * axes.along, count)
        halves = np.array([moment, total - moment]) / np.maximum([mass, sizes - mass], 1e-300)
        gain = mass * (sizes - mass) / sizes * (halves[0] - halves[1]) ** 2 / cosine
        gain -= price * _entropy_of_split(mass, sizes)
        better = (gain > gains) & (mass > 0) & (mass < sizes * (1 - 1e-9)) & (spread > _SAME)
        centres, gains = np.where(better, halves, centres), np.where(better, gain, gains)
    return Proposals(gains, np.arange(count), axes.directions, centres / cosine)


def _births(
    sample: Sample,
    means: np.ndarray,
    labels: np.ndarray,
    losses: np.ndarray,
    price: float,
    rng: np.random.Generator,
) -> Proposals:
    """Group the rows that fit worst. A rare topic lies among them, spread over many clusters."""
    worst = np.argsort(-losses, kind="stable")[: max(int(_STRAY_SHARE * len(losses)), 16)]
    strays = sample[worst]
    born = spread_seeds(strays, min(len(means), _MOST_BIRTHS, -(-len(worst) // 8)), rng)
    born = compete(strays, born, losses[worst], 2)
    nearest, reached = strays.nearest(born)
    saved = strays.weights * np.maximum(losses[worst] - reached[:, 0], 0)
    parents, by_saving = np.zeros(len(born), np.int64), np.argsort(saved, kind="stable")
    parents[nearest[by_saving, 0]] = labels[worst][by_saving]
    mass = np.bincount(nearest[:, 0], strays.weights * (saved > _SAME**2), len(born))
    sizes = np.maximum(np.bincount(labels, sample.weights, len(means))[parents], mass)
    gains = np.bincount(nearest[:, 0], saved, len(born)) - price * _entropy_of_split(mass, sizes)
    reaches = np.array([np.ones(len(born)), np.zeros(len(born))])
    return Proposals(np.where(mass > 0, gains, -np.inf), parents, born - means[parents], reaches)
