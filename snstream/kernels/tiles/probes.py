"""Routing: which groups of means each row probes, and bounds on its scores within them.

A block's probes are sorted by group, so that the register tile multiplies many rows at once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from snstream.kernels.compiling.accelerate import inlined, kernel, template
from snstream.kernels.simd.product import TILE_HEIGHT, multiply
from snstream.kernels.simd.vectors import (
    GROUP,
    LANES,
    keep_rolled,
    lanes_at_least,
    load,
    load_codes,
    load_group,
    lowest_bit,
    prefetch,
    splat,
    store,
)
from snstream.kernels.tiles.layout import CHORDAL_SERIES, DenseRows, Groups, Tile
from snstream.kernels.tiles.rows import load_rows, quantize_rows
from snstream.kernels.tiles.screen import bound_scores, take_peak

_AHEAD = 6  # rows whose codes are fetched early, to hide the wait for memory
_LEAST_WIDENING = 1e-3  # for a row whose groups hold too few means. It doubles, so any would do


class Quantized(NamedTuple):
    """A block of n rows, and the groups that each wants to probe."""

    codes: np.ndarray  # (n, D / 4) int32
    terms: np.ndarray  # (n, 4) float32
    wanted: np.ndarray  # (n, R / 32) uint32: a bit for each group
    n_probes: np.ndarray  # (R,) int64: of each group
    shortfalls: np.ndarray  # (n, R) float32: the margin that each probe needs. It may be empty


class Probes(NamedTuple):
    """A block's P probes, row after row. Their bounds lie group after group, in slots."""

    start: np.ndarray  # (n + 1,) int64
    group: np.ndarray  # (P,) uint32, like the next three
    slot: np.ndarray
    row_in: np.ndarray  # for each slot
    probe_in: np.ndarray  # for each slot
    peaks: np.ndarray  # (P,) float32
    bounds: np.ndarray  # (P + 6, W) float32; or room for one tile, if they need not stay


class Nearest(NamedTuple):
    """Each row's best components by the integer product alone, and their scores."""

    label: np.ndarray  # (n, top) int32
    score: np.ndarray  # (n, top) float32; it starts at -inf


@kernel
def choose_probes(block: DenseRows, groups: Groups, top: int, tile: Tile, out: Quantized) -> None:
    centres = groups.centres
    for first in range(0, len(block.raw), tile.valid.size):
        count = min(tile.valid.size, len(block.raw) - first)
        codes, terms = out.codes[first : first + count], out.terms[first:]
        if block.valid.size:
            valid, upcoming = block.valid[first:], block.raw[:0]
            previews = block.sketches[first : first + count]
            quantize_rows(previews, tile.ones, groups.screen, codes, terms)
        else:
            valid, upcoming = tile.valid, block.raw[first + count : first + 2 * count]
            rows = load_rows(block, first, count, tile)
            quantize_rows(rows.values, rows.scale, groups.screen, codes, terms)
        multiply(codes, centres.codes, tile.products, upcoming)
        for row in range(count):
            scores, wanted = tile.products[row], out.wanted[first + row]
            best = bound_scores(scores, terms[row], centres.terms, CHORDAL_SERIES, scores)
            floor = best - groups.margin if valid[row] else np.inf
            _want(scores, floor, wanted)
            widening = _LEAST_WIDENING
            while top > 1 and valid[row] and _n_met(wanted, groups.sizes) < top:
                _want(scores, floor - widening, wanted)
                widening *= 2
            for word in range(wanted.size):
                bits = np.int64(wanted[word])
                while bits:
                    out.n_probes[word * LANES + lowest_bit(bits)] += 1
                    bits &= bits - 1
            for group in range(out.shortfalls.shape[1]):
                keep_rolled()
                out.shortfalls[first + row, group] = best - scores[group]


@inlined
def _want(scores: np.ndarray, floor: float, wanted: np.ndarray) -> None:
    """Mark the groups that reach the floor."""
    for word in range(wanted.size):
        keep_rolled()
        wanted[word] = lanes_at_least(load(scores, word * LANES), splat(floor, scores))


