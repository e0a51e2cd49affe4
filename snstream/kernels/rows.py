"""Bring raw rows onto the sphere, and quantise them to 8 bits."""

from __future__ import annotations

import math

import numpy as np

from snstream.kernels.accelerate import step
from snstream.kernels.layout import BASE, ERROR, FLOAT16, FLOAT32, FLOAT64, SHIFT, STEP, Tile
from snstream.kernels.product import MEAN_LEVELS
from snstream.kernels.vectors import (
    LANES,
    decode_float16,
    decode_float32,
    decode_float64,
    decode_int8,
    fma,
    lane_max,
    lane_sum,
    larger,
    load,
    magnitude,
    splat,
    store,
    store_low_bytes,
)

ROW_LEVELS = 127
_ROUNDER = 1.5 * 2**23  # adding it rounds a float32 to a whole number, held in its low bits
ROUNDING = 2.0**-23


@step
def load_rows(raw: np.ndarray, kind: int, first: int, count: int, tile: Tile) -> None:
    """Widen and normalise `count` raw rows into the tile. Invalid ones become zeros."""
    rows, precise_rows = tile.rows, tile.precise_rows
    for row in range(count):
        if kind == FLOAT64:
            _widen(raw[first + row], kind, tile.tail, precise_rows[row])
            tile.valid[row] = normalize_row(precise_rows[row])
            for column in range(0, rows.shape[1], LANES):
                store(rows, (row, column), load(precise_rows, (row, column)))
        else:
            _widen(raw[first + row], kind, tile.tail, rows[row])
            tile.valid[row] = normalize_row(rows[row])


@step
def _widen(raw: np.ndarray, kind: int, tail: np.ndarray, out: np.ndarray) -> None:
    stride = LANES * kind
    whole = raw.size // stride
    _decode(raw, kind, whole, out, 0 * whole)
    if whole * stride < raw.size:  # a whole vector would reach past the row
        for byte in range(stride):
            tail[byte] = raw[whole * stride + byte] if whole * stride + byte < raw.size else 0
        _decode(tail, kind, whole + 1, out, whole)


@step
def _decode(raw: np.ndarray, kind: int, stop: int, out: np.ndarray, start: int) -> None:
    """Fill the vectors `start` to `stop` of `out` from the first bytes of `raw`."""
    for vector in range(start, stop):
        at, column = (vector - start) * LANES * kind, vector * LANES
        if kind == FLOAT32:
            store(out, column, decode_float32(raw, at))
        elif kind == FLOAT16:
            store(out, column, decode_float16(raw, at))
        elif kind == FLOAT64:
            store(out, column, decode_float64(raw, at))
        else:
            store(out, column, decode_int8(raw, at))


@step
def normalize_row(row: np.ndarray) -> bool:
    """Scale a row to unit length in place. A zero or non-finite one is cleared, giving False."""
    squares = _sum_of_squares(row)
    if not 1e-24 < squares < 1e24:  # the squares may have left the range of float32
        if not divide_by_largest(row):
            return False
        squares = _sum_of_squares(row)
    scale = splat(1 / math.sqrt(np.float64(squares)), row)
    for column in range(0, row.size, LANES):
        store(row, column, load(row, column) * scale)
    return True


@step
def _sum_of_squares(row: np.ndarray) -> float:
    squares = splat(0, row)
    for column in range(0, row.size, LANES):
        values = load(row, column)
        squares = fma(values, values, squares)
    return lane_sum(squares)


@step
def divide_by_largest(values: np.ndarray) -> bool:
    """Bring the largest magnitude to 1. Zero or non-finite values are cleared, giving False."""
    largest, finite = 0.0, True
    for value in values:
        finite &= math.isfinite(value)
        largest = max(largest, abs(value))
    valid = finite and largest > 0
    for index in range(values.size):
        values[index] = values[index] / largest if valid else 0
    return valid


@step
def quantize_row(
    row: np.ndarray, centre: np.ndarray, levels: int, shift: int, codes: np.ndarray
) -> tuple[float, float, float, float]:
    """Write round((row - centre) / size) + shift as bytes, with the step size that fits `levels`.

    Returns the step size, the length of row - centre, the length of the rounding error, and the
    sum of the codes before the shift.
    """
    largest = squares = errors = total = splat(0, row)
    for column in range(0, row.size, LANES):
        values = load(row, column) - load(centre, column)
        largest = larger(magnitude(values), largest)
        squares = fma(values, values, squares)
    size = np.float32(max(lane_max(largest), 1e-12) / levels)
    inverse, minus_size = splat(1 / size, row), splat(-size, row)
    rounder = splat(_ROUNDER + shift, row)
    for column in range(0, row.size, LANES):
        values = load(row, column) - load(centre, column)
        rounded = fma(values, inverse, rounder)
        store_low_bytes(codes, column // 4, rounded)
        whole = rounded - rounder
        error = fma(whole, minus_size, values)
        errors = fma(error, error, errors)
        total = total + whole
    return size, math.sqrt(lane_sum(squares)), math.sqrt(lane_sum(errors)), lane_sum(total)


@step
def quantize_rows(count: int, centre: np.ndarray, reach: float, tile: Tile) -> None:
    """Quantise the tile, and set the terms that bound each gap from the integer product.

    With the centre taken off both x and μ, u = (|x|² + |μ|²) / 2 - x·μ, and rounding moves
    x·μ by at most e_x |μ| + (|x| + e_x) e_μ.
    """
    slack = product_slack(centre.size)
    for row in range(count):
        size, length, error, total = quantize_row(
            tile.rows[row], centre, ROW_LEVELS, 0, tile.codes[row]
        )
        tile.terms[row, BASE] = length * length / 2 - error * reach - slack
        tile.terms[row, ERROR] = length + error
        tile.terms[row, STEP] = size
        tile.terms[row, SHIFT] = size * total * (MEAN_LEVELS + 1)


@step
def expect_cosines(row: int, n_terms: int, terms: np.ndarray) -> None:
    """Set the terms that bound each gap of a row whose products are float32 cosines."""
    terms[row, BASE] = 1 - product_slack(n_terms)
    terms[row, ERROR] = terms[row, SHIFT] = 0
    terms[row, STEP] = 1


@step
def product_slack(n_terms: int) -> float:
    """More than float32 rounding can move a product of unit vectors and the bound made from it."""
    return (n_terms + 32) * ROUNDING
