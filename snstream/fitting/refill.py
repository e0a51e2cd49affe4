"""After the last pass, each cluster without rows takes one that fits badly."""

import numpy as np

from snstream.execution.assign import Assign, assign_all, label_and_angle
from snstream.execution.executor import Executor
from snstream.execution.spot import spot_sample
from snstream.kernels.scorer import Scorer
from snstream.model.mstep import Estimate
from snstream.model.parameters import Parameters

_SAME = 1e-3
"""A row within this angle of its mean is a copy of it."""


def empty_clusters(executor: Executor, counts: np.ndarray) -> np.ndarray:
    return np.flatnonzero(counts < executor.data.totals.least / executor.data.weight_unit / 2)


def refilled(executor: Executor, estimate: Estimate) -> Estimate:
    parameters, counts, losses = estimate
    empty = empty_clusters(executor, counts)
    # The sample has several rows to choose from for each empty cluster.
    if not len(empty) or not len(spot := spot_sample(executor, max(2048, 8 * len(empty)))):
        return estimate
    weights = spot.weights
    givers, angles = assign_all(spot.executor, Assign(Scorer(parameters), 1, label_and_angle))
    own_losses = parameters.family.loss(angles)
    # A giver must have more than this one row.
    able = (weights > 0) & (angles > _SAME) & (counts[givers] >= 1.5 * weights)
    if parameters.family.mixture:  # a mean with the weight of one row must still win that row
        handicap = np.log(counts[givers] + 1e-300) - np.log(weights + 1e-300)
        able &= parameters.scales[givers] * own_losses > handicap
    ranked = np.flatnonzero(able)[np.argsort(-(weights * own_losses)[able], kind="stable")]
    # One row of each giver, so that no two are copies of each other.
    rows = ranked[np.sort(np.unique(givers[ranked], return_index=True)[1])][: len(empty)]
    empty = empty[: len(rows)]
    givers = givers[rows]
    counts, losses, means, concentrations = map(
        np.copy, (counts, losses, parameters.means, parameters.concentrations)
    )
    counts[givers] += counts[empty] - weights[rows]
    losses[givers] += losses[empty] - np.minimum(losses[givers], (weights * own_losses)[rows])
    counts[empty] = weights[rows]
    losses[empty] = 0
    means[empty] = spot.directions(rows)
    concentrations[empty] = concentrations[givers]
    moved = Parameters(parameters.family, means, counts / counts.sum(), concentrations)
    return Estimate(moved, counts, losses)
