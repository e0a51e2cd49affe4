"""Split-and-merge moves: take the means that are missed least to where they gain most."""

import math
from collections import deque
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from snstream.execution.sample import Sample
from snstream.model.concentration import solve_concentration
from snstream.model.family import SPHERICAL_KMEANS, Family
from snstream.model.geometry import normalize
from snstream.model.parameters import Parameters
from snstream.model.routes import Routes
from snstream.search.partition import Partition
from snstream.search.removal import Removals, SecondChoices, entropy_of_split, removal_costs
from snstream.search.strays import competing_means, worst_rows

# These keep the births of a round far cheaper than its sweep over the sample.
_MOST_BIRTHS, _MOST_STRAYS, _STRAYS_PER_BIRTH = 32, 4096, 8
_CUTS = (3, 1, 0, -1, -3)
"""In standard deviations. A small far group skews a cluster, so not only the middle is tried."""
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

    def children(self, means: np.ndarray, which: np.ndarray) -> list[np.ndarray]:
        """The new means, and the parents' new places."""
        bases, directions = means[self.parents[which]], self.directions[which]
        reaches = self.reaches[:, which, None].astype(np.float32)
        return [normalize(bases + reach * directions, np.float32) for reach in reaches]


class Moved(NamedTuple):
    means: np.ndarray
    moved: np.ndarray
    """The means that are in new places: two for each move."""
    gain: float
    """The share of the loss that the moves promise to save."""

    def applied_to(self, current: Parameters) -> Parameters:
        """Only the moves. A mean that has moved gets an even share of weight to start with."""
        means, weights = current.means.copy(), current.weights.copy()
        means[self.moved] = normalize(self.means[self.moved])
        weights[self.moved] = np.maximum(weights[self.moved], 1 / len(means))
        return Parameters(current.family, means, weights / weights.sum(), current.concentrations)


def move_means(
    sample: Sample,
    family: Family,
    means: np.ndarray,
    rng: np.random.Generator,
    boldness: float,
    most: int,
    routes: Routes | None = None,
) -> Moved:
    """A step of k-means, and up to `most` moves whose gain, times `boldness`, exceeds their cost.

    The cost is overstated, since the neighbours of a dropped mean will close the gap; so a
    boldness above 1 is worth trying where the result is checked.
    """
    labels, losses = sample.nearest(means, 2, routes)
    partition = Partition(sample, labels[:, 0], len(means))
    means = partition.centres(means)
    loss = max(partition.total(losses[:, 0]).sum(), 1e-300)
    price = price_of_entropy(family, sample.n_columns - 1, loss / partition.sizes.sum())
    removals = removal_costs(
        SecondChoices.of(sample.weights, len(means), labels, losses), len(means), price
    )
    offers = proposals(partition, means, losses[:, 0], price, rng)
    return best_moves(means, offers, removals, loss, boldness, most)


def proposals(
    partition: Partition,
    means: np.ndarray,
    losses: np.ndarray,
    price: float,
    rng: np.random.Generator,
) -> list[Proposals]:
    return [
        splits(partition, means, losses, price, rng),
        _births(partition, means, losses, price, rng),
    ]


def best_moves(
    means: np.ndarray,
    offers: list[Proposals],
    removals: Removals,
    loss: float,
    boldness: float,
    most: int,
) -> Moved:
    """Move the means in place."""
    gains = np.concatenate([offer.gains for offer in offers])
    parents = np.concatenate([offer.parents for offer in offers])
    chosen, dropped = _match(np.maximum(gains, boldness * gains), parents, *removals, most)
    firsts = np.cumsum([0, *(len(offer.gains) for offer in offers)])
    for offer, (first, stop) in zip(offers, pairwise(firsts), strict=True):
        own = (first <= chosen) & (chosen < stop)
        children = offer.children(means, chosen[own] - first)
        means[dropped[own]], means[parents[chosen[own]]] = children
    gain = (gains[chosen] - np.maximum(removals.costs[dropped], 0)).sum()
    return Moved(means, np.append(dropped, parents[chosen]), float(gain / loss))


def price_of_entropy(family: Family, p: int, mean_chord: float) -> float:
    """In a mixture each nat of the labels' entropy costs this much loss. It is what keeps a large
    round cluster from being split in place of finding a small one."""
    if not family.mixture:
        return 0.0
    mean_loss = family.loss(SPHERICAL_KMEANS.angle(np.asarray(mean_chord)))
    return 2 / float(solve_concentration(family, p, mean_loss, "halley"))


