"""After the last pass: each cluster without rows takes over one row that fits badly."""

from dataclasses import replace

import numpy as np

from snstream.execution.assign import Assign, assign_all, label_and_angle
from snstream.execution.executor import Executor
from snstream.execution.spot import spot_sample
from snstream.kernels.scorer import Scorer
from snstream.model.mstep import Estimate

_SAME = 1e-3
"""A row within this angle of its mean is a copy of it."""


def refilled(executor: Executor, estimate: Estimate) -> Estimate:
    parameters, counts, losses = estimate
    given = executor.data.weights
    empty = np.flatnonzero(counts < (1 if given is None else given[given > 0].min()) / 2)
    if not len(empty) or not len(spot := spot_sample(executor, max(2048, 8 * len(empty)))):
        return estimate
    job, weights = Assign(Scorer(parameters), 1, label_and_angle), spot.weights
    givers, angles = assign_all(spot.executor, job)
    own_losses = parameters.family.loss(angles)
    able = (weights > 0) & (angles > _SAME) & (counts[givers] >= 1.5 * weights)
    if parameters.family.mixture:  # a mean with the weight of one row must still win that row
        handicap = np.log(counts[givers] + 1e-300) - np.log(weights + 1e-300)
        able &= parameters.scales[givers] * own_losses > handicap
    ranked = np.flatnonzero(able)[np.argsort(-(weights * own_losses)[able], kind="stable")]
    # One row of each giver, so that no two are copies of each other.
    rows = ranked[np.sort(np.unique(givers[ranked], return_index=True)[1])][: len(empty)]
    empty, givers, counts, losses = empty[: len(rows)], givers[rows], counts.copy(), losses.copy()
    counts[givers] += counts[empty] - weights[rows]
    losses[givers] += losses[empty] - np.minimum(losses[givers], (weights * own_losses)[rows])
    counts[empty], losses[empty] = weights[rows], 0
    means, concentrations = parameters.means.copy(), parameters.concentrations.copy()
    means[empty], concentrations[empty] = spot.directions(rows), concentrations[givers]
    moved = {"means": means, "weights": counts / counts.sum(), "concentrations": concentrations}
    return Estimate(replace(parameters, **moved), counts, losses)
