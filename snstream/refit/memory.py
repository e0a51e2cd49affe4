"""A model's memory of its rows: many small groups, which follow the corpus from batch to batch.

In a model of topics the groups are its components. A plain model keeps them as rings beneath its
clusters. No old row is needed, since a ring can be looked at from any mean. For each batch:

1. Seeds are drawn from a sample of the new rows, where the memory fits them worst.
2. Steps of k-means let the seeds and the old groups share out the sample.
3. The cheapest neighbours are merged, down to the number that is due. For a large batch that is by
   Ward's rule. The smaller the batch, the more the cost is the product of the two sizes and the
   distance, which keeps the groups even: one that has grown too large can never be split.

The caller then gathers the new rows at the centres that are left, and adds the old rings.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from snstream.execution.executor import Executor
from snstream.execution.neighbours import find_neighbours
from snstream.execution.resources import Resources, hand_back_memory
from snstream.execution.routing import steering_routes
from snstream.execution.sample import Sample, as_rows
from snstream.model.angles import histogram_of
from snstream.model.family import SPHERICAL_KMEANS, Family
from snstream.model.geometry import lengths, normalize
from snstream.model.mstep import step_means
from snstream.model.parameters import Parameters
from snstream.model.rings import Rings, stiffness
from snstream.model.statistics import Statistics
from snstream.model.tree import summed
from snstream.refit.rings import held_by
from snstream.search.partition import Partition, directions_of
from snstream.search.sampling import draw_within_budget
from snstream.search.seeding import weighted_choice

FREE = -1
"""In place of the label of a group that may merge with any other."""

_LEAST_SAMPLE = 1 << 16
_ROWS_PER_GROUP = 24  # of a larger sample, for each group that the batch is to get
_ROWS_PER_SEED = 4
"""A batch gets seeds this densely even if few groups are due, so that a rare subject has one."""
_FEW_ROWS = 4
"""A seed starts at the mean of this many rows, since one row is too far from all others to win any.
In merging, n rows fewer than this count as n² / 4, or lone outliers would fill the places."""
_WARD_FROM = 0.4
"""The batch's share of all rows from which Ward's rule alone decides the merges."""
_STEPS = 3
_NEIGHBOURS = 6  # with which a group may merge
_REACH = 1.5  # in squared chords to the nearest
_CANDIDATES = 2  # small groups that look for a partner, for each merge of a few
_POOL, _POOL_SHARE, _DISTINCT_ROWS = 24, 1 / 256, 16
"""So many places, and this share more, go to groups that are cheap to merge only because they are
small, so that a subject which trickles in can gather. They are the farthest from their neighbours,
by the squared distance times their rows, of which no more than the last number count."""


class Regrouped(NamedTuple):
    centres: np.ndarray
    """(M, d). Those with old rings come first."""
    owner: np.ndarray
    """The group that each old ring is now part of."""
    angles: np.ndarray
    """The histogram of the sample's angles to the nearest old rings."""


class _Memory(NamedTuple):
    centres: np.ndarray
    """float32"""
    holds: np.ndarray
    """The length of the sum of each one's rows."""
    counts: np.ndarray
    labels: np.ndarray
    """Two groups with different labels are never merged, unless one is `FREE`."""


