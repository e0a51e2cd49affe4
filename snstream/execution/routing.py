"""Finding routes: groups of neighbouring means, and the margin that gives a wanted recall."""

import math

import numpy as np

from snstream.execution.sample import Sample, as_rows
from snstream.kernels.scorer import Scorer
from snstream.kernels.simd.vectors import LANES
from snstream.kernels.sweeps.packing import MIN_SCREEN_COLUMNS
from snstream.kernels.sweeps.router import centres_of
from snstream.model.family import SPHERICAL_KMEANS
from snstream.model.geometry import normalize
from snstream.model.parameters import Parameters
from snstream.model.routes import Routes

ROUTED_FROM = 384
"""With fewer means, choosing among the groups costs as much as it saves."""
_STEERING_ROWS = 2048
_STEERING_LOSS = 3e-3
"""The share by which routing may raise the mean loss in a search."""
_ROUGH_FROM = 0.04
"""A median loss some 30 times the noise of an int8 product."""
_FILL = 0.78
"""Spare room in the groups lets nearly every mean join its nearest."""


def group_width(count: int) -> int:
    """A row meets K / width centres and some groups, which costs least at a width near √K."""
    return LANES * max(round(math.sqrt(count) / 64), 1)


def group_means(means: Sample, earlier: np.ndarray | None, n_steps: int) -> np.ndarray:
    """Steps of k-means on the means, from `earlier` groups. No group exceeds its width."""
    count, width = len(means), group_width(len(means))
    centres = means.rows[np.linspace(0, count - 1, math.ceil(count / (_FILL * width))).astype(int)]
    for step in range(n_steps):
        group_of = means.nearest(centres)[0][:, 0] if step or earlier is None else earlier
        found = centres_of(means.rows, group_of, len(centres))
        centres = np.where(found.any(axis=1, keepdims=True), found, centres)
        if step + 1 < n_steps:
            _halve_crowded(means.rows, group_of, centres, width)
    return _fill_groups(means, centres, width)


def _halve_crowded(
    means: np.ndarray, group_of: np.ndarray, centres: np.ndarray, width: int
) -> None:
    """Move the centres of small groups into overfull ones, whose means would else go far afield."""
    sizes = np.bincount(group_of, minlength=len(centres))
    by_size, most = np.argsort(sizes, kind="stable"), len(centres) // 6
    small, large = by_size[:most], by_size[::-1][:most]
    worth = (sizes[large] > width) & (sizes[large] > 2.5 * sizes[small])
    small, large = small[worth], large[worth]
    members, stops = np.argsort(group_of, kind="stable"), np.cumsum(sizes)[large]
    apart = 0.05 * (means[members[stops - 1]] - means[members[stops - sizes[large]]])
    centres[small], centres[large] = (normalize(centres[large] + d) for d in (apart, -apart))


def _fill_groups(means: Sample, centres: np.ndarray, width: int) -> np.ndarray:
    """Each mean asks for the nearest group with room, which takes the nearest that ask."""
    group_of, room = np.empty(len(means), np.int32), np.full(len(centres), width)
    waiting = np.arange(len(means))
    while len(waiting):
        with_room = np.flatnonzero(room)
        asking = means if len(waiting) == len(means) else means[waiting]
        nearest, chords = asking.nearest(centres[with_room])
        order = np.lexsort([chords[:, 0], nearest[:, 0]])
        waiting, asked = waiting[order], with_room[nearest[order, 0]]
        taken = np.arange(len(asked)) - np.searchsorted(asked, asked) < room[asked]
        group_of[waiting[taken]] = asked[taken]
        room -= np.bincount(asked[taken], minlength=len(room))
        waiting = waiting[~taken]
    return group_of


def steering_routes(
    sample: Sample, means: np.ndarray, earlier: Routes | None = None
) -> Routes | None:
    """Routes for a search, which can do with a modest recall. None where they would not pay."""
    if len(means) < ROUTED_FROM or not isinstance(sample.rows, np.ndarray):
        return None
    as_sample = as_rows(means, sample.resources)
    if earlier is None or len(earlier.group_of) != len(means):
        group_of = group_means(as_sample, None, 5)
    else:
        group_of = group_means(as_sample, earlier.group_of, 1)
    few = sample[-_STEERING_ROWS:]
    labels, losses = few.nearest(means, top=2)
    needed = margins_needed(few, Parameters.even(SPHERICAL_KMEANS, means), group_of, labels[:, 0])
    # A row that misses its mean loses at least the lead of that mean over the next.
    order = np.argsort(-needed, kind="stable")
    lost = np.cumsum((few.weights * (losses[:, 1] - losses[:, 0]))[order])
    missing = np.searchsorted(lost, _STEERING_LOSS * np.sum(few.weights * losses[:, 0]))
    rough = few.n_columns >= MIN_SCREEN_COLUMNS and np.quantile(losses[:, 0], 0.5) > _ROUGH_FROM
    return Routes(group_of, float(needed[order[min(missing, len(few) // 10)]]), bool(rough))


def margins_needed(
    sample: Sample, parameters: Parameters, group_of: np.ndarray, best: np.ndarray
) -> np.ndarray:
    """The least margin under which each row meets each of its `best` components."""
    scorer = Scorer(parameters, routes=Routes(group_of, 0.0))
    own = np.unique(group_of, return_inverse=True)[1][best].reshape(len(sample), -1)
    needed = np.empty(own.shape)
    for low in range(0, len(sample), _STEERING_ROWS):
        part = slice(low, low + _STEERING_ROWS)
        needed[part] = np.take_along_axis(scorer.shortfalls(sample.rows[part]), own[part], 1)
    return needed.reshape(best.shape)
