"""Find the few components that can matter to a row, from upper bounds on all its scores."""

import numpy as np

from snstream.kernels.accelerate import inlined, step
from snstream.kernels.layout import (
    BAND,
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
    choose,
    count_bits,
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
) -> int:
    """Bound every score, and list each row's most promising components.

    Returns the number of pairs to measure.
    """
    for band in range(tile.peaks.shape[1]):
        for row in range(count):
            tile.peaks[row, band] = _bound_scores(row, band, components, tile)
    filled = n_unmeasured = 0
    for row in range(count):
        if tile.valid[row]:
            for rank in range(rules.top):
                leader = _take_highest(tile.bounds[row], tile.peaks[row], rank + 1 < rules.top)
                gap = _known_gap(rules, tile, row, leader)
                n_unmeasured = _list_pair(leaders, filled, n_unmeasured, row, leader, gap)
                filled += 1
        leaders.start[row + 1] = filled
    return n_unmeasured


@inlined
def _list_pair(
    pairs: Pairs, pair: int, n_unmeasured: int, row: int, component: int, gap: float
) -> int:
    pairs.row[pair], pairs.component[pair], pairs.gap[pair] = row, component, gap
    pairs.unmeasured[n_unmeasured] = pair  # the next one overwrites it unless it is counted
    return n_unmeasured + (gap < 0)


@inlined
def _known_gap(rules: Rules, tile: Tile, row: int, component: int) -> float:
    """The gap if the product can stand for it, and otherwise -1, which has it measured."""
    gap = 1 - np.float64(tile.products[row, component]) * tile.terms[row, STEP]
    return gap if rules.trust_products & (gap > _NARROW_GAP) else -1.0


@inlined
def _bound_scores(row: int, band: int, components: Components, tile: Tile) -> float:
    """Write an upper bound on each of a row's scores in one band, and return the highest.

    θ² = 2u + u²/3 + 4u³/45 + u⁴/35 + … has only positive terms, so a truncation lies below it.
    """
    terms, series = components.screen.terms, components.series
    products, bounds, row_terms = tile.products[row], tile.bounds[row], tile.terms[row]
    base, minus_error = splat(row_terms[BASE], terms), splat(-row_terms[ERROR], terms)
    minus_step, shift = splat(-row_terms[STEP], terms), splat(row_terms[SHIFT], terms)
    first, second = splat(series[0], terms), splat(series[1], terms)
    third, fourth = splat(series[2], terms), splat(series[3], terms)
    highest = splat(-np.inf, terms)
    for group in range(band * BAND // LANES, min((band + 1) * BAND // LANES, len(terms))):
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


@inlined
def _take_highest(bounds: np.ndarray, peaks: np.ndarray, more_to_come: bool) -> int:
    """The place of the highest bound, which then becomes -inf."""
    band = 0
    for other in range(1, peaks.size):
        keep_rolled()
        band = choose(peaks[other] > peaks[band], other, band)
    own, wanted, place = bounds[band * BAND : (band + 1) * BAND], splat(peaks[band], bounds), 0
    for first in range(0, own.size, LANES):
        keep_rolled()
        found = lanes_at_least(load(own, first), wanted)
        if found:
            place = first + lowest_bit(found)
            break
    own[place] = -np.inf
    if more_to_come:
        highest = splat(-np.inf, own)
        for first in range(0, own.size, LANES):
            keep_rolled()
            highest = larger(load(own, first), highest)
        peaks[band] = lane_max(highest)
    return band * BAND + place


@step
def pick_candidates(
    count: int, rules: Rules, top_offset: float, tile: Tile, leaders: Pairs, pairs: Pairs
) -> int:
    """List, in the order of the components, all whose bound comes near the leaders' scores.

    Returns the number of pairs to measure.
    """
    filled = n_unmeasured = 0
    for hit in range(_find_hits(count, rules.reach, top_offset, tile, leaders, pairs)):
        row, first, found = tile.hits[hit, 0], tile.hits[hit, 1], tile.hits[hit, 2]
        leader = leaders.start[row]
        while found:
            component = first + lowest_bit(found)
            found &= found - 1
            gap = _known_gap(rules, tile, row, component)
            gap = choose(component == leaders.component[leader], leaders.gap[leader], gap)
            n_unmeasured = _list_pair(pairs, filled, n_unmeasured, row, component, gap)
            filled += 1
    return n_unmeasured


@inlined
def _find_hits(
    count: int, reach: float, top_offset: float, tile: Tile, leaders: Pairs, pairs: Pairs
) -> int:
    """Note each vector of bounds that holds candidates, and count the pairs.

    Whether one does follows no pattern, so each is written, and kept by advancing the count.
    """
    n_hits = n_pairs = 0
    for row in range(count):
        if tile.valid[row]:
            bounds, best, worst = tile.bounds[row], -np.inf, np.inf
            for pair in range(leaders.start[row], leaders.start[row + 1]):
                keep_rolled()
                best, worst = max(best, leaders.score[pair]), min(worst, leaders.score[pair])
                leader = leaders.component[pair]
                bounds[leader] = tile.peaks[row, leader // BAND] = np.inf
            lowest = min(best - reach, worst) - top_offset
            # The bounds are float32; their padding is -inf or NaN, and must stay below the floor.
            tile.floor[row] = max(lowest - 2e-6 * abs(lowest), -1e30)
    for row in range(count):
        floor = splat(tile.floor[row], tile.bounds)
        for band in range(tile.peaks.shape[1] * tile.valid[row]):
            if tile.peaks[row, band] < tile.floor[row]:
                continue
            for first in range(band * BAND, min((band + 1) * BAND, tile.bounds.shape[1]), LANES):
                keep_rolled()
                found = lanes_at_least(load(tile.bounds, (row, first)), floor)
                tile.hits[n_hits, 0], tile.hits[n_hits, 1], tile.hits[n_hits, 2] = row, first, found
                n_hits += found != 0
                n_pairs += count_bits(found)
        pairs.start[row + 1] = n_pairs
    return n_hits