def draw_batch(
    executor: Executor, past: Rings, due: int, weight: float, rng: np.random.Generator
) -> Sample:
    """A sample of a batch whose rows have that weight together."""
    wanted = max(_ROWS_PER_GROUP * _turnover(past, due, weight), _LEAST_SAMPLE)
    sample = draw_within_budget(executor, wanted, min(due, wanted // _ROWS_PER_GROUP), rng, True)
    return replace(sample, weights=sample.weights * (weight / max(len(sample), 1)))


def follow(
    family: Family,
    past: Rings,
    sample: Sample,
    due: int,
    rng: np.random.Generator,
    labels: np.ndarray | None = None,
) -> Regrouped:
    """About `due` groups for the old rings and the sample. Rings of unlike `labels` stay apart."""
    groups = _groups_of(family, past, labels)
    nearest, losses = np.zeros(0, np.int64), np.ones(len(sample))
    if len(sample):
        if past.size:
            nearest, losses = _closest(sample, groups.centres)
        wanted = 2 * _turnover(past, due, sample.weights.sum())
        n_seeds = max(wanted, min(len(sample) // _ROWS_PER_SEED, due // 2))
        seeds = _seeds(sample, sample.weights * np.sqrt(losses), n_seeds, rng)
        groups = _with_sample(groups, np.unique(nearest), seeds, sample)
        del seeds
    centres, owner = _merged(groups, due, _share_of(sample.weights.sum(), past), sample.resources)
    angles = histogram_of(SPHERICAL_KMEANS.angle(losses), sample.weights)
    return Regrouped(normalize(centres), owner[: past.size], angles)


def compress(family: Family, rings: Rings, most: int, resources: Resources) -> Rings:
    centres, owner = _merged(_groups_of(family, rings, None), most, 1.0, resources)
    nearest = nearest_of(family, normalize(centres))
    return rings_of(nearest, held_by(rings, owner, nearest))


def nearest_of(family: Family, centres: np.ndarray) -> Parameters:
    """Parameters under which a row goes to its nearest centre, with the family's loss."""
    return Parameters.even(replace(family, mixture=False), centres)


def rings_of(parameters: Parameters, statistics: Statistics) -> Rings:
    """A ring for each component that has rows, around their own mean."""
    centres, losses = step_means(parameters, statistics)
    # They are stored in float32; rounding now makes saving and loading change nothing.
    centres = centres.astype(np.float32).astype(np.float64)
    return Rings.joined(Rings.around(centres, statistics.counts, losses))


def _turnover(past: Rings, due: int, weight: float) -> int:
    """How many of the groups a batch of that weight deserves."""
    return max(due - past.size, math.ceil(due * _share_of(weight, past)))


def _share_of(weight: float, past: Rings) -> float:
    return weight / max(past.counts.sum() + weight, 1e-300)


def _groups_of(family: Family, rings: Rings, labels: np.ndarray | None) -> _Memory:
    holds = rings.counts * stiffness(family, rings.centres.shape[1] - 1, rings.mean_losses)
    labels = np.full(rings.size, FREE) if labels is None else labels
    return _Memory(rings.centres.astype(np.float32), holds, rings.counts.copy(), labels)


def _with_sample(old: _Memory, near: np.ndarray, seeds: np.ndarray, sample: Sample) -> _Memory:
    """The old groups with their share of the sample, and then the seeds that have won rows.

    Only those old groups compete that are `near`: the nearest to some row.
    """
    taking = np.append(near, len(old.centres) + np.arange(len(seeds)))
    none, free = np.zeros(len(seeds)), np.full(len(seeds), FREE)
    groups = _Memory(*map(np.concatenate, zip(old, (seeds, none, none, free), strict=True)))
    centres = groups.centres[taking]
    old_sums = centres * groups.holds[taking, None].astype(np.float32)
    for _ in range(_STEPS):
        hand_back_memory()
        partition = Partition(sample, _closest(sample, centres)[0], len(centres))
        sums = partition.averages()
        sums *= partition.sizes[:, None].astype(np.float32)
        sums += old_sums
        holds = lengths(sums)
        centres = directions_of(sums, centres)
    groups.centres[taking], groups.holds[taking] = centres, holds
    groups.counts[taking] += partition.sizes
    del centres, sums, old_sums  # each is as large as the model
    kept = (groups.counts > 0) | (np.arange(len(groups.counts)) < len(old.counts))
    return _Memory(*(column[kept] for column in groups))


def _closest(sample: Sample, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    many_rows = len(sample) > 2 * len(means)  # else grouping the means costs more than it saves
    return sample.closest(means, steering_routes(sample, means) if many_rows else None)


def _seeds(sample: Sample, chances: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Each is the mean of the few rows that lie closest to a drawn one."""
    drawn = sample.directions(weighted_choice(chances, count, rng), np.float32)
    owners, chords = _closest(sample, drawn)
    order = np.lexsort([chords, owners])
    ranks = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
    close = np.zeros(len(sample), bool)
    close[order[ranks < _FEW_ROWS]] = True
    only_those = replace(sample, weights=close.astype(float))
    return Partition(only_those, owners, len(drawn)).centres(drawn)


def _merged(
    groups: _Memory, due: int, share_new: float, resources: Resources
) -> tuple[np.ndarray, np.ndarray]:
    """The centres that are left, in their order; and the one that each group has become part of."""
    owner = np.arange(len(groups.centres))
    while (count := len(groups.centres)) > due:
        hand_back_memory()
        wanted = min(count - due, max(count // 6, 1))
        pairs = _cheapest_pairs(
            groups, wanted, _POOL + int(_POOL_SHARE * due), share_new, resources
        )
        if not len(pairs):
            break
        into = np.arange(count)
        into[pairs.max(axis=1)] = pairs.min(axis=1)
        firsts, into = np.unique(into, return_inverse=True)
        sums = summed(into, len(firsts), groups.centres, groups.holds.astype(np.float32))
        labels = np.full(len(firsts), FREE)
        np.maximum.at(labels, into, groups.labels)
        holds = lengths(sums)
        centres = directions_of(sums, groups.centres[firsts])
        groups = _Memory(centres, holds, np.bincount(into, groups.counts), labels)
        owner = into[owner]
    return groups.centres, owner


def _cheapest_pairs(
    groups: _Memory, wanted: int, n_spared: int, share_new: float, resources: Resources
) -> np.ndarray:
    """(up to `wanted`, 2), no two of which share a group."""
    weights = groups.counts * np.minimum(groups.counts / _FEW_ROWS, 1)
    points, n_asking = as_rows(groups.centres, resources), _CANDIDATES * (wanted + n_spared)
    if 3 * n_asking < len(weights):  # A cheap pair has a small group in it.
        asking = np.argsort(weights, kind="stable")[:n_asking]
        others, chords = (x[:, 1:] for x in points[asking].nearest(points.rows, _NEIGHBOURS + 1))
    else:
        asking = np.arange(len(weights))
        others, chords = find_neighbours(points, _NEIGHBOURS)
    small, large = weights[asking, None], weights[others]
    costs = small * large * np.sqrt(chords)
    costs *= (np.sqrt(chords) / (small + large + 1e-300)) ** min(share_new / _WARD_FROM, 1)
    own, theirs = groups.labels[asking, None], groups.labels[others]
    allowed = (own == theirs) | (own == FREE) | (theirs == FREE)
    # The smaller of two asks, and never one that is far beyond its nearest, however small.
    allowed &= (small <= large) & (chords <= _REACH * chords[:, :1])
    costs[~allowed] = np.inf
    places = np.argsort(costs, axis=None, kind="stable")[: np.isfinite(costs).sum()]
    pairs = np.column_stack([asking[places // others.shape[1]], others.ravel()[places]])
    chosen = _disjoint(pairs, wanted + n_spared)
    pairs, chords = pairs[chosen], chords.ravel()[places[chosen]]
    distinctness = np.minimum(weights[pairs].min(axis=1), _DISTINCT_ROWS) * chords
    return pairs[np.argsort(distinctness, kind="stable")[:wanted]]


def _disjoint(pairs: np.ndarray, wanted: int) -> list[int]:
    """The places of the first pairs that share no group with one before them."""
    taken: set[int] = set()
    chosen: list[int] = []
    for place, (left, right) in enumerate(zip(*pairs.T.tolist(), strict=True)):
        if left != right and left not in taken and right not in taken:
            taken |= {left, right}
            chosen.append(place)
            if len(chosen) == wanted:
                break
    return chosen
