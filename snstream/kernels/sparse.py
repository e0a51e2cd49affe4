"""The sweep over CSR rows. Its cost follows the non-zeros."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from snstream.kernels.accelerate import kernel, step
from snstream.kernels.layout import Assignments, Components, Pairs, Rules, Spread, Tile, Totals
from snstream.kernels.memberships import assign_rows, score_pairs, weigh_pairs
from snstream.kernels.results import add_scalars, count_invalid, write_rows
from snstream.kernels.rows import expect_cosines, normalize_carefully
from snstream.kernels.screen import pick_candidates, pick_leaders
from snstream.kernels.vectors import LANES, fma, keep_rolled, load, prefetch, splat, store

_AHEAD = 8


class SparseRows(NamedTuple):
    """CSR without duplicates. The values are the kernel's own copy, normalised in place."""

    start: np.ndarray  # (n + 1,) int64
    column: np.ndarray  # int64
    value: np.ndarray  # float64


@kernel
def sweep_sparse(
    rows: SparseRows,
    first_row: int,
    row_weights: np.ndarray,
    components: Components,
    rules: Rules,
    scratch: tuple[Tile, Pairs, Pairs, Spread],
    totals: Totals,
    out: Assignments,
) -> None:
    """Sweep the rows tile by tile, into `totals` or else into `out`."""
    tile, leaders, pairs, _ = scratch
    n_rows = rows.start.size - 1
    for first in range(0, n_rows, tile.valid.size):
        count = min(tile.valid.size, n_rows - first)
        for row in range(count):
            low, high = rows.start[first + row], rows.start[first + row + 1]
            tile.valid[row] = normalize_carefully(rows.value[low:high])
            _multiply(rows, low, high, components.floats, tile.products[row])
            expect_cosines(row, high - low, tile.terms)
        count_invalid(first, count, tile, totals.tally)
        pick_leaders(count, rules, components, tile, leaders)
        _score(rows, first, count, rules, components, leaders)
        pick_candidates(count, rules, components.top_offset, tile, leaders, pairs)
        _score(rows, first, count, rules, components, pairs)
        weigh_pairs(count, rules.window, tile, pairs)
        if not totals.counts.size:
            write_rows(first, count, rules.reach < np.inf, tile, pairs, out)
            continue
        assign_rows(count, first_row + first, rules, tile, pairs)
        add_scalars(first, count, row_weights, rules.geodesic, tile, pairs, totals)
        _add_rows(rows, first, count, pairs, totals.sums)


@step
def _multiply(rows: SparseRows, low: int, high: int, table: np.ndarray, out: np.ndarray) -> None:
    """One row's cosines. Each non-zero needs a line of the table from far out in memory."""
    for group in range(table.shape[1]):
        keep_rolled()
        store(out, group * LANES, splat(0, out))
    for entry in range(low, high):
        column, factor = rows.column[entry], splat(rows.value[entry], out)
        upcoming = rows.column[min(entry + _AHEAD, rows.column.size - 1)]
        for group in range(table.shape[1]):
            keep_rolled()
            prefetch(table, (upcoming, group, 0))
            total = fma(factor, load(table, (column, group, 0)), load(out, group * LANES))
            store(out, group * LANES, total)


@step
def _score(
    rows: SparseRows, first: int, count: int, rules: Rules, components: Components, pairs: Pairs
) -> None:
    for row in range(count):
        for pair in range(pairs.start[row], pairs.start[row + 1]):
            keep_rolled()
            if pairs.gap[pair] < 0:
                mean, cosine = components.precise_means[pairs.component[pair]], 0.0
                for entry in range(rows.start[first + row], rows.start[first + row + 1]):
                    cosine += rows.value[entry] * mean[rows.column[entry]]
                pairs.gap[pair] = max(1 - cosine, 0.0)
    score_pairs(count, rules.geodesic, components, pairs)


@step
def _add_rows(rows: SparseRows, first: int, count: int, pairs: Pairs, sums: np.ndarray) -> None:
    for row in range(count):
        for pair in range(pairs.start[row], pairs.start[row + 1]):
            keep_rolled()
            total, factor = sums[pairs.component[pair]], pairs.membership[pair]
            if factor > 0:
                for entry in range(rows.start[first + row], rows.start[first + row + 1]):
                    total[rows.column[entry]] += factor * rows.value[entry]
