"""Choose a path, and lay the means out for it."""

import math
import os
from typing import Literal

import numpy as np

from snstream.kernels.accelerate import HAS_AVX2, HAS_VNNI, kernel
from snstream.kernels.layout import (
    BASE,
    ERROR,
    OFFSET,
    SCALE,
    STEP,
    Components,
    Screen,
    aligned_zeros,
    nothing,
    round_up,
)
from snstream.kernels.product import MEAN_LEVELS
from snstream.kernels.rows import measure_row, round_row
from snstream.kernels.vectors import GROUP, LANES
from snstream.model.parameters import Parameters

Path = Literal["screen", "float", "sparse"]

_GEODESIC_SERIES = np.array([2, 1 / 3, 4 / 45, 1 / 35], np.float32)
_CHORDAL_SERIES = np.array([2, 0, 0, 0], np.float32)

MIN_SCREEN_COMPONENTS = 33
MIN_SCREEN_COLUMNS = 48
_MAX_SCREEN_COLUMNS = 65536  # the integer sums must fit in 32 bits


def screen_instructions() -> str | None:
    """The instructions of the int8 screen, or None where every pass takes the float path."""
    if os.environ.get("SNSTREAM_KERNEL") == "float":
        return None
    return "AVX-512 VNNI" if HAS_VNNI else "AVX2" if HAS_AVX2 else None


def choose_path(n_components: int, n_columns: int, dense_memberships: bool) -> Path:
    pays = (
        n_components >= MIN_SCREEN_COMPONENTS
        and MIN_SCREEN_COLUMNS <= n_columns <= _MAX_SCREEN_COLUMNS
        and not dense_memberships
    )
    return "screen" if pays and screen_instructions() else "float"


def pack(parameters: Parameters, path: Path, precise: bool) -> Components:
    """Prepare the components for rows that are float64 (`precise`) or narrower."""
    top_offset = float(parameters.offsets.max())
    screen = _float_screen(parameters.offsets - top_offset, parameters.scales)
    means, precise_means = nothing(2, np.float32), nothing(2, np.float64)
    floats = nothing(3, np.float32)
    if path == "sparse":
        precise_means = np.require(parameters.means, np.float64, ["C", "W"])
        table = padded(parameters.means.T, np.float32, GROUP)
        floats = table.reshape(len(table), -1, GROUP)
    else:
        means = padded(parameters.means, np.float32)
        if precise:
            precise_means = padded(parameters.means, np.float64)
        if path == "float":
            floats = interleaved(means[:, : parameters.p + 1])
        else:
            screen = integer_screen(screen, means)
    return Components(
        np.require(parameters.offsets, np.float64, ["C", "W"]),
        np.require(parameters.scales, np.float64, ["C", "W"]),
        _GEODESIC_SERIES if parameters.family.geodesic else _CHORDAL_SERIES,
        top_offset,
        means,
        precise_means,
        floats,
        screen,
    )


def _float_screen(offsets: np.ndarray, scales: np.ndarray) -> Screen:
    count = len(offsets)
    terms = np.zeros((round_up(count), 5), np.float32)
    terms[:, STEP], terms[count:, OFFSET] = 1, -np.inf
    # Both are rounded toward a higher bound, by more than float32 arithmetic can take back.
    terms[:count, OFFSET], terms[:count, SCALE] = offsets * (1 - 1e-6), -scales * (1 - 1e-6)
    return Screen(interleaved(terms, LANES), nothing(3, np.int32), nothing(1, np.float32), 0.0)


def integer_screen(like: Screen, means: np.ndarray) -> Screen:
    """The screen for these padded means or sketches of them, with the scores of `like`."""
    # Narrow embeddings share a large common part, which would use up the 8 bits.
    minus_centre = -means.mean(axis=0)
    codes, own_terms = quantized(means, minus_centre)
    terms = aligned_zeros(like.terms.shape, np.float32)
    terms[:, : STEP + 1], terms[:, OFFSET:] = interleaved(own_terms, LANES), like.terms[:, OFFSET:]
    reach = math.sqrt(2 * own_terms[:, BASE].max())
    return Screen(terms, interleaved(codes), minus_centre, reach)


def quantized(means: np.ndarray, minus_centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Unsigned bytes, four to an int32; and each mean's terms BASE, ERROR and STEP."""
    codes = np.empty((len(means), means.shape[1] // 4), np.int32)
    terms = np.empty((len(means), STEP + 1), np.float32)
    _quantize_means(means, minus_centre, codes, terms)
    return codes, terms


def padded(matrix: np.ndarray, dtype: type, multiple: int = LANES) -> np.ndarray:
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
        size, length = measure_row(mean, one, minus_centre, MEAN_LEVELS)
        error, _ = round_row(mean, one, minus_centre, size, MEAN_LEVELS + 1, codes[component])
        terms[component, BASE] = length * length / 2
        terms[component, ERROR] = error
        terms[component, STEP] = size
