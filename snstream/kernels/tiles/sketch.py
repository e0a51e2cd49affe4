"""Sketches of rows: shorter vectors whose distances never exceed those of the rows.

For orthonormal directions Q, the sketch of a centred vector x is (Qx, |x - QᵀQx|): its coordinates,
and the length of the rest. Two rests are at least as far apart as their lengths are, so a screen on
sketches drops nothing that matters.
"""

import math
from typing import NamedTuple

import numpy as np

from snstream.kernels.compiling.accelerate import inlined, kernel
from snstream.kernels.simd.instructions import ROW_LEVELS, ROW_SHIFT
from snstream.kernels.simd.product import multiply
from snstream.kernels.simd.vectors import LANES, fma, keep_rolled, lane_sum, load, splat, store
from snstream.kernels.tiles.layout import BASE, ERROR, STEP, DenseRows, Tile, aligned_zeros
from snstream.kernels.tiles.rows import load_rows, measure_row, round_row
from snstream.kernels.tiles.scratch import scratch_for


class Basis(NamedTuple):
    """M - 1 directions in 8 bits, and a last one of zeros that holds the place of the rest."""

    codes: np.ndarray  # as those of a screen
    steps: np.ndarray  # (M,) float32
    error: float  # rounding the directions moves Qx by at most this times |x|
    minus_centre: np.ndarray  # (D,) float32
    reach: float  # the longest mean, once centred
    rounding: float  # more than float32 arithmetic can move a squared length


def with_sketches(block: DenseRows, basis: Basis) -> DenseRows:
    n_rows, width = block.raw.shape[0], basis.steps.size
    block = block._replace(
        sketches=aligned_zeros((n_rows, width), np.float32), slack=np.empty(n_rows, np.float32)
    )
    _sketch_rows(block, basis, scratch_for(len(basis.minus_centre), width)[0])
    return block


@kernel
def _sketch_rows(block: DenseRows, basis: Basis, tile: Tile) -> None:
    terms, minus_centre = tile.terms, basis.minus_centre
    for first in range(0, len(block.raw), tile.valid.size):
        count = min(tile.valid.size, len(block.raw) - first)
        rows, scale, _ = load_rows(block, first, count, tile)
        for row in range(count):
            size, length = measure_row(rows[row], scale[row], minus_centre, ROW_LEVELS, True)
            error = round_row(rows[row], scale[row], minus_centre, size, ROW_SHIFT, tile.codes[row])
            terms[row, BASE], terms[row, ERROR] = length, error + basis.error * (length + error)
            terms[row, STEP] = size
        upcoming = block.raw[first + count : first + 2 * count]
        multiply(tile.codes[:count], basis.codes, tile.products, upcoming)
        for row in range(count):
            sketch = block.sketches[first + row]
            block.slack[first + row] = _finish(tile.products[row], terms[row], basis, sketch)


@inlined
def _finish(products: np.ndarray, terms: np.ndarray, basis: Basis, sketch: np.ndarray) -> float:
    """Write one sketch, and return how far it may overstate a gap.

    The coordinates are off by at most `error`, so the rest is taken as long as it could be. The
    slack takes back what that adds to the sketch's length.
    """
    length, error = terms[BASE], terms[ERROR]
    step = splat(terms[STEP], sketch)
    squares = splat(0, sketch)
    for column in range(0, sketch.size, LANES):
        keep_rolled()
        coordinates = load(products, column) * step * load(basis.steps, column)
        store(sketch, column, coordinates)
        squares = fma(coordinates, coordinates, squares)
    kept = lane_sum(squares)
    rest = max(length**2 - max(math.sqrt(kept) - error, 0) ** 2, 0) + basis.rounding
    sketch[-1] = math.sqrt(rest)
    return (kept + rest - length**2) / 2 + error * basis.reach + 2 * basis.rounding
