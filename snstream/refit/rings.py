"""Fine summaries of past rows: making them, keeping their number bounded, fitting to them."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from snstream.execution.executor import Executor
from snstream.execution.gather import Gather
from snstream.execution.resources import Resources
from snstream.execution.sample import Sample
from snstream.kernels.scorer import Scorer
from snstream.model.family import SPHERICAL_KMEANS, Family
from snstream.model.geometry import normalize
from snstream.model.mstep import Estimate, maximize, step_means
from snstream.model.parameters import Parameters, Variant
from snstream.model.rings import Rings, expected_loss, merge_pairs, pull, stiffness
from snstream.model.statistics import Statistics
from snstream.search.sampling import draw_within_budget
from snstream.search.seeding import lloyd, spread_seeds

_MOST_ENTRIES = 1 << 25
"""Very wide rings are dense however sparse their rows were, so fewer are kept."""
_NEIGHBOURS = 4
"""A ring may merge with so many of its nearest. A safe guess: a round merges an eighth at most."""
_CHOICES = 8
"""A ring is shared among so many of its nearest means. A safe guess: others get next to nothing."""


def most_rings(n_components: int, n_columns: int) -> int:
    """Several for each component, so that it can be split; but never fewer than two."""
    wanted = min(max(8 * n_components, 512), 2 * n_components + 4096)
    return max(min(wanted, _MOST_ENTRIES // n_columns), 2 * n_components)


def as_sample(family: Family, rings: Rings, resources: Resources) -> Sample:
    """The centres as rows, each weighted by how hard it holds a mean."""
    holds = rings.counts * stiffness(family, rings.centres.shape[1] - 1, rings.mean_losses)
    return Sample(rings.centres.astype(np.float32), holds / holds.mean(), resources)


def summarize_rows(
    executor: Executor, family: Family, count: int, rng: np.random.Generator
) -> Rings:
    """Up to `count` rings for all the executor's rows."""
    sample = draw_within_budget(executor, 32 * count, count, rng)
    if len(sample) <= count:
        centres = sample.directions(slice(None))
    else:
        centres = normalize(
            lloyd(sample, spread_seeds(sample.subset(8 * count, rng), count, rng), 3)
        )
    if not len(centres):
        return Rings(centres, np.zeros(0), np.zeros(0))
    nearest = Parameters.even(replace(family, mixture=False), centres)
    return rings_of(nearest, executor.reduce(Gather(Scorer(nearest), "hard"), "summarising"))


def rings_of(parameters: Parameters, statistics: Statistics) -> Rings:
    """A ring for each component that has rows, around their own mean."""
    centres, losses = step_means(parameters, statistics)
    return Rings.joined(Rings.around(centres, statistics.counts, losses))


def compress(family: Family, rings: Rings, most: int, resources: Resources) -> Rings:
    """Merge the neighbours that lose least by it (Ward's rule) until `most` rings are left."""
    while rings.size > most:
        sample = as_sample(family, rings, resources)
        others, chords = sample.nearest(rings.centres, min(_NEIGHBOURS + 1, rings.size))
        own, theirs = sample.weights[:, None], sample.weights[others]
        wanted = min(rings.size - most, max(rings.size // 8, 1))
        left, right = _disjoint_pairs(others, own * theirs / (own + theirs) * chords, wanted)
        untouched = np.setdiff1d(np.arange(rings.size), [left, right])
        merged = merge_pairs(family, rings.take(left), rings.take(right))
        rings = Rings.joined(rings.take(untouched), merged)
    # They are stored in float32; rounding now makes saving and loading change nothing.
    return rings._replace(centres=rings.centres.astype(np.float32).astype(np.float64))


def _disjoint_pairs(others: np.ndarray, costs: np.ndarray, wanted: int) -> np.ndarray:
    lefts, ranks = np.divmod(np.argsort(costs, axis=None, kind="stable"), others.shape[1])
    taken: set[int] = set()
    pairs = []
    for left, right in zip(lefts.tolist(), others[lefts, ranks].tolist(), strict=True):
        if left != right and left not in taken and right not in taken:
            taken |= {left, right}
            pairs.append((left, right))
            if len(pairs) == wanted:
                break
    return np.array(pairs).T


def ring_statistics(
    parameters: Parameters, rings: Rings, labels: np.ndarray, angles: np.ndarray, soft: bool
) -> Statistics:
    """What the rings' rows would add to a pass, given each ring's (M, choices) likeliest means."""
    family, p, count = parameters.family, parameters.p, parameters.n_components
    losses = expected_loss(family, p, rings.mean_losses[:, None], angles)
    scores = parameters.offsets[labels] - parameters.scales[labels] * losses
    best = scores.max(axis=1, keepdims=True)
    chosen = np.arange(labels.shape[1]) == scores.argmax(axis=1)[:, None]
    shares = np.exp(scores - best) if soft else chosen.astype(float)
    total = shares.sum(axis=1, keepdims=True)
    weights = rings.counts[:, None] * shares / total
    factors = weights * pull(family, p, rings.mean_losses[:, None], angles)
    where = labels.ravel(), np.repeat(np.arange(rings.size), labels.shape[1])
    sums = sparse.csr_array((factors.ravel(), where), shape=(count, rings.size)) @ rings.centres
    statistics = Statistics.zeros(sums)
    statistics.counts += np.bincount(labels.ravel(), weights.ravel(), count)
    statistics.losses += np.bincount(labels.ravel(), (weights * losses).ravel(), count)
    statistics.objective = float((rings.counts * (best + np.log(total))[:, 0]).sum())
    return statistics


def fit_rings(
    variant: Variant, start: Parameters, rings: Rings, n_steps: int, resources: Resources
) -> tuple[Estimate, float]:
    """Steps of EM on rings in place of rows, and the mean objective that the last one saw."""
    centres = as_sample(variant.family, rings, resources)
    current = start
    for _ in range(n_steps):
        labels, chords = centres.nearest(current.means, min(_CHOICES, start.n_components))
        angles = SPHERICAL_KMEANS.angle(chords)
        statistics = ring_statistics(current, rings, labels, angles, variant.assignment != "hard")
        estimate = maximize(variant, current, statistics)
        current = estimate.parameters
    return estimate, statistics.mean_objective
