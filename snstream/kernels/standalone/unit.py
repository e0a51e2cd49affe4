"""Unit rows for the sample that the search works on: float32, or int8 where memory is short."""

from typing import Any

import numpy as np
from scipy import sparse

from snstream.kernels.compiling.accelerate import kernel
from snstream.kernels.simd.instructions import ROW_LEVELS
from snstream.kernels.simd.vectors import LANES, keep_rolled, load, splat, store
from snstream.kernels.tiles.layout import DenseRows, Tile, round_up
from snstream.kernels.tiles.rows import load_rows, measure_row, round_row
from snstream.kernels.tiles.scratch import as_bytes, is_precise, scratch_for


def unit_rows(rows: Any, compact: bool = False) -> tuple[Any, np.ndarray]:
    """A normalised copy, and which rows are valid. `compact` dense rows are scaled to int8."""
    if not isinstance(rows, np.ndarray):
        return _unit_sparse_rows(rows)
    count, n_columns = rows.shape
    width = round_up(n_columns)
    floats = np.empty((0 if compact else count, width), np.float32)
    codes = np.empty((count if compact else 0, width // 4), np.int32)
    valid = np.empty(count, np.bool_)
    block = as_bytes(_narrowed(rows) if is_precise(rows.dtype) else rows)
    _copy_rows(block, scratch_for(n_columns)[0], np.zeros(width, np.float32), floats, codes, valid)
    return (codes.view(np.int8) if compact else floats)[:, :n_columns], valid


def _narrowed(rows: np.ndarray) -> np.ndarray:
    """Rows as float32, scaled by powers of two. So a matrix gives one sample in either type."""
    rows = rows.astype(np.float64)
    _, exponents = np.frexp(np.abs(rows).max(axis=1, keepdims=True))
    with np.errstate(over="ignore"):  # only in rows that are invalid anyway
        return np.ldexp(rows, -exponents).astype(np.float32)


def _unit_sparse_rows(rows: Any) -> tuple[Any, np.ndarray]:
    rows = sparse.csr_array(rows, dtype=np.float64, copy=True)
    rows.sum_duplicates()
    owner = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    with np.errstate(invalid="ignore", divide="ignore"):
        rows.data /= abs(rows).max(axis=1).toarray().ravel()[owner]
        lengths = np.sqrt(np.bincount(owner, rows.data**2, rows.shape[0]))
        rows.data /= lengths[owner]
    return rows.astype(np.float32), lengths > 0


@kernel
def _copy_rows(
    block: DenseRows,
    tile: Tile,
    origin: np.ndarray,
    floats: np.ndarray,
    codes: np.ndarray,
    valid: np.ndarray,
) -> None:
    for first in range(0, len(block.raw), tile.valid.size):
        count = min(tile.valid.size, len(block.raw) - first)
        rows = load_rows(block, first, count, tile).values
        for row in range(count):
            valid[first + row], scale = tile.valid[row], tile.scale[row]
            if codes.size:
                size, _ = measure_row(rows[row], scale, origin, ROW_LEVELS, False)
                round_row(rows[row], scale, origin, size, 0, codes[first + row])
            else:
                for column in range(0, origin.size, LANES):
                    keep_rolled()
                    store(
                        floats,
                        (first + row, column),
                        load(rows, (row, column)) * splat(scale, rows),
                    )
