"""Find the few components that can matter to a row, from upper bounds on all its scores."""

from __future__ import annotations

import numpy as np

from snstream.kernels.accelerate import inlined, step
from snstream.kernels.layout import (
    BASE,
    ERROR,
    OFFSET,
    SCALE,
    SHIFT,
    STEP,
    Components,
    Pairs,
    Rules,
    Tile,
)
from snstream.kernels.vectors import (
    LANES,
    fma,
    keep_rolled,
    lane_max,
    lanes_at_least,
    larger,
    load,
    lowest_bit,
    splat,
    store,
)

_NARROW_GAP = 0.05
"""Below this gap a float32 cosine has lost too many of the angle's digits to be trusted."""


@step
def pick_leaders(
    count: int, rules: Rules, components: Components, tile: Tile, leaders: Pairs
) -> None:
    """Bound every score, and list each row's most promising components."""
    filled = 0
    for row in range(count):
        if tile.valid[row]:
            bounds = tile.bounds[row]
            highest = _bound_scores(tile.products[row], tile.terms[row], components, bounds)
            for rank in range(rules.top):
                leader = _find(bounds, _highest(bounds) if rank else highest)
                bounds[leader] = -np.inf
                leaders.component[filled] = leader
                leaders.gap[filled] = _known_gap(rules, tile.products[row, leader])
                filled += 1
        leaders.start[row + 1] = filled


@inlined
def _known_gap(rules: Rules, product: float) -> float:
    """The gap if the product can stand for it, and otherwise -1, which has it measured."""
    return 1 - float(product) if rules.trust_products & (product < 1 - _NARROW_GAP) else -1.0


@inlined
def _bound_scores(
    products: np.ndarray, row_terms: np.ndarray, components: Components, bounds: np.ndarray
) -> float:
    """Write an upper bound on each of a row's scores, and return the highest.

    θ² = 2u + u²/3 + 4u³/45 + u⁴/35 + … has only positive terms, so a truncation lies below it.
    """
    terms, series = components.terms, components.series
    base, minus_error = splat(row_terms[BASE], terms), splat(-row_terms[ERROR], terms)
    minus_step, shift = splat(-row_terms[STEP], terms), splat(row_terms[SHIFT], terms)
    first, second = splat(series[0], terms), splat(series[1], terms)
    third, fourth = splat(series[2], terms), splat(series[3], terms)
    highest = splat(-np.inf, terms)
    for group in range(terms.shape[0]):
        keep_rolled()
        gap = fma(minus_error, load(terms, (group, ERROR, 0)), base + load(terms, (group, BASE, 0)))
        minus_product = fma(minus_step, load(products, group * LANES), shift)
        # Below zero the polynomial is negative too, so the gap needs no clipping.
        gap = fma(minus_product, load(terms, (group, STEP, 0)), gap)
        loss = gap * fma(fma(fma(fourth, gap, third), gap, second), gap, first)
        bound = fma(loss, load(terms, (group, SCALE, 0)), load(terms, (group, OFFSET, 0)))
        store(bounds, group * LANES, bound)
        highest = larger(bound, highest)
    return lane_max(highest)


@step
def _highest(bounds: np.ndarray) -> float:
    highest = splat(-np.inf, bounds)
    for first in range(0, bounds.size, LANES):
        keep_rolled()
        highest = larger(load(bounds, first), highest)
    return lane_max(highest)


@inlined
def _find(bounds: np.ndarray, value: float) -> int:
    wanted = splat(value, bounds)
    for first in range(0, bounds.size, LANES):
        keep_rolled()
        found = lanes_at_least(load(bounds, first), wanted)
        if found:
            return first + lowest_bit(found)
    return 0


@step
def pick_candidates(
    count: int, rules: Rules, top_offset: float, tile: Tile, leaders: Pairs, pairs: Pairs
) -> None:
    """List, in the order of the components, all whose bound comes near the leaders' scores."""
    filled = 0
    for row in range(count):
        low, high = leaders.start[row], leaders.start[row + 1]
        if low < high:
            bounds = tile.bounds[row]
            best, worst = -np.inf, np.inf
            leader, leader_gap = leaders.component[low], leaders.gap[low]
            for pair in range(low, high):
                keep_rolled()
                best, worst = max(best, leaders.score[pair]), min(worst, leaders.score[pair])
                bounds[leaders.component[pair]] = np.inf
            lowest = min(best - rules.reach, worst) - top_offset
            # The bounds are float32; their padding is -inf and must stay below the floor.
            floor = splat(max(lowest - 2e-6 * abs(lowest), -1e30), bounds)
            for first in range(0, bounds.size, LANES):
                keep_rolled()
                found = lanes_at_least(load(bounds, first), floor)
                while found:
                    component = first + lowest_bit(found)
                    found &= found - 1
                    gap = _known_gap(rules, tile.products[row, component])
                    pairs.gap[filled] = leader_gap if component == leader else gap
                    pairs.component[filled] = component
                    filled += 1
        pairs.start[row + 1] = filled
