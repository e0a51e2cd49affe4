"""Each row's closest among the first few of other rows. The screen rules out nearly all pairs."""

import numpy as np

from snstream.kernels.compiling.accelerate import inlined, kernel
from snstream.kernels.simd.product import multiply
from snstream.kernels.simd.vectors import (
    GROUP,
    LANES,
    keep_rolled,
    lanes_at_least,
    load,
    lowest_bit,
    splat,
)
from snstream.kernels.sweeps.dense import gap_between
from snstream.kernels.sweeps.packing import chord_screen
from snstream.kernels.tiles.layout import BAND, CHORDAL_SERIES, DenseRows, Screen, Tile
from snstream.kernels.tiles.rows import load_rows, quantize_rows
from snstream.kernels.tiles.scratch import as_bytes, scratch_for
from snstream.kernels.tiles.screen import bound_scores

SAME = 1e-6
"""A row looks no further once it has a partner within this gap, so copies are not all compared."""


def closest(
    rows: np.ndarray, others: np.ndarray, limits: np.ndarray, most: float
) -> tuple[np.ndarray, np.ndarray]:
    """Row i's closest in others[:limits[i]] with a gap of up to `most`, or -1; and that gap.

    Both hold float32 unit rows, padded to a multiple of 32 columns. The first of a tie wins.
    """
    others = np.require(others, np.float32, ["C", "W"])
    partners = np.full(len(rows), -1, np.int64)
    gaps = np.full(len(rows), most + 1e-12)
    screen = chord_screen(others)
    tile = scratch_for(rows.shape[1], BAND)[0]
    _closest(as_bytes(rows), others, screen, limits.astype(np.int64), tile, partners, gaps)
    return partners, gaps


@kernel
def _closest(
    block: DenseRows,
    others: np.ndarray,
    screen: Screen,
    limits: np.ndarray,
    tile: Tile,
    partners: np.ndarray,
    gaps: np.ndarray,
) -> None:
    """A row's limit falls to 0 once it is settled."""
    for first in range(0, len(block.raw), tile.valid.size):
        count = min(tile.valid.size, len(block.raw) - first)
        rows = load_rows(block, first, count, tile)
        upcoming = block.raw[first + count : first + 2 * count]
        quantize_rows(rows.values, rows.scale, screen, tile.codes, tile.terms)
        for low in range(0, len(others), BAND):
            high = low
            for row in range(first, first + count):
                keep_rolled()
                high = max(high, min(limits[row], low + BAND))
            if high == low:
                break
            multiply(
                tile.codes[:count],
                screen.codes[low // GROUP : -(-high // GROUP)],
                tile.products,
                upcoming,
            )
            for index in range(count):
                row, bounds = first + index, tile.products[index]
                width = max(min(limits[row] - low, BAND), 0)
                terms = screen.terms[low // LANES : -(-(low + width) // LANES)]
                if (
                    bound_scores(bounds, tile.terms[index], terms, CHORDAL_SERIES, bounds)
                    >= -2 * gaps[row]
                ):
                    found, gaps[row] = _measure(
                        rows.values[index], others[low : low + width], bounds, gaps[row]
                    )
                    if found >= 0:
                        partners[row] = low + found
                        limits[row] = limits[row] if gaps[row] > SAME else 0


@inlined
def _measure(
    row: np.ndarray, others: np.ndarray, bounds: np.ndarray, least: float
) -> tuple[int, float]:
    """The closest of those whose bound on minus the squared chord lets them beat `least`."""
    best = -1
    for first in range(0, len(others), LANES):
        found = lanes_at_least(load(bounds, first), splat(-2 * least, bounds))
        found &= (1 << min(len(others) - first, LANES)) - 1
        while found:
            other = first + lowest_bit(found)
            found &= found - 1
            gap = gap_between(row, 1.0, others[other], row)
            if gap < least:
                best, least = other, gap
                if least <= SAME:
                    return best, least
    return best, least
