"""Many means from a few, and unchecked rounds of moves. Each step is one routed sweep."""

import numpy as np

from snstream.execution.progress import Advance
from snstream.execution.routing import steering_routes
from snstream.execution.sample import Sample
from snstream.model.family import Family
from snstream.model.routes import Routes
from snstream.search.partition import Partition
from snstream.search.seeding import lloyd, spread_seeds
from snstream.search.split_merge import Moved, move_means, splits

_MOST_SEEDS = 256
"""The cost of greedy k-means++ grows as K², so further means come from splitting."""
_GROWTH = 1.6  # at 2 every cluster would be split, whatever it gains; less takes more sweeps
_ROWS_PER_SEED = 24  # a safe guess at what a step of k-means needs
_ROWS_PER_MEAN = 16
"""To show a cluster's main axis. On real rows 24 take half as long again, for 0.2% less loss."""

MOST_ROUNDS = 12  # a safe guess, which bounds the cost where moves keep paying
_LARGE_GAIN, _LEAST_GAIN = 1e-2, 5e-4
"""Shares of the loss. Between them, rounds go on only if they find clusters that lacked a mean."""
_FINDS_A_CLUSTER = 0.125
"""Such a move saves this share of an average cluster's loss. One that refines saves less."""


def grow_means(sample: Sample, count: int, rng: np.random.Generator) -> np.ndarray:
    """Seed some means; then split the clusters that gain most by it, until there are `count`."""
    n_seeds = count if count >= len(sample) else min(count, _MOST_SEEDS)
    means = spread_seeds(
        sample.subset(4096, rng) if n_seeds <= _MOST_SEEDS else sample, n_seeds, rng
    )
    means = lloyd(
        sample if n_seeds == count else sample.subset(_ROWS_PER_SEED * n_seeds, rng), means, 2
    )
    n_steps = int(np.ceil(np.log(count / n_seeds) / np.log(_GROWTH)))
    for size in np.geomspace(n_seeds, count, n_steps + 1).round().astype(int)[1:]:
        rows = sample.subset(_ROWS_PER_MEAN * size, rng)
        labels, losses = rows.closest(means, steering_routes(sample, means))
        partition = Partition(rows, labels, len(means))
        means = partition.centres(means)
        proposals = splits(partition, means, losses, 0.0, rng)
        best = np.argsort(-proposals.gains, kind="stable")[: size - len(means)]
        born, means[best] = proposals.children(means, best)
        means = np.vstack([means, born])
    return means


def repair(
    sample: Sample, family: Family, means: np.ndarray, rng: np.random.Generator, advance: Advance
) -> tuple[np.ndarray, Routes | None]:
    """Rounds of moves across all clusters, for as long as they pay."""
    routes = steering_routes(sample, means)
    for _ in range(MOST_ROUNDS if len(means) > 1 else 0):
        found = move_means(sample, family, means, rng, 1.0, max(len(means) // 4, 1), routes)
        means = found.means
        routes = steering_routes(sample, means, routes)
        advance(len(sample))
        if not worth_another_round(found):
            break
    return means, routes


def worth_another_round(found: Moved) -> bool:
    finding = found.gain * len(found.means) > _FINDS_A_CLUSTER * len(found.moved) / 2
    return found.gain >= (_LEAST_GAIN if finding else _LARGE_GAIN)
