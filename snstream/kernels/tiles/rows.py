"""Bring raw rows onto the sphere, and quantise them to 8 bits."""

import math
from typing import Any

import numpy as np

from snstream.kernels.compiling.accelerate import inlined, step
from snstream.kernels.simd.instructions import IN_SHORTS, ROW_LEVELS, ROW_SHIFT, RUN, RUN_LENGTH
from snstream.kernels.simd.vectors import (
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
    larger_half,
    load,
    magnitude,
    splat,
    store,
    store_low_bytes,
)
from snstream.kernels.tiles.layout import (
    BASE,
    ERROR,
    FLOAT16,
    FLOAT32,
    FLOAT64,
    HALF_SQUARE,
    STEP,
    DenseRows,
    Screen,
    Tile,
    TileRows,
)

_ROUNDER = 1.5 * 2**23  # adding it rounds a float32 to a whole number, held in its low bits
ROUNDING = 2.0**-23


@step
def load_rows(block: DenseRows, first: int, count: int, tile: Tile) -> TileRows:
    """`count` rows from `first` on, with their validity in the tile.

    Ordinary float32 rows are used where they lie. Others are copied, and give the same digits.
    """
    raw, kind, rows = block.raw, block.kind, tile.rows[:count]
    as_they_lie = kind == FLOAT32 and raw.shape[1] == FLOAT32 * rows.shape[1]
    if kind == FLOAT64:
        _load_precise_rows(raw, first, count, tile)
    elif as_they_lie and _find_scales(raw, kind, first, count, tile, np.bool_(False)):
        rows = raw[first : first + count].view(np.float32)
    elif not _find_scales(raw, kind, first, count, tile, np.bool_(True)):
        for row in range(count):
            if not tile.valid[row]:
                tile.valid[row] = normalize_carefully(tile.rows[row])
                tile.scale[row] = 1
    return TileRows(rows, tile.scale, tile.precise_rows[: count if kind == FLOAT64 else 0])


@inlined
def _find_scales(
    raw: np.ndarray, kind: int, first: int, count: int, tile: Tile, copy: bool
) -> bool:
    """Return whether all rows are ordinary: their squares stay in the range of float32."""
    rows, ordinary = tile.rows, True
    for row in range(count):
        total = splat(0, rows)
        for column in range(0, rows.shape[1], LANES):
            keep_rolled()
            values = decode(raw, kind, first + row, column)
            total = fma(values, values, total)
            if copy:
                store(rows, (row, column), values)
        squares = lane_sum(total)
        tile.scale[row] = np.float32(1) / math.sqrt(squares)
        tile.valid[row] = (squares > 1e-24) & (squares < 1e24)
        ordinary &= tile.valid[row]
    return ordinary


@inlined
def decode(raw: np.ndarray, kind: int, row: int, column: int) -> Any:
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
        tile.scale[row] = 1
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
    valid = finite and largest > 0
    scale = 1 / math.sqrt(squares)
    for index in range(values.size):
        keep_rolled()
        values[index] = values[index] / largest * scale if valid else 0
    return valid


@inlined
def measure_row(
    row: np.ndarray, scale: float, minus_centre: np.ndarray, levels: int, for_product: bool
) -> tuple[float, float]:
    """The step size that fits scale * row - centre into ± `levels`, and its length.

    Only the centre's columns count. For a product, AVX2 also needs each run's codes to be short.
    """
    largest = squares = splat(0, row)
    longest = np.float32(0)
    for first in range(0, minus_centre.size, 4 * RUN):
        keep_rolled()
        of_run = splat(0, row)
        for column in range(first, min(first + 4 * RUN, minus_centre.size), LANES):
            keep_rolled()
            values = fma(load(row, column), splat(scale, row), load(minus_centre, column))
            largest = larger(magnitude(values), largest)
            of_run = fma(values, values, of_run)
        squares = squares + of_run
        if IN_SHORTS and for_product:
            longest = max(longest, larger_half(of_run))
    size = max(max(lane_max(largest), 1e-12) * (1 / levels), math.sqrt(longest) * (1 / RUN_LENGTH))
    return size, math.sqrt(lane_sum(squares))


@inlined
def round_row(
    row: np.ndarray,
    scale: float,
    minus_centre: np.ndarray,
    size: float,
    shift: int,
    codes: np.ndarray,
) -> float:
    """Write round((scale * row - centre) / size) + shift as bytes. Returns the error's length."""
    errors = splat(0, row)
    inverse = splat(1 / size, row)
    rounder = splat(_ROUNDER + shift, row)
    for vector in range(minus_centre.size // LANES):
        keep_rolled()
        column = vector * LANES
        values = fma(load(row, column), splat(scale, row), load(minus_centre, column))
        rounded = fma(values, inverse, rounder)
        store_low_bytes(codes, vector * (LANES // 4), rounded)
        error = fma(rounded - rounder, splat(-size, row), values)
        errors = fma(error, error, errors)
    return math.sqrt(lane_sum(errors))


@step
def quantize_rows(
    rows: np.ndarray, scale: np.ndarray, screen: Screen, codes: np.ndarray, terms: np.ndarray
) -> None:
    """Quantise the rows, and set the terms that bound each gap from the integer product.

    With the centre taken off both x and μ, u = (|x|² + |μ|²) / 2 - x·μ, and rounding moves
    x·μ by at most e_x |μ| + (|x| + e_x) e_μ.
    """
    minus_centre, reach = screen.minus_centre, screen.reach
    slack = product_slack(minus_centre.size)
    upcoming = measure_row(rows[0], scale[0], minus_centre, ROW_LEVELS, True)
    for row in range(len(rows)):
        # One row ahead, so that rounding never waits for the division that gives its step.
        size, length = upcoming
        ahead = min(row + 1, len(rows) - 1)
        upcoming = measure_row(rows[ahead], scale[ahead], minus_centre, ROW_LEVELS, True)
        error = round_row(rows[row], scale[row], minus_centre, size, ROW_SHIFT, codes[row])
        terms[row, HALF_SQUARE] = length * length / 2
        terms[row, BASE] = length * length / 2 - error * reach - slack
        terms[row, ERROR] = length + error
        terms[row, STEP] = size


@inlined
def expect_cosines(row: int, n_terms: int, scale: float, terms: np.ndarray) -> None:
    """Set the terms that bound each gap of a row whose products, scaled, are float32 cosines."""
    terms[row, BASE] = 1 - product_slack(n_terms)
    terms[row, ERROR] = 0
    terms[row, STEP] = scale


@inlined
def product_slack(n_terms: int) -> float:
    """More than float32 rounding can move a product of unit vectors and the bound made from it."""
    return (n_terms + 32) * ROUNDING
