"""Shorter vectors that stand in for rows, from their coordinates Qx along orthonormal directions.

The *sketch* of a centred vector x is (Qx, |x - QᵀQx|): its coordinates, and the length of the rest.
Two rests are at least as far apart as their lengths are, so a screen on sketches drops nothing that
matters. A basis for sketches ends in a direction of zeros, which holds the place of the rest.

The *preview* of x is Qx, stretched to the length of x. That takes the rests to agree as well as the
coordinates do. It bounds nothing, but ranks the means far better than a bound does.
"""

import math

import numpy as np

from snstream.kernels.compiling.accelerate import inlined, kernel, step
from snstream.kernels.simd.instructions import ROW_LEVELS, ROW_SHIFT
from snstream.kernels.simd.product import multiply
from snstream.kernels.simd.vectors import LANES, fma, keep_rolled, lane_sum, load, splat, store
from snstream.kernels.tiles.layout import BASE, ERROR, STEP, Basis, DenseRows, Tile, aligned_zeros
from snstream.kernels.tiles.rows import load_rows, measure_row, round_row
from snstream.kernels.tiles.scratch import scratch_for


def with_sketches(block: DenseRows, basis: Basis) -> DenseRows:
    n_rows, width = block.raw.shape[0], basis.steps.size
    block = block._replace(
        sketches=aligned_zeros((n_rows, width), np.float32), slack=np.empty(n_rows, np.float32)
    )
    _sketch_rows(block, basis, scratch_for(len(basis.minus_centre), width)[0])
    return block


def with_previews(block: DenseRows, basis: Basis, room: np.ndarray) -> DenseRows:
    """`room` is (n, M) float32."""
    block = block._replace(sketches=room, valid=np.empty(len(room), np.bool_))
    _preview_rows(block, basis, scratch_for(len(basis.minus_centre), basis.steps.size)[0])
    return block


@kernel
def _sketch_rows(block: DenseRows, basis: Basis, tile: Tile) -> None:
    for first in range(0, len(block.raw), tile.valid.size):
        for row in range(_project(block, first, basis, tile)):
            sketch = block.sketches[first + row]
            kept = _coordinates(tile.products[row], tile.terms[row, STEP], basis, sketch)
            block.slack[first + row] = _finish(kept, tile.terms[row], basis, sketch)


@kernel
def _preview_rows(block: DenseRows, basis: Basis, tile: Tile) -> None:
    for first in range(0, len(block.raw), tile.valid.size):
        for row in range(_project(block, first, basis, tile)):
            preview = block.sketches[first + row]
            kept = _coordinates(tile.products[row], tile.terms[row, STEP], basis, preview)
            stretch = splat(tile.terms[row, BASE] / math.sqrt(max(kept, 1e-24)), preview)
            for column in range(0, preview.size, LANES):
                keep_rolled()
                store(preview, column, load(preview, column) * stretch)
            block.valid[first + row] = tile.valid[row]


@step
def _project(block: DenseRows, first: int, basis: Basis, tile: Tile) -> int:
    """Multiply a tile of rows by the basis, and return their number. Their BASE is their length."""
    terms, minus_centre = tile.terms, basis.minus_centre
    count = min(tile.valid.size, len(block.raw) - first)
    rows, scale, _ = load_rows(block, first, count, tile)
    for row in range(count):
        size, length = measure_row(rows[row], scale[row], minus_centre, ROW_LEVELS, True)
        error = round_row(rows[row], scale[row], minus_centre, size, ROW_SHIFT, tile.codes[row])
        terms[row, BASE], terms[row, ERROR] = length, error + basis.error * (length + error)
        terms[row, STEP] = size
    upcoming = block.raw[first + count : first + 2 * count]
    multiply(tile.codes[:count], basis.codes, tile.products, upcoming)
    return count


@inlined
def _coordinates(products: np.ndarray, size: float, basis: Basis, out: np.ndarray) -> float:
    """Write Qx, and return its squared length."""
    squares = splat(0, out)
    for column in range(0, out.size, LANES):
        keep_rolled()
        coordinates = load(products, column) * splat(size, out) * load(basis.steps, column)
        store(out, column, coordinates)
        squares = fma(coordinates, coordinates, squares)
    return lane_sum(squares)


@inlined
def _finish(kept: float, terms: np.ndarray, basis: Basis, sketch: np.ndarray) -> float:
    """Write the length of the rest, and return how far the sketch may overstate a gap.

    The coordinates are off by at most `error`, so the rest is taken as long as it could be. The
    slack takes back what that adds to the sketch's length.
    """
    length, error = terms[BASE], terms[ERROR]
    rest = max(length**2 - max(math.sqrt(kept) - error, 0) ** 2, 0) + basis.rounding
    sketch[-1] = math.sqrt(rest)
    return (kept + rest - length**2) / 2 + error * basis.reach + 2 * basis.rounding
