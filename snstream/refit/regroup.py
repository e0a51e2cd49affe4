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
_FOLLOWING_STEPS = 3
_SETTLING_STEPS = 12
_MOVE_ROUNDS = 12


def group(
    variant: Variant, rings: Rings, count: int, rng: np.random.Generator, resources: Resources
) -> Estimate:
    """The full search, with the rings' centres for rows."""
    sample = as_sample(variant.family, rings, resources)[rng.permutation(rings.size)]
    budget = Budget(rings.size, rings.size, core_passes=240)
    found = search(sample, variant, count, budget, rng)
    return _settled(variant, found.parameters, rings, resources)[0]


def follow(variant: Variant, current: Parameters, rings: Rings, resources: Resources) -> Estimate:
    """Let the components drift to where the rings now are."""
    return fit_rings(variant, current, rings, _FOLLOWING_STEPS, resources)[0]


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
    sample, shared = as_sample(variant.family, rings, resources), searching_variant(variant)
    start = EMState.starting_at(start_at(sample, shared, kept.parameters.means))
    found = improve(sample, shared, start, _MOVE_ROUNDS, rng, patience=1)
    moved, after = _settled(variant, found.parameters, rings, resources)
    better = gain_between(current, before, after) > _CLEARLY_BETTER * current.p / 2
    return (moved, True) if better else (kept, False)


def _settled(
    variant: Variant, found: Parameters, rings: Rings, resources: Resources
) -> tuple[Estimate, float]:
    # Centres spread less than their rows, so the concentration has to be found anew.
    hard = replace(searching_variant(variant), assignment="hard")
    nearest = Parameters.even(variant.family, found.means)
    start = fit_rings(hard, nearest, rings, 1, resources)[0].parameters
    return fit_rings(variant, start, rings, _SETTLING_STEPS, resources)
