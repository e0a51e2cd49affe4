"""Find the few components that can matter to a row, from upper bounds on all its scores."""

import numpy as np

from snstream.kernels.compiling.accelerate import inlined, step
from snstream.kernels.simd.vectors import (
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
from snstream.kernels.tiles.layout import (
    BAND,
    BASE,
    ERROR,
    OFFSET,
    SCALE,
    STEP,
    Components,
    Pairs,
    Rules,
    Tile,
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
        first, series = band * BAND, components.series
        terms = components.screen.terms[first // LANES : (first + BAND) // LANES]
        for row in range(count):
            products, bounds = tile.products[row, first:], tile.bounds[row, first:]
            tile.peaks[row, band] = bound_scores(products, tile.terms[row], terms, series, bounds)
    filled = n_unmeasured = 0
    for row in range(count):
        if tile.valid[row]:
            for rank in range(rules.top):
                band = highest_of(tile.peaks[row], 0, tile.peaks.shape[1])
                own = tile.bounds[row, band * BAND : (band + 1) * BAND]
                leader = band * BAND + take_peak(own, tile.peaks[row], band, rank + 1 < rules.top)
                gap = _known_gap(rules, tile, row, leader)
                n_unmeasured = list_pair(leaders, filled, n_unmeasured, row, leader, gap)
                filled += 1
        leaders.start[row + 1] = filled
    return n_unmeasured


@inlined
def list_pair(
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
def bound_scores(
    products: np.ndarray,
    row_terms: np.ndarray,
    terms: np.ndarray,
    series: np.ndarray,
    bounds: np.ndarray,
) -> float:
    """Write an upper bound on a row's score for each of `terms`' means, and return the highest.

    θ² = 2u + u²/3 + 4u³/45 + u⁴/35 + … has only positive terms, so a truncation lies below it.
    """
    base = splat(row_terms[BASE], terms)
    minus_error = splat(-row_terms[ERROR], terms)
    minus_step = splat(-row_terms[STEP], terms)
    first = splat(series[0], terms)
    second = splat(series[1], terms)
    third = splat(series[2], terms)
    fourth = splat(series[3], terms)
    highest = splat(-np.inf, terms)
    for group in range(len(terms)):
        keep_rolled()
        gap = fma(minus_error, load(terms, (group, ERROR, 0)), base + load(terms, (group, BASE, 0)))
        # Below zero the polynomial is negative too, so the gap needs no clipping.
        gap = fma(minus_step * load(products, group * LANES), load(terms, (group, STEP, 0)), gap)
        loss = gap * fma(fma(fma(fourth, gap, third), gap, second), gap, first)
        bound = fma(loss, load(terms, (group, SCALE, 0)), load(terms, (group, OFFSET, 0)))
        store(bounds, group * LANES, bound)
        highest = larger(bound, highest)
    return lane_max(highest)


@inlined
def highest_of(peaks: np.ndarray, low: int, high: int) -> int:
    for other in range(low + 1, high):
        keep_rolled()
        low = choose(peaks[other] > peaks[low], other, low)
    return low


@inlined
def take_peak(bounds: np.ndarray, peaks: np.ndarray, band: int, more_to_come: bool) -> int:
    """The place of the highest among the bounds of one band. That bound then becomes -inf."""
    wanted, place = peaks[band], 0
    for first in range(0, bounds.size, LANES):
        keep_rolled()
        found = lanes_at_least(load(bounds, first), splat(wanted, bounds))
        if found:
            place = first + lowest_bit(found)
            break
    bounds[place] = -np.inf
    if more_to_come:
        highest = splat(-np.inf, bounds)
        for first in range(0, bounds.size, LANES):
            keep_rolled()
            highest = larger(load(bounds, first), highest)
        peaks[band] = lane_max(highest)
    return place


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
        while found:
            component = first + lowest_bit(found)
            found &= found - 1
            gap = leaders_gap(leaders, row, component, _known_gap(rules, tile, row, component))
            n_unmeasured = list_pair(pairs, filled, n_unmeasured, row, component, gap)
            filled += 1
    return n_unmeasured


@inlined
def leaders_gap(leaders: Pairs, row: int, component: int, otherwise: float) -> float:
    """The gap of a pair that was measured as the row's first or last leader."""
    first, last = leaders.start[row], leaders.start[row + 1] - 1
    leader = choose(component == leaders.component[last], last, first)
    return choose(component == leaders.component[leader], leaders.gap[leader], otherwise)


@inlined
def floor_of(leaders: Pairs, row: int, reach: float, top_offset: float) -> float:
    """The lowest bound that matters to a row."""
    best, worst = -np.inf, np.inf
    for pair in range(leaders.start[row], leaders.start[row + 1]):
        keep_rolled()
        best = max(best, leaders.score[pair])
        worst = min(worst, leaders.score[pair])
    lowest = min(best - reach, worst) - top_offset
    # The bounds are float32; their padding is -inf or NaN, and must stay below the floor.
    return max(lowest - 2e-6 * abs(lowest), -1e30)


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
            tile.floor[row] = floor_of(leaders, row, reach, top_offset)
            for pair in range(leaders.start[row], leaders.start[row + 1]):
                keep_rolled()
                leader = leaders.component[pair]
                tile.bounds[row, leader] = tile.peaks[row, leader // BAND] = np.inf
    for row in range(count):
        floor = splat(tile.floor[row], tile.bounds)
        for band in range(tile.peaks.shape[1] if tile.valid[row] else 0):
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
