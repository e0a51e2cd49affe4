"""The sweep's steps for dense rows."""

import numpy as np

from snstream.kernels.compiling.accelerate import inlined, kernel, step
from snstream.kernels.simd.product import multiply
from snstream.kernels.simd.vectors import (
    LANES,
    converted,
    fma,
    keep_rolled,
    lane_sum,
    load,
    prefetch_vector,
    splat,
    store,
)
from snstream.kernels.sweeps.sweep import Task, sweep
from snstream.kernels.tiles.layout import BASE, Components, DenseRows, Pairs, Tile, TileRows, Totals
from snstream.kernels.tiles.rows import expect_cosines, load_rows, quantize_rows
from snstream.kernels.tiles.screen import pick_candidates, pick_leaders

MOST_RECENT = 32
"""This many rows are summed in float32, which moves half the bytes, before their sum goes into the
float64 one. That shifts a mean by about 1e-8."""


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
    for index in range(count):
        pair = pairs.unmeasured[index]
        row, mean = pairs.row[pair], means[pairs.component[pair]]
        upcoming = means[pairs.component[pairs.unmeasured[min(index + 1, count - 1)]]]
        pairs.gap[pair] = gap_between(rows[row], scales[row], mean, upcoming)


@inlined
def gap_between(row: np.ndarray, scale: float, mean: np.ndarray, upcoming: np.ndarray) -> float:
    """Half the squared chord. Unlike a cosine, it keeps its digits at small angles."""
    squares = splat(0, row)
    for column in range(0, row.size, LANES):
        keep_rolled()
        prefetch_vector(upcoming, column)
        chord = fma(load(row, column), splat(-scale, row), load(mean, column))
        squares = fma(chord, chord, squares)
    return lane_sum(squares) / 2


@step
def add_pairs(rows: TileRows, count: int, pairs: Pairs, totals: Totals) -> None:
    sums, recent = totals.sums, totals.recent
    for pair in range(count):
        row, component, weight = pairs.row[pair], pairs.component[pair], pairs.membership[pair]
        upcoming = pairs.component[min(pair + 1, count - 1)]
        factor = weight * rows.scale[row]
        if rows.precise.size:
            add_row(rows.precise[row], weight, sums[component], sums[upcoming])
        elif not (recent.size and 1e-15 < weight < 1e15):  # the rest would leave float32's range
            add_row(rows.values[row], factor, sums[component], sums[upcoming])
        else:
            add_row(rows.values[row], factor, recent[component], recent[upcoming])
            totals.n_recent[component] += 1
            if totals.n_recent[component] % MOST_RECENT == 0:
                add_row(recent[component], 1.0, sums[component], sums[component], clear=True)


@inlined
def add_row(
    row: np.ndarray, factor: float, total: np.ndarray, upcoming: np.ndarray, clear: bool = False
) -> None:
    """total += factor * row, in the total's type, while the next total is fetched.

    With `clear`, zeros take the row's place.
    """
    for column in range(0, row.size, LANES):
        keep_rolled()
        prefetch_vector(upcoming, column)
        values = converted(load(row, column), total)
        store(total, column, fma(values, splat(factor, total), load(total, column)))
        if clear:
            store(row, column, splat(0, row))
