"""Bring raw rows onto the sphere, and quantise them to 8 bits."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from snstream.kernels.accelerate import inlined, step
from snstream.kernels.layout import BASE, ERROR, FLOAT16, FLOAT32, FLOAT64, SHIFT, STEP, Tile
from snstream.kernels.product import MEAN_LEVELS
from snstream.kernels.vectors import (
    LANES,
    decode_float16,
    decode_float32,
    decode_float64,
    decode_int8,
    fma,
    keep_rolled,
    lane_max,
    lane_sum,
    larger,
    load,
    magnitude,
    prefetch,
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
    if kind == FLOAT64:
        _load_precise_rows(raw, first, count, tile)
    elif kind == FLOAT32:  # a copy of the loops of its own, without a choice of type inside them
        _load_narrow_rows(raw, np.int64(FLOAT32), first, count, tile)
    else:
        _load_narrow_rows(raw, kind, first, count, tile)


@inlined
def _load_narrow_rows(raw: np.ndarray, kind: int, first: int, count: int, tile: Tile) -> None:
    rows, squares = tile.rows, tile.log_density
    # Two loops, so that the long chain from one row's squares to its scale overlaps the next's.
    for row in range(count):
        total = splat(0, rows)
        for column in range(0, rows.shape[1], LANES):
            keep_rolled()
            values = _decode(raw, kind, first + row, column)
            total = fma(values, values, total)
        squares[row] = lane_sum(total)
    for row in range(count):
        ordinary = 1e-24 < squares[row] < 1e24  # or else the squares left the range of float32
        scale = splat(1 / math.sqrt(squares[row]) if ordinary else 1.0, rows)
        for column in range(0, rows.shape[1], LANES):
            keep_rolled()
            prefetch(raw, (first + row + count, column * kind))
            store(rows, (row, column), _decode(raw, kind, first + row, column) * scale)
        tile.valid[row] = ordinary or normalize_carefully(rows[row])


@inlined
def _decode(raw: np.ndarray, kind: int, row: int, column: int) -> Any:
    if kind == FLOAT32:
        return decode_float32(raw, row, column)
    if kind == FLOAT16:
        return decode_float16(raw, row, column)
    return decode_int8(raw, row, column)


@step
def _load_precise_rows(raw: np.ndarray, first: int, count: int, tile: Tile) -> None:
    rows = tile.precise_rows
    for row in range(count):
        total = splat(0, rows)
        for column in range(0, rows.shape[1], LANES):
            keep_rolled()
            values = decode_float64(raw, first + row, column)
            store(rows, (row, column), values)
            total = fma(values, values, total)
        squares = lane_sum(total)
        ordinary = 1e-200 < squares < 1e200
        tile.valid[row] = ordinary or normalize_carefully(rows[row])
        scale = splat(1 / math.sqrt(squares) if ordinary else 1.0, rows)
        for column in range(0, rows.shape[1], LANES):
            keep_rolled()
            values = load(rows, (row, column)) * scale
            store(rows, (row, column), values)
            store(tile.rows, (row, column), values)


@step
def normalize_carefully(values: np.ndarray) -> bool:
    """Scale values of any size to unit length. Zero or non-finite ones are cleared: False."""
    largest, squares, finite = 0.0, 0.0, True
    for value in values:
        keep_rolled()
        finite &= math.isfinite(value)
        largest = max(largest, abs(value))
    for value in values:
        keep_rolled()
        squares += (value / largest) ** 2
    valid, scale = finite and largest > 0, 1 / math.sqrt(squares)
    for index in range(values.size):
        keep_rolled()
        values[index] = values[index] / largest * scale if valid else 0
    return valid


@inlined
def measure_row(row: np.ndarray, centre: np.ndarray, levels: int) -> tuple[float, float]:
    """The step size that fits row - centre into ± `levels`, and its length."""
    largest = squares = splat(0, row)
    for column in range(0, row.size, LANES):
        keep_rolled()
        values = load(row, column) - load(centre, column)
        largest = larger(magnitude(values), largest)
        squares = fma(values, values, squares)
    return max(lane_max(largest), 1e-12) * (1 / levels), math.sqrt(lane_sum(squares))


@inlined
def round_row(
    row: np.ndarray, centre: np.ndarray, size: float, shift: int, codes: np.ndarray
) -> tuple[float, float]:
    """Write round((row - centre) / size) + shift as bytes.

    Returns the length of the rounding error, and the sum of the codes before the shift.
    """
    errors = total = splat(0, row)
    inverse, minus_size = splat(1 / size, row), splat(-size, row)
    rounder = splat(_ROUNDER + shift, row)
    for vector in range(row.size // LANES):
        keep_rolled()
        values = load(row, vector * LANES) - load(centre, vector * LANES)
        rounded = fma(values, inverse, rounder)
        store_low_bytes(codes, vector * (LANES // 4), rounded)
        whole = rounded - rounder
        error = fma(whole, minus_size, values)
        errors = fma(error, error, errors)
        total = total + whole
    return math.sqrt(lane_sum(errors)), lane_sum(total)


@step
def quantize_rows(count: int, centre: np.ndarray, reach: float, tile: Tile) -> None:
    """Quantise the tile, and set the terms that bound each gap from the integer product.

    With the centre taken off both x and μ, u = (|x|² + |μ|²) / 2 - x·μ, and rounding moves
    x·μ by at most e_x |μ| + (|x| + e_x) e_μ.
    """
    slack, terms = product_slack(centre.size), tile.terms
    upcoming = measure_row(tile.rows[0], centre, ROW_LEVELS)
    for row in range(count):
        # One row ahead, so that rounding never waits for the division that gives its step.
        size, length = upcoming
        upcoming = measure_row(tile.rows[min(row + 1, count - 1)], centre, ROW_LEVELS)
        error, total = round_row(tile.rows[row], centre, size, 0, tile.codes[row])
        terms[row, BASE] = length * length / 2 - error * reach - slack
        terms[row, ERROR] = length + error
        terms[row, STEP] = size
        terms[row, SHIFT] = size * total * (MEAN_LEVELS + 1)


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
