"""Groups of neighbouring means, so that a row need meet only some; and routes for a search."""

import math

import numpy as np

from snstream.execution.margins import margin_for, margins_needed
from snstream.execution.sample import Sample, as_rows
from snstream.kernels.simd.vectors import LANES
from snstream.kernels.sweeps.packing import MIN_SCREEN_COLUMNS
from snstream.kernels.sweeps.router import centres_of
from snstream.model.family import SPHERICAL_KMEANS
from snstream.model.geometry import normalize
from snstream.model.parameters import Parameters
from snstream.model.routes import Routes

ROUTED_FROM = 384
"""With fewer means, choosing among the groups costs as much as it saves."""
_STEERING_ROWS = 2048  # few, since they are searched exactly, after each move of the means
STEERING_LOSS, QUICK_LOSS = 3e-3, 1.5e-2
"""The share by which routing may raise the mean loss in a search, and in a quick one."""
_ROUGH_FROM = 0.04
"""A median loss some 30 times the noise of an int8 product."""
_FILL = 0.78
"""Spare room in the groups lets nearly every mean join its nearest."""


def group_width(count: int) -> int:
    """A row meets K / width centres and some groups, which costs least at a width near √K."""
    return LANES * max(round(math.sqrt(count) / 80), 1)


def group_means(means: Sample, earlier: np.ndarray | None, n_steps: int) -> np.ndarray:
    """Steps of k-means on the means, from `earlier` groups. No group exceeds its width."""
    width = group_width(len(means))
    n_groups = math.ceil(len(means) / (_FILL * width))
    centres = means.rows[np.linspace(0, len(means) - 1, n_groups).astype(int)]
    for step in range(n_steps):
        group_of = means.closest(centres)[0] if step or earlier is None else earlier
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
    by_size = np.argsort(sizes, kind="stable")
    # A sixth of the centres move at most, and only where the halves stay the larger.
    most = len(centres) // 6
    small, large = by_size[:most], by_size[::-1][:most]
    worth = (sizes[large] > width) & (sizes[large] > 2.5 * sizes[small])
    small, large = small[worth], large[worth]
    members = np.argsort(group_of, kind="stable")
    stops = np.cumsum(sizes)[large]
    # A small step along the line between two members; k-means then draws the halves apart.
    apart = 0.05 * (means[members[stops - 1]] - means[members[stops - sizes[large]]])
    centres[small] = normalize(centres[large] + apart)
    centres[large] = normalize(centres[large] - apart)


def _fill_groups(means: Sample, centres: np.ndarray, width: int) -> np.ndarray:
    """Each mean asks for the nearest group with room, which takes the nearest that ask."""
    group_of = np.empty(len(means), np.int32)
    room = np.full(len(centres), width)
    waiting = np.arange(len(means))
    while len(waiting):
        with_room = np.flatnonzero(room)
        asking = means if len(waiting) == len(means) else means[waiting]
        nearest, chords = asking.closest(centres[with_room])
        order = np.lexsort([chords, nearest])
        waiting, asked = waiting[order], with_room[nearest[order]]
        taken = np.arange(len(asked)) - np.searchsorted(asked, asked) < room[asked]
        group_of[waiting[taken]] = asked[taken]
        room -= np.bincount(asked[taken], minlength=len(room))
        waiting = waiting[~taken]
    return group_of


def steering_routes(
    sample: Sample, means: np.ndarray, earlier: Routes | None = None, loss: float = STEERING_LOSS
) -> Routes | None:
    """Routes for a search, which can do with a modest recall. None where they would not pay."""
    if len(means) < ROUTED_FROM or not isinstance(sample.rows, np.ndarray):
        return None
    known = earlier.group_of if earlier and len(earlier.group_of) == len(means) else None
    # Means move little between two calls, so one step mends their earlier groups.
    group_of = group_means(as_rows(means, sample.resources), known, 4 if known is None else 1)
    few = sample[-_STEERING_ROWS:]
    labels, losses = few.nearest(means, top=2)
    nearest = Parameters.even(SPHERICAL_KMEANS, means)
    needed = margins_needed(few, nearest, Routes(group_of, 0.0), labels[:, 0])
    # A row that misses its mean loses at least the lead of that mean over the next.
    leads = few.weights * (losses[:, 1] - losses[:, 0])
    margin = margin_for(needed, loss * np.sum(few.weights * losses[:, 0]), leads)
    rough = few.n_columns >= MIN_SCREEN_COLUMNS and np.quantile(losses[:, 0], 0.5) > _ROUGH_FROM
    # However little they lose, no more than a tenth of the rows may miss.
    return Routes(group_of, max(margin, margin_for(needed, len(few) // 10)), bool(rough))