def _match(
    gains: np.ndarray, parents: np.ndarray, costs: np.ndarray, heirs: np.ndarray, most: int
) -> np.ndarray:
    """(2, moves): the best proposals, and the cheapest means. No cluster takes part in two."""
    cheapest = deque(np.argsort(costs, kind="stable").tolist())
    busy: set[int] = set()
    moves: list[tuple[int, int]] = []

    def is_free(mean: int) -> bool:
        return mean not in busy and heirs[mean] not in busy

    for index in np.argsort(-gains, kind="stable").tolist():
        if (parent := parents[index]) in busy:
            continue
        while cheapest and not is_free(cheapest[0]):
            cheapest.popleft()
        free = next((m for m in cheapest if is_free(m) and parent not in (m, heirs[m])), None)
        if len(moves) == most or free is None or gains[index] <= costs[free]:
            break
        busy.update((free, heirs[free], parent))
        moves.append((index, free))
    return np.array(moves, np.int64).reshape(-1, 2).T


def splits(
    partition: Partition,
    means: np.ndarray,
    losses: np.ndarray,
    price: float,
    rng: np.random.Generator,
) -> Proposals:
    """Cut each cluster in two across its main axis."""
    count, weights, labels = partition.count, partition.sample.weights, partition.labels
    axes = partition.main_axes(means, losses * weights / rng.exponential(size=len(losses)))
    sizes = np.maximum(partition.sizes, 1e-300)
    total = partition.total(axes.along)
    spread = np.sqrt(partition.total(axes.along**2) / sizes)
    # A mean is the normalised centroid, whose length is the mean cosine.
    cosine = np.maximum(1 - partition.total(losses) / sizes / 2, 0.05)
    # The cuts part each cluster into slices, whose running sums are what lies beyond each cut.
    scaled = axes.along / np.maximum(spread, 1e-300)[labels]
    n_slices = len(_CUTS) + 1
    slices = labels * n_slices + sum((scaled <= cut).view(np.int8) for cut in _CUTS)
    masses, moments = (
        np.bincount(slices, values, count * n_slices).reshape(count, -1).cumsum(axis=1).T[:-1]
        for values in (weights, weights * axes.along)
    )
    gains = np.full(count, -np.inf)
    centres = np.zeros((2, count))
    for mass, moment in zip(masses, moments, strict=True):
        halves = np.array([moment, total - moment]) / np.maximum(
            [mass, sizes - mass], 1e-12 * sizes
        )
        gain = mass * (sizes - mass) / sizes * (halves[0] - halves[1]) ** 2 / cosine
        gain -= price * entropy_of_split(mass, sizes)
        better = (gain > gains) & (mass > 0) & (mass < sizes * (1 - 1e-9)) & (spread > _SAME)
        centres[:, better], gains[better] = halves[:, better], gain[better]
    return Proposals(gains, np.arange(count), axes.directions, centres / cosine)


def _births(
    partition: Partition,
    means: np.ndarray,
    losses: np.ndarray,
    price: float,
    rng: np.random.Generator,
) -> Proposals:
    """Group the rows that fit worst. A rare topic lies among them, spread over many clusters."""
    worst = worst_rows(losses, 2 * _STRAYS_PER_BIRTH, _MOST_STRAYS)
    strays = partition.sample[worst]
    count = min(len(means), _MOST_BIRTHS, math.ceil(len(worst) / _STRAYS_PER_BIRTH))
    born = competing_means(strays, count, losses[worst], 2, rng)
    nearest, reached = strays.closest(born)
    saved = strays.weights * np.maximum(losses[worst] - reached, 0)
    by_saving = np.argsort(saved, kind="stable")
    parents = np.zeros(count, np.int64)
    parents[nearest[by_saving]] = partition.labels[worst][by_saving]  # the last one stays
    mass = np.bincount(nearest, strays.weights * (saved > _SAME**2), count)
    sizes = np.maximum(partition.sizes[parents], mass)
    gains = np.bincount(nearest, saved, count) - price * entropy_of_split(mass, sizes)
    reaches = np.array([np.ones(count), np.zeros(count)])
    return Proposals(np.where(mass > 0, gains, -np.inf), parents, born - means[parents], reaches)
