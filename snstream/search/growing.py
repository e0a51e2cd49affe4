"""Many means from a few, and unchecked rounds of moves. Each step is one routed sweep."""

from collections.abc import Iterable

import numpy as np

from snstream.execution.progress import Advance
from snstream.execution.routing import QUICK_LOSS, STEERING_LOSS, steering_routes
from snstream.execution.sample import Sample
from snstream.model.family import Family
from snstream.model.routes import Routes
from snstream.search.partition import Partition
from snstream.search.seeding import lloyd, spread_seeds
from snstream.search.split_merge import Moved, move_means, splits

_MOST_SEEDS, _SEEDS_TO_SPLIT = 256, 64
"""The cost of greedy k-means++ grows as K², so beyond the first, means come from splitting."""
_SPARING, _AMPLE = (16, 1.6), (32, 1.35)
"""The rows for each mean that show its main axis, and the factor by which the means grow in a step.
At 2 every cluster would be split, whatever it gains. The second pair leaves up to 1% less loss,
for three times the work. That is little beside the rest, if the sample has twice as many rows."""
_LEAST_ROWS = 4096

_LARGE_GAIN, _LEAST_GAIN = 1e-2, 5e-4
"""Shares of the loss. Between them, rounds go on only if they find clusters that lacked a mean."""
_FINDS_A_CLUSTER = 0.125
"""Such a move saves this share of an average cluster's loss. One that refines saves less."""


def grow_means(
    sample: Sample, count: int, rng: np.random.Generator, quick: bool = False
) -> np.ndarray:
    """Seed some means; then split the clusters that gain most by it, until there are `count`."""
    if count <= _MOST_SEEDS or count >= len(sample):
        few = sample.subset(_LEAST_ROWS, rng) if count <= _MOST_SEEDS else sample
        return lloyd(sample.subset(1 << 15, rng), spread_seeds(few, count, rng), 2)
    means = spread_seeds(sample.subset(_LEAST_ROWS // 4, rng), _SEEDS_TO_SPLIT, rng, 4)
    means = lloyd(sample.subset(_LEAST_ROWS, rng), means, 2)
    rows_each, growth = _AMPLE if len(sample) >= 2 * _AMPLE[0] * count else _SPARING
    growth, loss = (_SPARING[1], QUICK_LOSS) if quick else (growth, STEERING_LOSS)
    n_steps = int(np.ceil(np.log(count / len(means)) / np.log(growth)))
    for size in np.geomspace(len(means), count, n_steps + 1).round().astype(int)[1:]:
        rows = sample.stretch(max(rows_each * size, _LEAST_ROWS), rng)
        labels, losses = rows.closest(means, steering_routes(sample, means, None, loss))
        partition = Partition(rows, labels, len(means))
        means = partition.centres(means)
        proposals = splits(partition, means, losses, 0.0, rng)
        best = np.argsort(-proposals.gains, kind="stable")[: size - len(means)]
        born, means[best] = proposals.children(means, best)
        means = np.vstack([means, born])
    return means


def repair(
    batches: Iterable[Sample],
    family: Family,
    means: np.ndarray,
    rng: np.random.Generator,
    advance: Advance,
    routes: Routes | None = None,
    hasty: bool = False,
) -> tuple[np.ndarray, Routes | None]:
    """A round of moves across all clusters on each batch, for as long as they pay.

    Routes that are given suit the means, and so do those that are returned.
    """
    for batch in batches if len(means) > 1 else ():
        routes = routes or steering_routes(batch, means)
        found = move_means(batch, family, means, rng, 1.0, max(len(means) // 4, 1), routes)
        means = found.means
        routes = steering_routes(batch, means, routes)
        advance(len(batch))
        if not worth_another_round(found, hasty):
            break
    return means, routes


def worth_another_round(found: Moved, hasty: bool = False) -> bool:
    """`hasty` rounds go on only for as long as they find clusters."""
    if found.gain * len(found.means) > _FINDS_A_CLUSTER * len(found.moved) / 2:
        return found.gain >= _LEAST_GAIN
    return found.gain >= _LARGE_GAIN and not hasty
