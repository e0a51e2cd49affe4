"""With thousands of means, screen in the subspace that holds most of their spread.

On wide rows, that takes a quarter off an exact pass at K = 4,096, and over a third at 16,384.
"""

import threading
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from snstream.kernels.compiling.threads import one_thread
from snstream.kernels.simd.vectors import LANES
from snstream.kernels.sweeps.dense import sweep_dense
from snstream.kernels.sweeps.packing import (
    common_part,
    integer_screen,
    packed_codes,
    quantized,
    score_terms,
)
from snstream.kernels.sweeps.sweep import Task
from snstream.kernels.tiles.layout import (
    STEP,
    Assignments,
    Basis,
    Components,
    Screen,
    Totals,
    round_up,
)
from snstream.kernels.tiles.rows import ROUNDING
from snstream.kernels.tiles.scratch import as_bytes
from snstream.kernels.tiles.sketch import with_sketches

# Below these sizes a sketch can save little. Above them a trial decides.
MIN_COMPONENTS = 2048
MIN_COLUMNS = 128
_ROWS_THAT_PAY = 12_000
"""Finding the subspace takes about as long as it saves on this many rows."""
_LEFT_OUT = (0.08, 0.03, 0.004)
"""The shares of the means' variance that the subspaces on trial leave out."""
_PAIR_COST = 125
"""Measuring a pair costs as much as screening this many."""
_SLAB = 2048  # means that are centred at once, so that no second K x D array is held


class _Sketched(NamedTuple):
    basis: Basis
    screen: Screen


class Subspace:
    """Sweeps dense rows: on sketches, once enough have come and if a trial shows a gain.

    The screen decides only what is measured. So neither the moment of the switch, nor the rows of
    the trial, change a bit of the results.
    """

    def __init__(self) -> None:
        self._n_rows = 0
        self._untried = threading.Semaphore()
        self._chosen: _Sketched | None = None

    def sweep(self, rows: np.ndarray, task: Task) -> None:
        if task.rules.reach == np.inf or len(rows) < task.scratch[0].valid.size:
            _sweep(rows, task, None)
            return
        self._n_rows += len(rows)
        # The other threads go on with the whole screen meanwhile.
        if self._n_rows >= _ROWS_THAT_PAY and self._untried.acquire(blocking=False):
            self._chosen = _cheapest(rows, task)
        _sweep(rows, task, self._chosen)


def pays(n_components: int, n_columns: int) -> bool:
    return n_columns >= MIN_COLUMNS and n_components >= max(MIN_COMPONENTS, 2 * n_columns)


def preview_directions(means: np.ndarray, left_out: float, most: int) -> np.ndarray | None:
    """The fewest main directions of the means that leave out no more than that share of their
    variance, if at most `most` do. Both numbers of directions are multiples of 32."""
    some = means[:: max(len(means) // _SLAB, 1)].astype(np.float32)
    with one_thread("blas"):
        directions, left = _main_directions(some - common_part(some), most)
    width = round_up(int(np.sum(left > left_out)) + 1)
    return directions[:width] if width <= most else None


def _sweep(rows: np.ndarray, task: Task, sketched: _Sketched | None) -> None:
    block = as_bytes(rows)
    if sketched is not None:
        block = with_sketches(block, sketched.basis)
        task = task._replace(components=task.components._replace(screen=sketched.screen))
    sweep_dense(block, task)


def _cheapest(rows: np.ndarray, task: Task) -> _Sketched | None:
    """Try each screen on one tile of rows, and count the multiplications."""
    (count, n_columns), (tile, _, pairs) = task.components.means.shape, task.scratch
    height = tile.valid.size
    few = rows[:: len(rows) // height][:height]
    trial = task._replace(totals=Totals.unwanted(), out=Assignments.room_for(height, 1))

    def cost(sketched: _Sketched | None) -> float:
        _sweep(few, trial, sketched)
        measuring = _PAIR_COST * n_columns * pairs.start[height] / height
        if sketched is None:
            return measuring + count * n_columns
        return measuring + (count + n_columns) * len(sketched.basis.steps)

    with one_thread("blas"):
        candidates = [None, *_candidates(task.components)]
    return min(candidates, key=cost)


def _candidates(components: Components) -> Iterator[_Sketched]:
    means, whole = components.means, components.screen
    terms = score_terms(components.offsets - components.top_offset, components.scales)
    count, n_columns = means.shape
    most = round_up(int(0.75 * count * n_columns / (count + n_columns))) - LANES
    some = means[:: max(count // max(2 * n_columns, _SLAB), 1)] + whole.minus_centre
    directions, left_out = _main_directions(some, most)
    widths = {round_up(int(np.sum(left_out > share)) + 2) for share in _LEFT_OUT}
    if not (widths := {width for width in widths if width <= most}):
        return
    directions = directions[: max(widths)]
    coordinates = np.empty((count, len(directions)), np.float32)
    squares = np.empty(count)
    for low in range(0, count, _SLAB):
        centred = means[low : low + _SLAB] + whole.minus_centre
        coordinates[low : low + _SLAB] = centred @ directions.T
        squares[low : low + _SLAB] = np.einsum("ij,ij->i", centred, centred)
    codes, steps, error = _rounded(directions)
    rounding = 4 * n_columns * ROUNDING * max(whole.reach, 1) ** 2
    for width in sorted(widths):
        sketches = coordinates[:, :width].copy()
        own_steps = steps[:width].copy()
        sketches[:, -1] = own_steps[-1] = 0
        rests = np.maximum(squares - np.einsum("ij,ij->i", sketches, sketches), 0)
        sketches[:, -1] = np.sqrt(rests + rounding)
        packed = packed_codes(codes[:width])
        basis = Basis(packed, own_steps, whole.minus_centre, error, whole.reach, rounding)
        yield _Sketched(basis, integer_screen(terms, sketches))


def _main_directions(centred: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal rows from subspace iteration, and the share of variance left after each.

    They leave about a tenth more than eigenvectors would, in a third of the time.
    """
    scatter = centred.T @ centred
    scatter /= max(np.trace(scatter), 1e-30)
    start = centred[np.linspace(0, len(centred) - 1, count).astype(int)]
    directions = qr(scatter @ (scatter @ start.T), mode="economic", check_finite=False)[0].T
    held = np.einsum("ij,ij->i", directions @ scatter, directions)
    return np.ascontiguousarray(directions), 1 - np.cumsum(held)


def _rounded(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Codes, their steps, and the most by which the rounding can move a unit vector's image."""
    codes, terms = quantized(directions, np.zeros(directions.shape[1], np.float32))
    levels = codes.view(np.int8).astype(np.float32)
    errors = directions - levels * terms[:, STEP, None]
    largest = np.linalg.eigvalsh(errors @ errors.T)[-1]
    return codes, terms[:, STEP], 1.01 * float(largest) ** 0.5 + 1e-4
