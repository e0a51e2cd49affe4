"""Choose a path, and lay the means out for it."""

import math
import os
from typing import Literal

import numpy as np

from snstream.kernels.compiling.accelerate import kernel
from snstream.kernels.simd.instructions import IN_SHORTS, INSTRUCTIONS, MEAN_LEVELS, ROW_SHIFT, RUN
from snstream.kernels.simd.vectors import GROUP, LANES
from snstream.kernels.tiles.layout import (
    BASE,
    CHORDAL_SERIES,
    ERROR,
    GEODESIC_SERIES,
    OFFSET,
    SCALE,
    STEP,
    Components,
    Screen,
    aligned_zeros,
    nothing,
    round_up,
)
from snstream.kernels.tiles.rows import measure_row, round_row
from snstream.model.parameters import Parameters

Path = Literal["screen", "float", "sparse", "routed"]

# With one vector of means, or few columns, rounding a row costs about what the float product does.
MIN_SCREEN_COMPONENTS = 33
MIN_SCREEN_COLUMNS = 48
_MAX_SCREEN_COLUMNS = 65536  # the integer sums must fit in 32 bits


def screen_instructions() -> str | None:
    """The instructions of the int8 screen, or None where every pass takes the float path."""
    return None if os.environ.get("SNSTREAM_KERNEL") == "float" else INSTRUCTIONS.name


def choose_path(n_components: int, n_columns: int, dense_memberships: bool) -> Path:
    pays = (
        n_components >= MIN_SCREEN_COMPONENTS
        and MIN_SCREEN_COLUMNS <= n_columns <= _MAX_SCREEN_COLUMNS
        and not dense_memberships
    )
    return "screen" if pays and screen_instructions() else "float"


def pack(parameters: Parameters, path: Path, precise: bool) -> Components:
    """Prepare the components for rows that are float64 (`precise`) or narrower."""
    if not np.isfinite(parameters.offsets + parameters.scales + parameters.means[:, 0]).all():
        raise ValueError("the model's parameters are not finite")  # NaN would become an index
    top_offset = float(parameters.offsets.max())
    terms = score_terms(parameters.offsets - top_offset, parameters.scales)
    in_lanes = interleaved(terms[_in_order(parameters.n_components)], LANES)
    screen = Screen(in_lanes, nothing(3, np.int32), nothing(1, np.float32), 0.0)
    means = nothing(2, np.float32) if path == "sparse" else padded(parameters.means, np.float32)
    precise_means = padded(parameters.means, np.float64) if precise else nothing(2, np.float64)
    floats = nothing(3, np.float32)
    if path == "sparse":
        precise_means = np.require(parameters.means, np.float64, ["C", "W"])
        table = padded(parameters.means.T, np.float32, GROUP)
        floats = table.reshape(len(table), -1, GROUP)
    elif path == "float":
        floats = interleaved(means[:, : parameters.p + 1])
    elif path == "screen":
        screen = integer_screen(terms, means)
    return Components(
        np.require(parameters.offsets, np.float64, ["C", "W"]),
        np.require(parameters.scales, np.float64, ["C", "W"]),
        GEODESIC_SERIES if parameters.family.geodesic else CHORDAL_SERIES,
        top_offset,
        means,
        precise_means,
        floats,
        screen,
    )


