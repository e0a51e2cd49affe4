"""Bringing a plain model up to date with new rows, while every id keeps its meaning.

Old rows stay with their component, as one ring each; only the new rows are assigned. The means
and biases of a balanced model stay too: with other means, its old rows would no longer be even.
"""

from dataclasses import replace

import numpy as np

from snstream.kernels.scorer import Scorer
from snstream.model.events import NEW, events_of, recorded, trends
from snstream.model.fitted import Fitted
from snstream.model.geometry import normalize
from snstream.model.mstep import Estimate, estimate_at, maximize
from snstream.model.parameters import Parameters
from snstream.model.rings import Rings
from snstream.model.statistics import Statistics
from snstream.refit.batch import Batch, Updated
from snstream.refit.growth import find_new_means, grown
from snstream.refit.memory import draw_batch, follow, nearest_of, rings_of
from snstream.refit.rings import FEWEST_RINGS, held_by, most_rings

_PASSES = 3
"""As many as may follow the search of a fit."""
_SLIGHT = 0.05
"""New rows that weigh less than this share of the old move the means so little that one pass
is enough."""
_ROWS_PER_RING = 8
_RING_BYTES = 80  # for each column, in all the copies that an update makes


def update_clusters(before: Fitted, batch: Batch, grow: bool) -> Updated:
    variant, current, factor = before.variant, before.parameters, batch.fading
    balanced = current.biases is not None
    assignment = "hard" if balanced else variant.assignment
    past = before.coarse.faded(factor)
    arriving = new = batch.gather(current, assignment)
    estimate = _stepped(before, past, current, new)
    current = estimate.parameters
    slight = new.weight < _SLIGHT * factor * before.record.n_rows
    n_more = 0 if slight or balanced else _PASSES - 1
    fine = origin = origin_angles = None
    if not balanced:
        earlier = (before.fine or before.coarse).faded(factor)
        fine = _remembered(before, earlier, batch, new.weight)
        origin, origin_angles = _origin_of(before, factor)
        taken = replace(before, estimate=estimate, angles=origin_angles)
        if grow and len(born := find_new_means(taken, origin, fine, batch.resources, batch.rng)):
            origin, past, current = grown(taken, origin, born, past, earlier, fine, batch.resources)
            n_more = _PASSES
    for _ in range(n_more):
        new = batch.gather(current, assignment)
        estimate = _stepped(before, past, current, new)
        current = estimate.parameters
    record = batch.record_after(new, grow)
    labels = np.arange(before.n_clusters, current.n_components)
    events = [events_of(1, NEW, labels, -1, estimate.counts[labels])]
    events.append(trends(1, before.estimate.counts, new.counts))
    after = Fitted(
        variant,
        estimate,
        factor * before.angles + new.angles,
        record,
        fine,
        origin=origin,
        origin_angles=origin_angles,
        events=recorded(before.events, record.n_updates, events),
    )
    return Updated(after, new.counts, arriving.angles)


def _stepped(before: Fitted, past: Rings, current: Parameters, new: Statistics) -> Estimate:
    total = held_by(past, np.arange(past.size), current).add(new)
    if current.biases is None:
        return maximize(before.variant, current, total)
    return estimate_at(before.variant, current.means, total.counts, total.losses, current.biases)


def _remembered(before: Fitted, earlier: Rings, batch: Batch, weight: float) -> Rings:
    """The fine rings with the batch in them. A sample stands for it, which spares a slow pass."""
    if not weight:
        return earlier
    family, due = before.variant.family, _count_rings(before.parameters, earlier, batch)
    sample = draw_batch(batch.executor, earlier, due, weight, batch.rng)
    centres, owner, _ = follow(family, earlier, sample, due, batch.rng)
    nearest = nearest_of(family, centres)
    total = held_by(earlier, owner, nearest)
    if len(sample):
        total.add(sample.gather(Scorer(nearest), "hard"))
    return rings_of(nearest, total)


def _count_rings(parameters: Parameters, earlier: Rings, batch: Batch) -> int:
    """Those of a large model come with the rows, and as far as the memory limit allows."""
    count, width = parameters.means.shape
    affordable = batch.resources.memory // (_RING_BYTES * width)
    gradual = min(earlier.size + batch.n_rows // _ROWS_PER_RING, affordable)
    return min(max(gradual, earlier.size, count + FEWEST_RINGS), most_rings(count, width))


def _origin_of(before: Fitted, factor: float) -> tuple[Rings, np.ndarray]:
    """As the rows that gave the clusters are forgotten, the present ones take their place."""
    origin = before.origin or before.coarse
    angles = before.angles if before.origin_angles is None else before.origin_angles
    if factor < 1:
        pairs = zip((angles, *origin), (before.angles, *before.coarse), strict=True)
        angles, centres, *others = (factor * then + (1 - factor) * now for then, now in pairs)
        origin = Rings(normalize(centres), *others)
    return origin._replace(centres=origin.centres.astype(np.float32).astype(np.float64)), angles
