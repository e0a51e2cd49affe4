"""Choose a path, and lay the means out for it."""

from __future__ import annotations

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
    count, top_offset = parameters.n_components, float(parameters.offsets.max())
    terms = np.zeros((round_up(count), 5), np.float32)
    terms[:, STEP], terms[count:, OFFSET] = 1, -np.inf
    # Both are rounded toward a higher bound, by more than float32 arithmetic can take back.
    terms[:count, OFFSET] = (parameters.offsets - top_offset) * (1 - 1e-6)
    terms[:count, SCALE] = -parameters.scales * (1 - 1e-6)
    means, precise_means = nothing(2, np.float32), nothing(2, np.float64)
    floats, codes = nothing(3, np.float32), nothing(3, np.int32)
    minus_centre, reach = nothing(1, np.float32), 0.0
    if path == "sparse":
        precise_means = np.require(parameters.means, np.float64, ["C", "W"])
        table = _padded(parameters.means.T, np.float32, GROUP)
        floats = table.reshape(len(table), -1, GROUP)
    else:
        means = _padded(parameters.means, np.float32)
        if precise:
            precise_means = _padded(parameters.means, np.float64)
        if path == "float":
            floats = _interleaved(means[:, : parameters.p + 1])
        else:
            # Narrow embeddings share a large common part, which would use up the 8 bits.
            minus_centre = -means.mean(axis=0)
            plain_codes = np.empty((count, means.shape[1] // 4), np.int32)
            reach = _quantize_means(means, minus_centre, plain_codes, terms)
            codes = _interleaved(plain_codes)
    return Components(
        np.require(parameters.offsets, np.float64, ["C", "W"]),
        np.require(parameters.scales, np.float64, ["C", "W"]),
        _interleaved(terms, LANES),
        _GEODESIC_SERIES if parameters.family.geodesic else _CHORDAL_SERIES,
        top_offset,
        means,
        precise_means,
        floats,
        codes,
        minus_centre,
        reach,
    )


def _padded(matrix: np.ndarray, dtype: type, multiple: int = LANES) -> np.ndarray:
    padded = aligned_zeros((matrix.shape[0], round_up(matrix.shape[1], multiple)), dtype)
    padded[:, : matrix.shape[1]] = matrix
    return padded


def _interleaved(matrix: np.ndarray, width: int = GROUP) -> np.ndarray:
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
) -> float:
    """Quantise to unsigned bytes, set each mean's terms, and return the greatest length."""
    reach, one = 0.0, np.float32(1)
    for component in range(means.shape[0]):
        mean = means[component]
        size, length = measure_row(mean, one, minus_centre, MEAN_LEVELS)
        error, _ = round_row(mean, one, minus_centre, size, MEAN_LEVELS + 1, codes[component])
        terms[component, BASE] = length * length / 2
        terms[component, ERROR] = error
        terms[component, STEP] = size
        reach = max(reach, length)
    return reach
