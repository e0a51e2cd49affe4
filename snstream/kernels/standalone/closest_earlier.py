"""Rows that stream past others which are held in cells. Each held row notes its closest."""

from typing import NamedTuple, Self

import numpy as np

from snstream.kernels.compiling.accelerate import kernel
from snstream.kernels.simd.product import multiply
from snstream.kernels.simd.vectors import GROUP, LANES, keep_rolled
from snstream.kernels.standalone.closest import leading_screen
from snstream.kernels.sweeps.dense import gap_between
from snstream.kernels.tiles.layout import BAND, CHORDAL_SERIES, DenseRows, Screen, Tile
from snstream.kernels.tiles.rows import load_rows, quantize_rows
from snstream.kernels.tiles.scratch import as_bytes, scratch_for
from snstream.kernels.tiles.screen import bound_scores


class Held(NamedTuple):
    vectors: np.ndarray
    """float32 unit rows, padded to a multiple of 32 columns."""
    visitors: np.ndarray
    """Places among those, cell after cell. Each cell is padded with -1 to a multiple of 32."""
    edges: np.ndarray
    """Where each cell's visitors begin, and where the last end."""
    screen: Screen

    @classmethod
    def of(cls, vectors: np.ndarray, by_cell: list[np.ndarray], most: float) -> Self:
        """For gaps of up to `most`. The rows that will pass lie about as the visitors do."""
        cells = [np.pad(own, (0, -len(own) % LANES), constant_values=-1) for own in by_cell]
        visitors = np.concatenate(cells).astype(np.int32)
        edges = np.cumsum([0, *map(len, cells)])
        some = vectors[max(by_cell, key=len)[:BAND]] if len(visitors) else vectors
        return cls(vectors, visitors, edges, leading_screen(vectors, some, some, most, visitors))


def closest_to_held(
    held: Held,
    rows: np.ndarray,
    starts: np.ndarray,
    most: float,
    n_passed: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The held rows that have a match with a gap of up to `most`; its place, and that gap.

    The `rows` of cell i lie from `starts[i]` to `starts[i + 1]`. Each is no match for the visitors
    before its place in `n_passed`.
    """
    gaps, partners = np.full(len(held.vectors), most + 1e-12), np.full(len(held.vectors), -1)
    tile = scratch_for(rows.shape[1], BAND)[0]
    n_passed = np.zeros(len(rows), np.int64) if n_passed is None else n_passed
    _closest_to_held(as_bytes(rows), starts, n_passed, held, most + 1e-12, tile, gaps, partners)
    matched = np.flatnonzero(partners >= 0)
    return matched, partners[matched], gaps[matched]


@kernel
def _closest_to_held(
    block: DenseRows,
    starts: np.ndarray,
    n_passed: np.ndarray,
    held: Held,
    most: float,
    tile: Tile,
    gaps: np.ndarray,
    partners: np.ndarray,
) -> None:
    screen = held.screen
    for cell in range(len(starts) - 1):
        for first in range(starts[cell], starts[cell + 1], tile.valid.size):
            count = min(tile.valid.size, starts[cell + 1] - first)
            rows = load_rows(block, first, count, tile)
            upcoming = block.raw[first + count : first + 2 * count]
            quantize_rows(rows.values, rows.scale, screen, tile.codes, tile.terms)
            passed = n_passed[first]
            for row in range(first, first + count):
                keep_rolled()
                passed = min(passed, n_passed[row] // LANES * LANES)
            for low in range(max(held.edges[cell], passed), held.edges[cell + 1], BAND):
                high = min(low + BAND, held.edges[cell + 1])
                codes = screen.codes[low // GROUP : high // GROUP]
                terms = screen.terms[low // LANES : high // LANES]
                multiply(tile.codes[:count], codes, tile.products, upcoming)
                for index in range(count):
                    vector, bounds = rows.values[index], tile.products[index]
                    best = bound_scores(bounds, tile.terms[index], terms, CHORDAL_SERIES, bounds)
                    unmet = max(n_passed[first + index] - low, 0)
                    for place in range(unmet, 0 if best < -2 * most else high - low):
                        keep_rolled()
                        visitor = held.visitors[low + place]
                        if visitor < 0 or bounds[place] < -2 * gaps[visitor]:
                            continue
                        gap = gap_between(vector, rows.scale[index], held.vectors[visitor], vector)
                        if gap < gaps[visitor]:
                            gaps[visitor], partners[visitor] = gap, first + index
