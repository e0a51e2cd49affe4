"""Grouping fine summaries into components."""

from dataclasses import replace

import numpy as np

from snstream.execution.resources import Resources
from snstream.fitting.em import EMState, gain_between
from snstream.model.mstep import Estimate
from snstream.model.parameters import Parameters, Variant
from snstream.model.rings import Rings
from snstream.refit.rings import as_sample, fit_rings
from snstream.search.budget import Budget
from snstream.search.core import improve, search, searching_variant, start_at

_CLEARLY_BETTER = 1e-3
"""The share of the mean loss that a regrouping must save."""
# A step on some thousands of rings costs little beside the reading of a batch.
_SETTLING_STEPS = 12
_MOVE_ROUNDS = 12
_SEARCH_PASSES = 255
"""The least with which `Budget` gives a search all of its annealing and its rounds of moves."""


def group(
    variant: Variant, rings: Rings, count: int, rng: np.random.Generator, resources: Resources
) -> Estimate:
    """The full search, with the rings' centres for rows."""
    sample = as_sample(variant.family, rings, resources)[rng.permutation(rings.size)]
    found = search(sample, variant, count, Budget(rings.size, rings.size, _SEARCH_PASSES), rng)
    return settled(variant, found.parameters.means, rings, resources)[0]


def regroup(
    variant: Variant,
    current: Parameters,
    rings: Rings,
    rng: np.random.Generator,
    resources: Resources,
) -> tuple[Estimate, bool]:
    """Try merge-and-split moves, and say whether they were better by enough to be kept.

    Components that no move touches keep their ids.
    """
    kept, before = fit_rings(variant, current, rings, _SETTLING_STEPS, resources)
    sample = as_sample(variant.family, rings, resources)
    shared = searching_variant(variant)
    start = EMState.starting_at(start_at(sample, shared, kept.parameters.means))
    found = improve(sample, shared, start, _MOVE_ROUNDS, rng, patience=1)
    moved, after = settled(variant, found.parameters.means, rings, resources)
    better = gain_between(current, before, after) > _CLEARLY_BETTER * current.p / 2
    return (moved, True) if better else (kept, False)


def settled(
    variant: Variant, means: np.ndarray, rings: Rings, resources: Resources
) -> tuple[Estimate, float]:
    """EM on the rings, from means alone: a search on their centres finds too little spread."""
    hard = replace(searching_variant(variant), assignment="hard")
    nearest = Parameters.even(variant.family, means)
    start = fit_rings(hard, nearest, rings, 1, resources)[0].parameters
    return fit_rings(variant, start, rings, _SETTLING_STEPS, resources)
