"""One step of power iteration toward every cluster's main axis at once."""

from typing import Any

import numpy as np

from snstream.kernels.accelerate import kernel
from snstream.kernels.dense import add_row
from snstream.kernels.layout import DenseRows, Tile
from snstream.kernels.rows import load_rows
from snstream.kernels.scratch import as_bytes, scratch_for
from snstream.kernels.vectors import LANES, fma, keep_rolled, lane_sum, load, splat


def project(
    rows: Any,
    labels: np.ndarray,
    weights: np.ndarray,
    axes: np.ndarray,
    sums: np.ndarray,
) -> np.ndarray:
    """Return t = x·axes[k] for each row x with label k, and add w t x to sums[k].

    The rows are a sample's; `axes` (float32) and `sums` (float64) have padded columns.
    """
    along = np.zeros(rows.shape[0])
    if isinstance(rows, np.ndarray):
        tile = scratch_for(rows.shape[1])[0]
        _project_dense(as_bytes(rows), tile, labels, weights, axes, sums, along)
    else:
        start, column = rows.indptr.astype(np.int64), rows.indices.astype(np.int32, copy=False)
        _project_sparse(start, column, rows.data, labels, weights, axes, sums, along)
    return along


@kernel
def _project_dense(
    block: DenseRows,
    tile: Tile,
    labels: np.ndarray,
    weights: np.ndarray,
    axes: np.ndarray,
    sums: np.ndarray,
    along: np.ndarray,
) -> None:
    for index in range(len(block.raw)):
        row = load_rows(block, index, min(1, len(block.raw)), tile).values[0]
        label, upcoming = labels[index], labels[min(index + 1, labels.size - 1)]
        products = splat(0, row)
        for column in range(0, row.size, LANES):
            keep_rolled()
            products = fma(load(row, column), load(axes, (label, column)), products)
        along[index] = lane_sum(products) * tile.scale[0]
        add_row(row, weights[index] * along[index] * tile.scale[0], sums[label], sums[upcoming])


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
        for entry in range(start[index], start[index + 1]):
            along[index] += value[entry] * axes[label, column[entry]]
        for entry in range(start[index], start[index + 1]):
            sums[label, column[entry]] += weights[index] * along[index] * value[entry]