@inlined
def _n_met(wanted: np.ndarray, sizes: np.ndarray) -> int:
    """The means in the marked groups."""
    count = 0
    for word in range(wanted.size):
        bits = np.int64(wanted[word])
        while bits:
            count += sizes[word * LANES + lowest_bit(bits)]
            bits &= bits - 1
    return count


@template
def score_probes(
    rows: Quantized,
    groups: Groups,
    series: np.ndarray,
    tile: Tile,
    probes: Probes,
    keep: Callable[..., None],
    kept: Any,
) -> None:
    """Bound each probe's scores, and hand them to `keep`. They stay if there is room for all."""
    _sort_probes(rows, probes)
    width, screen, low = groups.members.shape[1], groups.screen, 0
    n_codes, n_terms = width // GROUP, width // LANES
    stay = len(probes.bounds) >= probes.slot.size + TILE_HEIGHT
    for group in range(len(groups.members)):
        codes = screen.codes[group * n_codes : (group + 1) * n_codes]
        terms = screen.terms[group * n_terms : (group + 1) * n_terms]
        upcoming = screen.codes[(group + 1) * n_codes : (group + 2) * n_codes].view(np.uint8)
        high = rows.n_probes[group]
        for first in range(low, high, tile.valid.size):
            count = min(tile.valid.size, high - first)
            bounds = probes.bounds[first if stay else 0 :]
            _gather(rows.codes, probes.row_in[first:], count, tile.codes)
            multiply(tile.codes[:count], codes, bounds, upcoming)
            for index in range(count):
                own, row = bounds[index], probes.row_in[first + index]
                peak = bound_scores(own, rows.terms[row], terms, series, own)
                keep(kept, probes, first + index, peak, own, groups.members[group])
        low = high


@kernel
def estimate_nearest(
    rows: Quantized, groups: Groups, series: np.ndarray, tile: Tile, probes: Probes, out: Nearest
) -> None:
    score_probes(rows, groups, series, tile, probes, _keep_best, out)


@inlined
def _keep_best(
    out: Nearest, probes: Probes, slot: int, peak: float, scores: np.ndarray, members: np.ndarray
) -> None:
    row, last = probes.row_in[slot], out.score.shape[1] - 1
    probes.peaks[0] = peak
    while probes.peaks[0] > out.score[row, last]:
        score, rank = probes.peaks[0], last
        label = members[take_peak(scores, probes.peaks, 0, last > 0)]
        while rank and score > out.score[row, rank - 1]:
            out.score[row, rank] = out.score[row, rank - 1]
            out.label[row, rank] = out.label[row, rank - 1]
            rank -= 1
        out.score[row, rank], out.label[row, rank] = score, label


@inlined
def _sort_probes(rows: Quantized, probes: Probes) -> None:
    """A counting sort. It leaves the end of each group's slots in place of its count."""
    free, total = rows.n_probes, 0
    for group in range(free.size):
        keep_rolled()
        free[group], total = total, total + free[group]
    probe = probes.start[0] = 0
    for row in range(len(rows.wanted)):
        for word in range(rows.wanted.shape[1]):
            bits = np.int64(rows.wanted[row, word])
            while bits:
                group = word * LANES + lowest_bit(bits)
                probes.group[probe], probes.slot[probe] = group, free[group]
                probes.row_in[free[group]], probes.probe_in[free[group]] = row, probe
                free[group] += 1
                probe += 1
                bits &= bits - 1
        probes.start[row + 1] = probe


@inlined
def _gather(codes: np.ndarray, rows: np.ndarray, count: int, out: np.ndarray) -> None:
    for index in range(count):
        row = rows[index]
        upcoming = rows[min(index + _AHEAD, rows.size - 1)]
        whole = codes.shape[1] - codes.shape[1] % GROUP
        for column in range(0, whole, GROUP):
            keep_rolled()
            prefetch(codes, (upcoming, column))
            store(out, (index, column), load_group(codes, (row, column)))
        if whole < codes.shape[1]:
            store(out, (index, whole), load_codes(codes, (row, whole)))
