"""Each row's matches among the first few of other rows. The screen rules out nearly all pairs.

All matches can be a square, so a row lists only those that may decide whether it stays: the first
ones, those that would stay if these rows were all, and the nearest of the rest.

Two rows are at least as far apart as their leading columns are. So the screen takes only as many
columns as it needs to rule out most pairs, which changes no result.
"""

from typing import NamedTuple, Self

import numpy as np

from snstream.kernels.compiling.accelerate import inlined, kernel, step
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
from snstream.kernels.sweeps.packing import chord_screen, common_part
from snstream.kernels.tiles.layout import BAND, CHORDAL_SERIES, DenseRows, Screen, Tile
from snstream.kernels.tiles.rows import load_rows, quantize_rows
from snstream.kernels.tiles.scratch import as_bytes, scratch_for
from snstream.kernels.tiles.screen import bound_scores

SAME = 1e-6
"""A row looks no further once it has a partner within this gap, so copies are not all compared."""
FIRST, _STAYING, _NEAREST = 24, 16, 8
"""How many matches of each kind are listed. A row with fewer than `FIRST` lists all. With 8, 4 and
4, a crowded set kept two thirds more duplicates, and counts at stricter thresholds were 7% low."""
_ROWS_AT_ONCE = 1 << 14  # their lists take 9 MB
_TRIED = 16, 32  # rows and others; their pairs show a share of 1%, which is what matters
_MEASURING = 16
"""Measuring a pair costs as much as screening this many."""


class Lists(NamedTuple):
    """A row for each seeker. The last `_NEAREST` places are for the nearest of the rest."""

    others: np.ndarray
    gaps: np.ndarray
    counts: np.ndarray
    """(rows, 2): how many are listed before those places, and how many of these stay."""

    @classmethod
    def empty(cls, n_rows: int) -> Self:
        """A row's places are cleared at its first match, which most rows never have."""
        shape = n_rows, FIRST + _STAYING + _NEAREST
        return cls(np.empty(shape, np.int32), np.empty(shape), np.zeros((n_rows, 2), np.int8))


def closest(
    rows: np.ndarray, others: np.ndarray, limits: np.ndarray, own: np.ndarray, most: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pairs of a row i and one of others[:limits[i]] with a gap of up to `most`; and their gaps.

    Both hold float32 unit rows, padded to a multiple of 32 columns, in the order of their ranks.
    `own` is each row's place among the others, or -1. A row's closest match is always listed.
    """
    others = np.require(others, np.float32, ["C", "W"])
    screen = leading_screen(others, rows, others, most)
    tile = scratch_for(rows.shape[1], BAND)[0]
    gone = np.zeros(len(others), bool)
    limits, own = limits.astype(np.int64), own.astype(np.int64)
    found = []
    for first in range(0, len(rows), _ROWS_AT_ONCE):
        some = slice(first, first + _ROWS_AT_ONCE)
        block, lists = as_bytes(rows[some]), Lists.empty(len(limits[some]))
        _closest(block, others, screen, limits[some], own[some], most + 1e-12, tile, gone, lists)
        matched = np.flatnonzero(lists.counts[:, 0])
        which, places = np.nonzero(lists.others[matched] >= 0)
        at = matched[which], places
        found.append((first + matched[which], lists.others[at], lists.gaps[at]))
    seekers, partners, gaps = map(np.concatenate, zip(*found, strict=True))
    return seekers, partners, gaps


def leading_screen(
    vectors: np.ndarray,
    rows: np.ndarray,
    others: np.ndarray,
    most: float,
    order: np.ndarray | None = None,
) -> Screen:
    """For the vectors, on as many columns as suit pairs like those of `rows` and `others`."""
    return chord_screen(
        vectors, -common_part(vectors[:, : _cheapest_width(rows, others, most)]), order
    )


def _cheapest_width(rows: np.ndarray, others: np.ndarray, most: float) -> int:
    """That with which screening and measuring cost least, on a few of the pairs."""
    n_columns = rows.shape[1]
    left, right = (
        side[np.arange(1, 2 * count, 2) * len(side) // (2 * count)].reshape(count, -1, LANES)
        for side, count in zip((rows, others), _TRIED, strict=True)
    )
    products = left.transpose(1, 0, 2) @ right.transpose(1, 2, 0)
    squares = [np.einsum("ibj,ibj->bi", side, side) for side in (left, right)]
    gaps = np.cumsum((squares[0][:, :, None] + squares[1][:, None, :]) / 2 - products, axis=0)
    widths = np.arange(LANES, n_columns + 1, LANES)
    measured = np.mean(gaps <= 1.1 * most, axis=(1, 2))  # rounding lets a few more through
    return int(widths[np.argmin(widths + _MEASURING * n_columns * measured)])


@kernel
def _closest(
    block: DenseRows,
    others: np.ndarray,
    screen: Screen,
    limits: np.ndarray,
    own: np.ndarray,
    most: float,
    tile: Tile,
    gone: np.ndarray,
    lists: Lists,
) -> None:
    """A row's limit falls to 0 once it is settled. Its turn ends before a later row meets it."""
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
                best = bound_scores(bounds, tile.terms[index], terms, CHORDAL_SERIES, bounds)
                if best < -2 * most:
                    continue
                band = others[low : low + width]
                if _measure(rows.values[index], band, low, bounds, most, gone, lists, row):
                    limits[row] = 0
                if lists.counts[row, 1] and own[row] >= 0:
                    gone[own[row]] = True


@step
def _measure(
    vector: np.ndarray,
    band: np.ndarray,
    low: int,
    bounds: np.ndarray,
    most: float,
    gone: np.ndarray,
    lists: Lists,
    row: int,
) -> bool:
    """List a row's matches in the band. `bounds` are on minus the squared chord. Is it settled?"""
    others, gaps, counts = lists.others[row], lists.gaps[row], lists.counts[row]
    for first in range(0, len(band), LANES):
        found = lanes_at_least(load(bounds, first), splat(-2 * most, bounds))
        found &= (1 << min(len(band) - first, LANES)) - 1
        while found:
            place = first + lowest_bit(found)
            found &= found - 1
            stays = not gone[low + place]
            wanted = counts[0] < FIRST or (stays and counts[1] < _STAYING)
            bar = most if wanted else gaps[-1]
            if bounds[place] < -2 * bar:
                continue
            gap = gap_between(vector, 1.0, band[place], vector)
            if gap >= bar:
                continue
            if not counts[0]:
                _clear(others, gaps, most)
            if wanted:
                others[counts[0]], gaps[counts[0]] = low + place, gap
                counts[0] += 1
                counts[1] += stays
            else:
                _insert_nearest(others, gaps, low + place, gap)
            if gap <= SAME and counts[1]:
                return True
    return False


@inlined
def _clear(others: np.ndarray, gaps: np.ndarray, most: float) -> None:
    for place in range(len(others)):
        others[place], gaps[place] = -1, most


@inlined
def _insert_nearest(others: np.ndarray, gaps: np.ndarray, other: int, gap: float) -> None:
    place = len(others) - 1
    while place > len(others) - _NEAREST and gaps[place - 1] > gap:
        others[place], gaps[place] = others[place - 1], gaps[place - 1]
        place -= 1
    others[place], gaps[place] = other, gap
