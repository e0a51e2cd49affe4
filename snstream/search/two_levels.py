"""Seeding in two levels, for many components: coarse regions, then means within each."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from snstream.execution.local import in_order
from snstream.execution.progress import Advance
from snstream.model.family import SPHERICAL_KMEANS
from snstream.model.parameters import Parameters
from snstream.search.sample import Sample
from snstream.search.seeding import lloyd, random_seeds, spread_seeds
from snstream.search.split_merge import move_means

_ROWS_PER_REGION = 256
_STEPS = 3


def seed_in_two_levels(
    sample: Sample, count: int, rng: np.random.Generator, advance: Advance
) -> np.ndarray:
    """A row meets about 2√K means in each step, in place of K."""
    n_regions = round(math.sqrt(count))
    few = sample[: _ROWS_PER_REGION * n_regions]
    centres = lloyd(few, spread_seeds(few[: len(few) // 4], n_regions, rng), 3 * _STEPS)
    labels, losses = (column[:, 0] for column in sample.nearest(centres))
    sizes = np.bincount(labels, minlength=n_regions)
    shares = _apportion(count, np.bincount(labels, sample.weights * losses, n_regions), sizes)
    members = np.split(np.argsort(labels, kind="stable"), np.cumsum(sizes)[:-1])
    alone = replace(sample, resources=replace(sample.resources, n_threads=1))
    regions = [
        region for region in zip(members, shares, rng.spawn(n_regions), strict=True) if region[1]
    ]
    tasks = (partial(_seed_region, alone, *region) for region in regions)
    means, filled = np.empty((count, sample.n_columns)), 0
    for found, region in zip(in_order(tasks, sample.resources.n_threads), regions, strict=True):
        means[filled : filled + len(found)] = found
        filled += len(found)
        advance(len(region[0]))
    return means


def _seed_region(
    sample: Sample, members: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    region = sample[members]
    means = lloyd(region, random_seeds(region, count, rng), _STEPS)
    if count == 1:
        return means
    current = Parameters.even(SPHERICAL_KMEANS, means)
    return lloyd(region, move_means(region, current, rng, 1.0, count // 3).means, _STEPS)


def _apportion(total: int, claims: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Share `total` means by highest averages, so that a region gets no more than it has rows."""
    regions = np.repeat(np.arange(len(sizes)), sizes)
    nth = np.arange(len(regions)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    priority = (claims[regions] + 1e-300) / (nth + 1e-9)
    return np.bincount(regions[np.argsort(-priority, kind="stable")[:total]], minlength=len(sizes))
