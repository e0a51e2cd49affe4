"""Lay the means out in their groups, and sweep rows through them block by block."""

import threading
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from snstream.kernels.simd.product import TILE_HEIGHT
from snstream.kernels.simd.vectors import LANES
from snstream.kernels.sweeps.packing import (
    chord_screen,
    common_part,
    integer_screen,
    packed_codes,
    padded,
    quantized,
    score_terms,
)
from snstream.kernels.sweeps.routed import sweep_routed
from snstream.kernels.sweeps.sweep import Task
from snstream.kernels.tiles.layout import (
    BASE,
    ERROR,
    HALF_SQUARE,
    STEP,
    Basis,
    Components,
    DenseRows,
    Groups,
    aligned_zeros,
    nothing,
    round_up,
)
from snstream.kernels.tiles.probes import (
    Nearest,
    Probes,
    Quantized,
    choose_probes,
    estimate_nearest,
)
from snstream.kernels.tiles.scratch import as_bytes, scratch_for
from snstream.kernels.tiles.sketch import with_previews
from snstream.model.routes import Routes

_ROWS_PER_GROUP = 16
"""A block has this many rows for each group, so that every product has some dozens."""
_BLOCK_ROWS = (2048, 8192)  # enough to dwarf Python's part, and some MB of codes
_MOST_BOUNDS = 1 << 23  # 32 MB for each thread
_NO_BASIS = Basis(nothing(3, np.int32), nothing(1, np.float32), nothing(1, np.float32))

_threads = threading.local()


def centres_of(means: np.ndarray, group_of: np.ndarray, n_groups: int) -> np.ndarray:
    """The direction of each group's sum; zeros where there is none."""
    one_each = np.ones(len(means), means.dtype), group_of, np.arange(len(means) + 1)
    sums = sparse.csc_array(one_each, (n_groups, len(means))) @ means
    return sums / np.maximum(np.linalg.norm(sums, axis=1, keepdims=True), 1e-20)


def pack_groups(components: Components, routes: Routes) -> Groups:
    means = components.means
    _, group_of, sizes = np.unique(routes.group_of, return_inverse=True, return_counts=True)
    members = np.full((len(sizes), round_up(sizes.max())), -1, np.int32)
    members[np.arange(members.shape[1]) < sizes[:, None]] = np.argsort(group_of, kind="stable")
    centres = centres_of(means, group_of, len(sizes))
    basis, slack = _NO_BASIS, -1.0
    if routes.directions is not None:
        basis, slack = _basis_of(routes.directions, -common_part(means)), float(routes.slack)
        means, centres = _previews_of(means, basis), _previews_of(centres, basis)
    offsets = components.offsets - components.top_offset
    screen = integer_screen(score_terms(offsets, components.scales), means, order=members.ravel())
    among_centres = chord_screen(centres, screen.minus_centre)
    return Groups(members, sizes, among_centres, screen, float(routes.margin), basis, slack)


def _basis_of(directions: np.ndarray, minus_centre: np.ndarray) -> Basis:
    codes, terms = quantized(padded(directions, np.float32), np.zeros_like(minus_centre))
    return Basis(packed_codes(codes), terms[:, STEP].copy(), minus_centre)


def _previews_of(vectors: np.ndarray, basis: Basis) -> np.ndarray:
    room = aligned_zeros((len(vectors), basis.steps.size), np.float32)
    return with_previews(as_bytes(vectors), basis, room).sketches


def shortfalls(rows: np.ndarray, groups: Groups) -> np.ndarray:
    """(n, R): the margin from which each row would probe each group."""
    out = np.empty((len(rows), len(groups.sizes)), np.float32)
    _quantized(as_bytes(rows), groups, 1, out)
    return out


def sweep(rows: np.ndarray, groups: Groups, task: Task) -> None:
    for part, block, found, count in _blocks(rows, groups, task.rules.top):
        probes = _probes(len(block.raw), count, (count + TILE_HEIGHT, groups.members.shape[1]))
        sweep_routed(block, found, groups, probes, task.of_rows(part))


def nearest(rows: np.ndarray, groups: Groups, series: np.ndarray, top: int) -> Nearest:
    """For valid rows."""
    out = Nearest(
        np.zeros((len(rows), top), np.int32), np.full((len(rows), top), -np.inf, np.float32)
    )
    tile = scratch_for(groups.screen.minus_centre.size, len(groups.sizes))[0]
    for part, block, found, count in _blocks(rows, groups, top):
        found.terms[:, BASE], found.terms[:, ERROR] = found.terms[:, HALF_SQUARE], 0
        room = tile.valid.size + TILE_HEIGHT, groups.members.shape[1]
        probes = _probes(len(block.raw), count, room)
        own = Nearest(out.label[part], out.score[part])
        estimate_nearest(found, groups, series, tile, probes, own)
    return out


def _blocks(
    rows: np.ndarray, groups: Groups, top: int
) -> Iterator[tuple[slice, DenseRows, Quantized, int]]:
    """Each block with its number of probes. No row's result depends on the others of its block."""
    low = 0
    step = int(np.clip(_ROWS_PER_GROUP * len(groups.sizes), *_BLOCK_ROWS))
    step = -(-len(rows) // max(round(len(rows) / step), 1))
    while low < len(rows):
        block = as_bytes(rows[low : low + step])
        found = _quantized(block, groups, top, nothing(2, np.float32))
        count = int(found.n_probes.sum())
        if count * groups.members.shape[1] > _MOST_BOUNDS and step > 1:
            step //= 2
        else:
            yield slice(low, low + step), block, found, count
            low += step


def _quantized(block: DenseRows, groups: Groups, top: int, shortfalls: np.ndarray) -> Quantized:
    n_rows, n_groups, width = block.raw.shape[0], groups.sizes.size, groups.screen.minus_centre.size
    if groups.basis.steps.size:
        block = with_previews(block, groups.basis, _reused("previews", (n_rows, width), np.float32))
    out = Quantized(
        _reused("codes", (n_rows, width // 4), np.int32),
        np.empty((n_rows, 4), np.float32),
        np.empty((n_rows, round_up(n_groups) // LANES), np.uint32),
        np.zeros(n_groups, np.int64),
        shortfalls,
    )
    # A row widens its margin until it meets `top` means, so there must be as many.
    top = min(top, int(groups.sizes.sum()))
    choose_probes(block, groups, top, scratch_for(width, n_groups)[0], out)
    return out


def _probes(n_rows: int, count: int, room: tuple[int, int]) -> Probes:
    group, slot, row_in, probe_in = _reused("numbers", (4, count), np.uint32)
    start = np.empty(n_rows + 1, np.int64)
    peaks = np.empty(count, np.float32)
    return Probes(start, group, slot, row_in, probe_in, peaks, _reused("bounds", room, np.float32))


def _reused(name: str, shape: tuple[int, int], dtype: type) -> np.ndarray:
    """The calling thread's array of this name, since fresh pages are slow."""
    size = shape[0] * shape[1]
    kept = getattr(_threads, name, None)
    if kept is None or kept.size < size:
        setattr(_threads, name, kept := aligned_zeros((size + size // 4,), dtype))
    return kept[:size].reshape(shape)