def score_terms(offsets: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """(K + 1, 5): the terms for a float product. The last row is that of padding."""
    terms = np.zeros((len(offsets) + 1, 5), np.float32)
    terms[:, STEP], terms[-1, OFFSET] = 1, -np.inf
    # Both are rounded toward a higher bound, by more than float32 arithmetic can take back.
    terms[:-1, OFFSET], terms[:-1, SCALE] = offsets * (1 - 1e-6), -scales * (1 - 1e-6)
    return terms


def _in_order(count: int) -> np.ndarray:
    return np.append(np.arange(count, dtype=np.int32), np.full(-count % LANES, -1, np.int32))


def integer_screen(
    terms: np.ndarray,
    means: np.ndarray,
    minus_centre: np.ndarray | None = None,
    order: np.ndarray | None = None,
) -> Screen:
    """The screen for these padded means, or sketches of them. In an `order`, -1 is padding."""
    if minus_centre is None:
        minus_centre = -common_part(means)
    codes, terms[:-1, : STEP + 1] = quantized(means, minus_centre)
    packed = packed_codes(codes, order)
    reach = math.sqrt(2 * terms[:, BASE].max())
    order = _in_order(len(means)) if order is None else order
    return Screen(interleaved(terms[order], LANES), packed, minus_centre, reach)


def common_part(means: np.ndarray) -> np.ndarray:
    """Narrow embeddings share a large one, which would use up the 8 bits. Any centre keeps the
    bounds true, so some 512 means suffice to find one."""
    return means[:: len(means) // 512 + 1].mean(axis=0)


def chord_screen(
    means: np.ndarray, minus_centre: np.ndarray | None = None, order: np.ndarray | None = None
) -> Screen:
    """A screen whose scores are minus the squared chords."""
    terms = score_terms(np.zeros(len(means)), np.ones(len(means)))
    return integer_screen(terms, means, minus_centre, order)


def quantized(means: np.ndarray, minus_centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Signed bytes, four to an int32; and each mean's terms BASE, ERROR and STEP."""
    codes = np.empty((len(means), minus_centre.size // 4), np.int32)
    terms = np.empty((len(means), STEP + 1), np.float32)
    _quantize_means(means, minus_centre, codes, terms)
    return codes, terms


def packed_codes(codes: np.ndarray, order: np.ndarray | None = None) -> np.ndarray:
    """The codes as the right operand of `multiply`."""
    order = np.arange(len(codes), dtype=np.int32) if order is None else order
    depth = codes.shape[1]
    packed = aligned_zeros((-(-len(order) // GROUP), depth - (-depth // RUN), GROUP), np.int32)
    _pack_codes(codes, order, packed)
    return packed


def padded(matrix: np.ndarray, dtype: type, multiple: int = LANES) -> np.ndarray:
    """The matrix itself if it has the type and the width already, and starts on a cache line."""
    as_it_is = matrix.flags.carray and not (matrix.shape[1] % multiple or matrix.ctypes.data % 64)
    if as_it_is and matrix.dtype == dtype:
        return matrix
    wider = aligned_zeros((matrix.shape[0], round_up(matrix.shape[1], multiple)), dtype)
    wider[:, : matrix.shape[1]] = matrix
    return wider


def interleaved(matrix: np.ndarray, width: int = GROUP) -> np.ndarray:
    """(K, depth) as (groups, depth, width), with `width` components side by side."""
    count, depth = matrix.shape
    packed = aligned_zeros((round_up(count, width) // width, depth, width), matrix.dtype)
    whole, rest = divmod(count, width)
    packed[:whole] = matrix[: whole * width].reshape(whole, width, depth).transpose(0, 2, 1)
    packed[whole:, :, :rest] = matrix[whole * width :].T
    return packed


@kernel
def _quantize_means(
    means: np.ndarray, minus_centre: np.ndarray, codes: np.ndarray, terms: np.ndarray
) -> None:
    one = np.float32(1)
    for component in range(means.shape[0]):
        mean = means[component]
        size, length = measure_row(mean, one, minus_centre, MEAN_LEVELS, True)
        error = round_row(mean, one, minus_centre, size, 0, codes[component])
        terms[component, BASE] = length * length / 2
        terms[component, ERROR] = error
        terms[component, STEP] = size


@kernel
def _pack_codes(codes: np.ndarray, order: np.ndarray, packed: np.ndarray) -> None:
    for place in range(order.size):
        entries = packed[place // GROUP]
        lane = place % GROUP
        component = max(order[place], 0)
        for first in range(0, codes.shape[1], RUN):
            start, low, high = first + first // RUN, 0, 0
            for depth in range(first, min(first + RUN, codes.shape[1])):
                four = entries[start + 1 + depth - first, lane] = codes[component, depth]
                low -= ROW_SHIFT * (int(np.int8(four)) + int(np.int8(four >> 8)))
                high -= ROW_SHIFT * (int(np.int8(four >> 16)) + int(np.int8(four >> 24)))
            entries[start, lane] = (high << 16) | (low & 0xFFFF) if IN_SHORTS else low + high
