"""Split-and-merge moves: take the means that are missed least to where they gain most."""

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
from snstream.search.removal import Links, Removals, entropy_of_split, removal_costs
from snstream.search.seeding import compete, spread_seeds

_STRAY_SHARE = 0.02
_MOST_BIRTHS, _MOST_STRAYS = 32, 4096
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
    means, loss = partition.centres(means), max(partition.total(losses[:, 0]).sum(), 1e-300)
    price = price_of_entropy(family, sample.n_columns - 1, loss / partition.sizes.sum())
    removals = removal_costs(
        Links.of(sample.weights, len(means), labels, losses), len(means), price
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
    return [offer(partition, means, losses, price, rng) for offer in (splits, _births)]


def best_moves(
    means: np.ndarray,
    offers: list[Proposals],
    removals: Removals,
    loss: float,
    boldness: float,
    most: int,
) -> Moved:
    """Move the means in place."""
    gains, parents = (np.concatenate([offer[field] for offer in offers]) for field in (0, 1))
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
    cheapest, busy = deque(np.argsort(costs, kind="stable").tolist()), set[int]()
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
    count, weights, labels = len(means), partition.sample.weights, partition.labels
    axes = partition.main_axes(means, losses * weights / rng.exponential(size=len(losses)))
    sizes, total = np.maximum(partition.sizes, 1e-300), partition.total(axes.along)
    spread = np.sqrt(partition.total(axes.along**2) / sizes)
    # A mean is the normalised centroid, whose length is the mean cosine.
    cosine = np.maximum(1 - partition.total(losses) / sizes / 2, 0.05)
    gains, centres = np.full(count, -np.inf), np.zeros((2, count))
    scaled, n_cuts = axes.along / np.maximum(spread, 1e-300)[labels], len(_CUTS)
    cells = labels * (n_cuts + 1) + sum((scaled <= cut).view(np.int8) for cut in _CUTS)
    masses, moments = (
        np.bincount(cells, values, count * (n_cuts + 1)).reshape(count, -1).cumsum(axis=1).T[:-1]
        for values in (weights, weights * axes.along)
    )
    for mass, moment in zip(masses, moments, strict=True):
        halves = np.array([moment, total - moment]) / np.maximum(
            [mass, sizes - mass], 1e-12 * sizes
        )
        gain = mass * (sizes - mass) / sizes * (halves[0] - halves[1]) ** 2 / cosine
        gain -= price * entropy_of_split(mass, sizes)
        better = (gain > gains) & (mass > 0) & (mass < sizes * (1 - 1e-9)) & (spread > _SAME)
        centres, gains = np.where(better, halves, centres), np.where(better, gain, gains)
    return Proposals(gains, np.arange(count), axes.directions, centres / cosine)


def _births(
    partition: Partition,
    means: np.ndarray,
    losses: np.ndarray,
    price: float,
    rng: np.random.Generator,
) -> Proposals:
    """Group the rows that fit worst. A rare topic lies among them, spread over many clusters."""
    sample, labels = partition.sample, partition.labels
    n_worst = min(max(int(_STRAY_SHARE * len(losses)), 16), len(losses), _MOST_STRAYS)
    worst = np.sort(np.argpartition(-losses, n_worst - 1)[:n_worst])
    strays = sample[worst]
    born = spread_seeds(strays, min(len(means), _MOST_BIRTHS, -(-len(worst) // 8)), rng)
    born = compete(strays, born, losses[worst], 2)
    nearest, reached = strays.nearest(born)
    saved = strays.weights * np.maximum(losses[worst] - reached[:, 0], 0)
    parents, by_saving = np.zeros(len(born), np.int64), np.argsort(saved, kind="stable")
    parents[nearest[by_saving, 0]] = labels[worst][by_saving]
    mass = np.bincount(nearest[:, 0], strays.weights * (saved > _SAME**2), len(born))
    sizes = np.maximum(partition.sizes[parents], mass)
    gains = np.bincount(nearest[:, 0], saved, len(born)) - price * entropy_of_split(mass, sizes)
    reaches = np.array([np.ones(len(born)), np.zeros(len(born))])
    return Proposals(np.where(mass > 0, gains, -np.inf), parents, born - means[parents], reaches)
