"""The sweep's steps for dense rows."""

import numpy as np

from snstream.kernels.compiling.accelerate import inlined, kernel, step
from snstream.kernels.simd.product import multiply
from snstream.kernels.simd.vectors import (
    GROUP,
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
from snstream.kernels.sweeps.sweep import Task, sweep
from snstream.kernels.tiles.layout import BASE, Components, DenseRows, Pairs, Tile, TileRows, Totals
from snstream.kernels.tiles.rows import expect_cosines, load_rows, quantize_rows
from snstream.kernels.tiles.screen import pick_candidates, pick_leaders

MOST_RECENT = 32
"""This many rows are summed in float32 before their sum goes into the float64 one."""


@kernel
def sweep_dense(block: DenseRows, task: Task) -> None:
    sweep(
        block,
        len(block.raw),
        task,
        _estimate,
        pick_leaders,
        pick_candidates,
        measure_pairs,
        add_pairs,
    )


@step
def _estimate(
    block: DenseRows, first: int, count: int, components: Components, tile: Tile
) -> tuple[TileRows, Tile]:
    rows = load_rows(block, first, count, tile)
    upcoming = block.raw[first + count : first + 2 * count]
    if components.screen.codes.size:
        values, scale, slack = rows.values, rows.scale, block.slack[first : first + count]
        if slack.size:
            values, scale = block.sketches[first : first + count], tile.ones
        quantize_rows(values, scale, components.screen, tile.codes, tile.terms)
        for row in range(slack.size):
            keep_rolled()
            tile.terms[row, BASE] -= slack[row]
        multiply(tile.codes[:count], components.screen.codes, tile.products, upcoming)
    else:
        for row in range(count):
            expect_cosines(row, rows.values.shape[1], rows.scale[row], tile.terms)
        multiply(rows.values, components.floats, tile.products, upcoming)
    return rows, tile


@step
def measure_pairs(rows: TileRows, count: int, components: Components, pairs: Pairs) -> None:
    if rows.precise.size:
        _measure_chords(count, rows.precise, rows.scale, components.precise_means, pairs)
    else:
        _measure_chords(count, rows.values, rows.scale, components.means, pairs)


@inlined
def _measure_chords(
    count: int, rows: np.ndarray, scales: np.ndarray, means: np.ndarray, pairs: Pairs
) -> None:
    """Unlike cosines, chords keep their digits at small angles."""
    for index in range(count):
        pair = pairs.unmeasured[index]
        row, component = pairs.row[pair], pairs.component[pair]
        upcoming = pairs.component[pairs.unmeasured[min(index + 1, count - 1)]]
        squares, minus_scale = splat(0, rows), splat(-scales[row], rows)
        for column in range(0, rows.shape[1], LANES):
            keep_rolled()
            prefetch(means, (upcoming, column))
            prefetch(means, (upcoming, column + GROUP))
            chord = fma(load(rows, (row, column)), minus_scale, load(means, (component, column)))
            squares = fma(chord, chord, squares)
        pairs.gap[pair] = lane_sum(squares) / 2


@step
def add_pairs(rows: TileRows, count: int, pairs: Pairs, totals: Totals) -> None:
    sums, recent = totals.sums, totals.recent
    for pair in range(count):
        row, component = pairs.row[pair], pairs.component[pair]
        weight, upcoming = pairs.membership[pair], pairs.component[min(pair + 1, count - 1)]
        factor = weight * rows.scale[row]
        if rows.precise.size:
            _add_row(rows.precise[row], weight, sums[component], sums[upcoming])
        elif not (recent.size and 1e-15 < weight < 1e15):  # the rest would leave float32's range
            _add_row(rows.values[row], factor, sums[component], sums[upcoming])
        else:
            _add_narrow(rows.values[row], factor, recent[component], recent[upcoming])
            totals.n_recent[component] += 1
            if totals.n_recent[component] % MOST_RECENT == 0:
                move_recent(recent[component], sums[component])


@inlined
def _add_row(row: np.ndarray, factor: float, total: np.ndarray, upcoming: np.ndarray) -> None:
    """total += factor * row in float64, while the sum that comes next is fetched into the cache."""
    factors = splat(factor, total)
    for column in range(0, row.size, LANES):
        keep_rolled()
        for line in range(0, LANES, GROUP // 2):
            prefetch(upcoming, column + line)
        store(total, column, fma(widen(load(row, column)), factors, load(total, column)))


@inlined
def _add_narrow(row: np.ndarray, factor: float, total: np.ndarray, upcoming: np.ndarray) -> None:
    """The same in float32, which moves half the bytes."""
    factors = splat(factor, total)
    for column in range(0, row.size, LANES):
        keep_rolled()
        prefetch(upcoming, column)
        prefetch(upcoming, column + GROUP)
        store(total, column, fma(load(row, column), factors, load(total, column)))


@inlined
def move_recent(recent: np.ndarray, total: np.ndarray) -> None:
    for column in range(0, recent.size, LANES):
        keep_rolled()
        store(total, column, widen(load(recent, column)) + load(total, column))
        store(recent, column, splat(0, recent))
