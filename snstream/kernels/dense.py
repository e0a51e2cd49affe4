"""The sweep over dense rows: estimate all cosines, measure the few that matter, accumulate."""

from __future__ import annotations

import numpy as np

from snstream.kernels.accelerate import inlined, kernel, step
from snstream.kernels.layout import (
    FLOAT64,
    Assignments,
    Components,
    Pairs,
    Rules,
    Spread,
    Tile,
    Totals,
)
from snstream.kernels.memberships import assign_rows, score_pairs, weigh_pairs
from snstream.kernels.product import multiply
from snstream.kernels.results import add_scalars, count_invalid, write_rows
from snstream.kernels.rows import expect_cosines, load_rows, quantize_rows
from snstream.kernels.screen import pick_candidates, pick_leaders
from snstream.kernels.vectors import (
    LANES,
    fma,
    keep_rolled,
    lane_sum,
    load,
    prefetch,
    splat,
    store,
    widen,
)

_CACHED_SUMS = 1 << 15
"""Up to this many sums stay in the second-level cache, so that fetching ahead only costs."""


@kernel
def sweep_dense(
    raw: np.ndarray,
    kind: int,
    first_row: int,
    row_weights: np.ndarray,
    components: Components,
    rules: Rules,
    scratch: tuple[Tile, Pairs, Pairs, Spread],
    totals: Totals,
    out: Assignments,
) -> None:
    """Sweep the (n, d * kind) bytes `raw` tile by tile, into `totals` or else into `out`."""
    tile, leaders, pairs, spread = scratch
    height = tile.valid.size
    for first in range(0, raw.shape[0], height):
        count = min(height, raw.shape[0] - first)
        load_rows(raw, kind, first, count, tile)
        count_invalid(first, count, tile, totals.tally)
        upcoming = raw[first + count : first + count + height]
        _estimate(count, components, tile, upcoming)
        pick_leaders(count, rules, components, tile, leaders)
        _score(count, kind, rules, components, tile, leaders)
        pick_candidates(count, rules, components.top_offset, tile, leaders, pairs)
        _score(count, kind, rules, components, tile, pairs)
        weigh_pairs(count, rules.window, tile, pairs)
        if not totals.counts.size:
            write_rows(first, count, rules.reach < np.inf, tile, pairs, out)
            continue
        assign_rows(count, first_row + first, rules, tile, pairs)
        n_pairs = add_scalars(first, count, row_weights, rules.geodesic, tile, pairs, totals)
        if kind == FLOAT64:
            _add_rows(count, tile.precise_rows, pairs, totals.sums)
        elif spread.sums.size and 8 * n_pairs > count * totals.counts.size:
            _add_product(count, pairs, spread, totals.sums, upcoming[:0])
        else:
            _add_rows(count, tile.rows, pairs, totals.sums)


@step
def _estimate(count: int, components: Components, tile: Tile, upcoming: np.ndarray) -> None:
    if components.codes.size:
        quantize_rows(count, components.centre, components.reach, tile)
        multiply(tile.codes, count, components.codes, tile.products, upcoming)
    else:
        for row in range(count):
            expect_cosines(row, tile.rows.shape[1], tile.terms)
        multiply(tile.rows, count, components.floats, tile.products, upcoming)


@step
def _score(
    count: int, kind: int, rules: Rules, components: Components, tile: Tile, pairs: Pairs
) -> None:
    if kind == FLOAT64:
        _measure(count, tile.precise_rows, components.precise_means, pairs)
    else:
        _measure(count, tile.rows, components.means, pairs)
    score_pairs(count, rules.geodesic, components, pairs)


@step
def _measure(count: int, rows: np.ndarray, means: np.ndarray, pairs: Pairs) -> None:
    """Fill in the missing gaps from chords, which keep their digits at small angles."""
    for row in range(count):
        for pair in range(pairs.start[row], pairs.start[row + 1]):
            keep_rolled()
            if pairs.gap[pair] < 0:
                component, squares = pairs.component[pair], splat(0, rows)
                upcoming = pairs.component[min(pair + 1, pairs.start[count] - 1)]
                for column in range(0, rows.shape[1], LANES):
                    keep_rolled()
                    prefetch(means, (upcoming, column))
                    chord = load(rows, (row, column)) - load(means, (component, column))
                    squares = fma(chord, chord, squares)
                pairs.gap[pair] = lane_sum(squares) / 2


@step
def _add_rows(count: int, rows: np.ndarray, pairs: Pairs, sums: np.ndarray) -> None:
    last, in_cache = pairs.start[count] - 1, sums.size <= _CACHED_SUMS
    for row in range(count):
        for pair in range(pairs.start[row], pairs.start[row + 1]):
            if pairs.membership[pair] > 0:
                total, factor = sums[pairs.component[pair]], pairs.membership[pair]
                if in_cache:
                    add_row(rows[row], factor, total, None)
                else:
                    add_row(rows[row], factor, total, sums[pairs.component[min(pair + 1, last)]])


@inlined
def add_row(row: np.ndarray, factor: float, total: np.ndarray, upcoming: np.ndarray | None) -> None:
    """total += factor * row, while the sum that comes next is fetched into the cache."""
    factors = splat(factor, total)
    for column in range(0, row.size, LANES):
        keep_rolled()
        if upcoming is not None:
            prefetch(upcoming, column)
            prefetch(upcoming, column + LANES // 2)
        store(total, column, fma(widen(load(row, column)), factors, load(total, column)))


@step
def _add_product(
    count: int, pairs: Pairs, spread: Spread, sums: np.ndarray, no_bytes: np.ndarray
) -> None:
    """Add the tile's rows by a second product, which is quicker when memberships are dense."""
    largest = 1e-300  # row weights may lie outside the range of float32
    for pair in range(pairs.start[count]):
        keep_rolled()
        largest = max(largest, pairs.membership[pair])
    for component in range(sums.shape[0]):
        for row in range(spread.weights.shape[1]):
            spread.weights[component, row] = 0
    for row in range(count):
        for pair in range(pairs.start[row], pairs.start[row + 1]):
            keep_rolled()
            spread.weights[pairs.component[pair], row] = pairs.membership[pair] / largest
    multiply(spread.weights, sums.shape[0], spread.columns, spread.sums, no_bytes)
    for component in range(sums.shape[0]):
        add_row(spread.sums[component], largest, sums[component], None)
