"""Finding groups that a model lacks, among its strays: the rows that it fits worst.

`competing_means` is k-means against the model, for groups of any shape that have some dozens of
rows. `tight_groups` goes by pairs, and so can trust a handful of rows that lie close. What a group
must be worth is for the caller to say: split_merge.py and rare.py give up a mean for it, and
refit/growth.py adds one.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from snstream.execution.sample import Sample
from snstream.kernels.compiling.threads import one_thread
from snstream.model.geometry import normalize
from snstream.search.partition import Partition
from snstream.search.seeding import spread_seeds

_STRAY_SHARE = 0.02  # a larger group is likely to get a seed or a split anyway
# A smaller group may be an accident. The first counts rows of the sample, the second all rows.
_LEAST_ROWS, _LEAST_SHARE = 4, 8e-4
_SEEDING_ROUNDS = 4  # the steps that follow make up for seeds that were blind to each other


class TightGroup(NamedTuple):
    mean: np.ndarray
    share: float
    saving: float
    """In the mean squared chord of all rows."""


def worst_rows(losses: np.ndarray, least: int, most: int) -> np.ndarray:
    """The places of the strays, rising."""
    count = min(max(int(_STRAY_SHARE * len(losses)), least), len(losses), most)
    return np.sort(np.argpartition(-losses, count - 1)[:count])


def competing_means(
    strays: Sample, count: int, to_beat: np.ndarray | float, n_steps: int, rng: np.random.Generator
) -> np.ndarray:
    """Seeds among the strays, after they have competed for them."""
    return compete(strays, spread_seeds(strays, count, rng, _SEEDING_ROUNDS), to_beat, n_steps)


def compete(
    sample: Sample, means: np.ndarray, to_beat: np.ndarray | float, n_steps: int
) -> np.ndarray:
    """Steps of k-means on the rows that `means` serve better than their losses `to_beat`."""
    for _ in range(n_steps):
        labels, losses = sample.closest(means)
        if (won := losses < to_beat).any():
            means = Partition(sample[won], labels[won], len(means)).centres(means)
    return means


def tight_groups(
    rows: np.ndarray, shares: np.ndarray, means: np.ndarray, usual_loss: float
) -> Iterator[TightGroup]:
    """Groups of strays that lie as close together as the rows of a usual cluster; largest first."""
    with one_thread("blas"):  # the order of its sums follows the threads
        cosines, best = rows @ rows.T, (rows @ means.T).max(axis=1, initial=-1)
    usual = 1 - usual_loss / 2
    # Two rows of a usual cluster have a cosine of usual². These must be nearer still.
    close = cosines >= (usual + usual**2) / 2
    while close.any():
        own = close[np.einsum("ij,j->i", close, shares).argmax()].copy()
        if own.sum() < _LEAST_ROWS or (share := shares[own].sum()) < _LEAST_SHARE:
            return
        close[own] = close[:, own] = False
        # From the pairs, since a mean lies too near the few rows that it is made of.
        pairs = cosines[np.ix_(own, own)][~np.eye(own.sum(), dtype=bool)]
        nearness = np.sqrt(max(pairs.mean(), 0))
        mean = normalize(np.einsum("i,id->d", shares[own], rows[own]))
        yield TightGroup(mean, share, 2 * np.sum(shares[own] * (nearness - best[own])))
