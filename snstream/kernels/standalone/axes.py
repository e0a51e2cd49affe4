"""Sums over each cluster's rows: plain, or as a step of power iteration toward its main axis."""

import math
from typing import Any, NamedTuple

import numpy as np

from snstream.kernels.compiling.accelerate import inlined, kernel
from snstream.kernels.simd.vectors import (
    LANES,
    fma,
    keep_rolled,
    lane_sum,
    load,
    prefetch,
    splat,
    store,
)
from snstream.kernels.sweeps.dense import MOST_RECENT, add_row
from snstream.kernels.tiles.layout import DenseRows, Tile
from snstream.kernels.tiles.rows import decode
from snstream.kernels.tiles.scratch import as_bytes, scratch_for

_AHEAD = 8  # rows that are fetched early; any few hide the wait for memory


class Members(NamedTuple):
    starts: np.ndarray  # (K + 1,) int64: where each cluster begins in the next two
    rows: np.ndarray  # (n,) int64
    weights: np.ndarray  # (n,) float64


def sum_clusters(
    rows: Any, members: Members, axes: np.ndarray, sums: np.ndarray, along: np.ndarray
) -> None:
    """sums[k] = Σ w t x over a sample's rows x in cluster k, where t = x·axes[k] goes to `along`.

    Without axes, t is 1. `axes` and `sums` are float32, with padded columns. `along` is in the
    order of the members.
    """
    if isinstance(rows, np.ndarray):
        _sum_dense(as_bytes(rows), scratch_for(rows.shape[1])[0], members, axes, sums, along)
        return
    own = slice(members.starts[0], members.starts[-1])
    wide = np.zeros(sums.shape)
    labels = np.repeat(np.arange(len(sums), dtype=np.int32), np.diff(members.starts))
    rows = rows[members.rows[own]]
    along[own] = 0 if axes.size else 1
    start = rows.indptr.astype(np.int64)
    column = rows.indices.astype(np.int32, copy=False)
    _project_sparse(start, column, rows.data, labels, members.weights[own], axes, wide, along[own])
    sums[:] = wide


@kernel
def _sum_dense(
    block: DenseRows,
    tile: Tile,
    members: Members,
    axes: np.ndarray,
    sums: np.ndarray,
    along: np.ndarray,
) -> None:
    (starts, listed, weights), total = members, tile.precise_rows[0]
    for cluster in range(len(sums)):
        recent = sums[cluster]
        axis = axes[cluster] if axes.size else recent
        total.fill(0)
        for place in range(starts[cluster], starts[cluster + 1]):
            upcoming = listed[min(place + _AHEAD, listed.size - 1)]
            scale, product = _load(block, listed[place], upcoming, axis, tile.rows[0])
            along[place] = product * scale if axes.size else 1.0
            add_row(tile.rows[0], weights[place] * along[place] * scale, recent, recent)
            if (place - starts[cluster] + 1) % MOST_RECENT == 0:
                add_row(recent, 1.0, total, total, clear=True)
        add_row(recent, 1.0, total, total, clear=True)
        for column in range(0, total.size, LANES):
            keep_rolled()
            store(recent, column, load(total, column))


@inlined
def _load(
    block: DenseRows, index: int, upcoming: int, axis: np.ndarray, row: np.ndarray
) -> tuple[float, float]:
    """Decode a row. Returns what brings it to unit length, and its product with the axis."""
    squares = products = splat(0, row)
    for column in range(0, row.size, LANES):
        keep_rolled()
        prefetch(block.raw, (upcoming, column * block.kind))
        prefetch(block.raw, (upcoming, (column + LANES // 2) * block.kind))
        values = decode(block.raw, block.kind, index, column)
        store(row, column, values)
        squares = fma(values, values, squares)
        products = fma(values, load(axis, column), products)
    return 1 / math.sqrt(lane_sum(squares)), lane_sum(products)


@kernel
def _project_sparse(
    start: np.ndarray,
    column: np.ndarray,
    value: np.ndarray,
    labels: np.ndarray,
    weights: np.ndarray,
    axes: np.ndarray,
    sums: np.ndarray,
    along: np.ndarray,
) -> None:
    for index in range(labels.size):
        label = labels[index]
        for entry in range(start[index], start[index + 1] if axes.size else 0):
            along[index] += value[entry] * axes[label, column[entry]]
        for entry in range(start[index], start[index + 1]):
            sums[label, column[entry]] += weights[index] * along[index] * value[entry]
