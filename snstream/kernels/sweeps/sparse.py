"""The sweep's steps for CSR rows. Their cost follows the non-zeros."""

from typing import NamedTuple

import numpy as np

from snstream.kernels.compiling.accelerate import inlined, kernel, step
from snstream.kernels.simd.vectors import (
    GROUP,
    fma,
    keep_rolled,
    load_group,
    prefetch,
    splat_group,
    store,
)
from snstream.kernels.sweeps.sweep import Task, sweep
from snstream.kernels.tiles.layout import Components, Pairs, Tile, Totals
from snstream.kernels.tiles.rows import expect_cosines, normalize_carefully
from snstream.kernels.tiles.screen import pick_candidates, pick_leaders

_AHEAD = 8  # non-zeros whose lines are fetched early, to hide the wait for memory


class SparseRows(NamedTuple):
    """CSR without duplicates. The values are the kernel's own copy, normalised in place."""

    start: np.ndarray  # (n + 1,) int64
    column: np.ndarray  # int64
    value: np.ndarray  # float64


@kernel
def sweep_sparse(block: SparseRows, task: Task) -> None:
    sweep(
        block, block.start.size - 1, task, _estimate, pick_leaders, pick_candidates, _measure, _add
    )


@step
def _estimate(
    block: SparseRows, first: int, count: int, components: Components, tile: Tile
) -> tuple[SparseRows, Tile]:
    rows = SparseRows(block.start[first:], block.column, block.value)
    for row in range(count):
        low, high = rows.start[row], rows.start[row + 1]
        tile.valid[row] = normalize_carefully(rows.value[low:high])
        _multiply(rows, low, high, components.floats, tile.products[row])
        expect_cosines(row, high - low, 1.0, tile.terms)
    return rows, tile


@inlined
def _multiply(rows: SparseRows, low: int, high: int, table: np.ndarray, out: np.ndarray) -> None:
    """One row's cosines. Each non-zero needs a line of the table from far out in memory."""
    for group in range(table.shape[1]):
        keep_rolled()
        store(out, group * GROUP, splat_group(0, out))
    for entry in range(low, high):
        column = rows.column[entry]
        factor = splat_group(rows.value[entry], out)
        upcoming = rows.column[min(entry + _AHEAD, rows.column.size - 1)]
        for group in range(table.shape[1]):
            keep_rolled()
            prefetch(table, (upcoming, group, 0))
            total = fma(
                factor, load_group(table, (column, group, 0)), load_group(out, group * GROUP)
            )
            store(out, group * GROUP, total)


@step
def _measure(rows: SparseRows, count: int, components: Components, pairs: Pairs) -> None:
    for pair in pairs.unmeasured[:count]:
        mean, cosine = components.precise_means[pairs.component[pair]], 0.0
        for entry in range(rows.start[pairs.row[pair]], rows.start[pairs.row[pair] + 1]):
            keep_rolled()
            cosine += rows.value[entry] * mean[rows.column[entry]]
        pairs.gap[pair] = max(1 - cosine, 0.0)


@step
def _add(rows: SparseRows, count: int, pairs: Pairs, totals: Totals) -> None:
    for pair in range(count):
        total, factor = totals.sums[pairs.component[pair]], pairs.membership[pair]
        for entry in range(rows.start[pairs.row[pair]], rows.start[pairs.row[pair] + 1]):
            keep_rolled()
            total[rows.column[entry]] += factor * rows.value[entry]
