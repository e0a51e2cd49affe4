"""The arrays that the kernels work on, grouped by role.

D is the number of columns and G the number of components, each rounded up to a multiple of 32.
T is the height of a tile, and M the width of a sketch. A gap is u = 1 - cos θ.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from snstream.kernels.simd.vectors import LANES

FLOAT16, FLOAT32, FLOAT64 = 2, 4, 8
"""How raw rows are stored, if not as int8. Each code is the size of an element."""

SOFT, HARD, STOCHASTIC = 0, 1, 2

# The rows of `Tile.terms` and the columns of `Screen.terms`. They bound a gap from below:
# u >= row[BASE] + mean[BASE] - row[ERROR] mean[ERROR] - mean[STEP] row[STEP] product
BASE, ERROR, STEP = 0, 1, 2
HALF_SQUARE = 3  # what a row's BASE is made from: without ERROR, it gives an estimate
# The other two columns of `Screen.terms` turn a gap into a score.
OFFSET, SCALE = 3, 4

GEODESIC_SERIES = np.array([2, 1 / 3, 4 / 45, 1 / 35], np.float32)
CHORDAL_SERIES = np.array([2, 0, 0, 0], np.float32)

BAND = 512
"""Scores are bounded this many components at a time, so that their terms stay in the cache."""

# The entries of `Totals.tally`.
OBJECTIVE, PAIRS, INVALID, FIRST_INVALID, TOUCHED = 0, 1, 2, 3, 4


class DenseRows(NamedTuple):
    """A block of rows, and optionally the sketches or previews that stand in for them."""

    raw: np.ndarray  # (n, d * kind) uint8, read-only
    kind: int
    sketches: np.ndarray = np.empty((0, 0), np.float32)  # (n, M)
    slack: np.ndarray = np.empty(0, np.float32)  # (n,): how far a sketch may overstate a gap
    valid: np.ndarray = np.empty(0, np.bool_)  # (n,): only beside previews


class TileRows(NamedTuple):
    """The dense rows of one tile."""

    values: np.ndarray  # (n, D) float32, read-only
    scale: np.ndarray  # (n,) float32: what brings each row to unit length
    precise: np.ndarray  # (n, D) float64 of unit length; empty unless the input is float64


class Screen(NamedTuple):
    """What bounds the scores from a product. For a float product only `terms` is filled."""

    terms: np.ndarray  # (G / 32, 5, 32) float32
    codes: np.ndarray  # (groups, D / 4 + runs, 16) int32, four signed bytes each
    minus_centre: np.ndarray  # (D,) float32, added to rows and means before they are quantised
    reach: float  # the longest mean, once centred


class Basis(NamedTuple):
    """M directions in 8 bits. The last three numbers serve for sketches, and not for previews."""

    codes: np.ndarray  # as those of a screen
    steps: np.ndarray  # (M,) float32
    minus_centre: np.ndarray  # (D,) float32
    error: float = 0.0  # rounding the directions moves Qx by at most this times |x|
    reach: float = 0.0  # the longest mean, once centred
    rounding: float = 0.0  # more than float32 arithmetic can move a squared length


class Components(NamedTuple):
    """The means and their scores, prepared once a pass. What a path does not use is empty."""

    offsets: np.ndarray  # (K,) float64
    scales: np.ndarray  # (K,) float64
    series: np.ndarray  # (4,) float32: the loss is at least Σ series[i] u^(i+1)
    top_offset: float  # taken off the offsets in the screen's terms, to keep them small
    means: np.ndarray  # (K, D) float32
    precise_means: np.ndarray  # (K, D) float64; (K, d) for sparse rows
    floats: np.ndarray  # (groups, d, 16) float32; (d, groups, 16) for sparse rows
    screen: Screen


class Groups(NamedTuple):
    """The means of a routed sweep, in R groups of up to W each. W is a multiple of 32."""

    members: np.ndarray  # (R, W) int32: components, and then -1
    sizes: np.ndarray  # (R,) int64
    centres: Screen  # its scores are minus the squared chords
    screen: Screen  # for `members`, group after group
    margin: float
    basis: Basis  # of the previews that both screens hold. It is empty if they hold whole vectors
    slack: float  # as in `Routes`; negative without previews


class Rules(NamedTuple):
    geodesic: bool
    assignment: int
    window: float  # memberships this many nats below the best count as zero
    reach: float  # components this many nats below the best are not scored
    keep_faint: bool  # memberships outside the window are left as they are, to be reported
    top: int  # at least this many are scored
    trust_products: bool  # wide gaps are taken from the float product as they are
    key: int  # with the row number, it decides a stochastic draw


class Tile(NamedTuple):
    """One thread's scratch space for the rows at hand."""

    valid: np.ndarray  # (T,) bool
    scale: np.ndarray  # (T,) float32
    ones: np.ndarray  # (T,) float32: the scales of sketches
    rows: np.ndarray  # (T, D) float32, for rows that cannot be used where they lie
    precise_rows: np.ndarray  # (T, D) float64 of unit length, for float64 input
    codes: np.ndarray  # (T, D / 4) int32, four bytes each
    terms: np.ndarray  # (T, 4) float32
    products: np.ndarray  # (T, G) float32
    bounds: np.ndarray  # (T, G) float32; the same memory as `products` unless those are trusted
    peaks: np.ndarray  # (T, bands) float32: the highest bound in each band
    floor: np.ndarray  # (T,) float32: the lowest bound that matters
    hits: np.ndarray  # (T G / 32 + 1, 3) int64: a row, a component, and a bit for each from it on
    best: np.ndarray  # (T + 1,) uint32: each row's best pair, and a place for discards
    total: np.ndarray  # (T,) float64: the sum of the memberships before they are normalised
    log_density: np.ndarray  # (T,) float64


class Pairs(NamedTuple):
    """The (row, component) pairs of a tile that are scored exactly, row after row."""

    start: np.ndarray  # (T + 1,) int64
    row: np.ndarray  # uint32, like the next two
    component: np.ndarray
    unmeasured: np.ndarray  # the pairs whose gaps are not yet known
    gap: np.ndarray  # float64, like all below
    squared_angle: np.ndarray
    stretch: np.ndarray  # θ / sin θ
    score: np.ndarray
    membership: np.ndarray


class Totals(NamedTuple):
    """What a sweep adds to. All but the tally are empty when no statistics are wanted."""

    recent: np.ndarray  # (K, D) float32: the last few rows' part of `sums`. It may be empty
    n_recent: np.ndarray  # (K,) int64
    place_of: np.ndarray  # (K,) int32: each component's row in `sums`, or -1. Empty: its own
    counts: np.ndarray  # (K,) float64, like all below
    losses: np.ndarray  # (K,)
    sums: np.ndarray  # (K, D)
    angles: np.ndarray  # (bins,)
    tally: np.ndarray  # (5,)

    @classmethod
    def unwanted(cls) -> Totals:
        return _NO_TOTALS._replace(tally=np.zeros(5))


class Assignments(NamedTuple):
    """What a sweep writes for each row, best component first. Empty when it is not wanted."""

    label: np.ndarray  # (n, top) int32; -1 for an invalid row
    probability: np.ndarray  # (n, top) float64
    angle: np.ndarray  # (n, top) float64
    log_density: np.ndarray  # (n,) float64

    @classmethod
    def room_for(cls, n_rows: int, top: int) -> Assignments:
        shape = n_rows, top
        return cls(np.empty(shape, np.int32), np.empty(shape), np.empty(shape), np.empty(n_rows))


def round_up(count: int, multiple: int = LANES) -> int:
    return -(-count // multiple) * multiple


def aligned_zeros(shape: tuple[int, ...], dtype: Any, spare: Any = None) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two.

    `spare` is a view of an earlier result of this size that is all zeros again. It is taken over.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8) if spare is None else spare.base
    skip = -raw.ctypes.data % 64
    return raw[skip : skip + size].view(dtype).reshape(shape)


def nothing(ndim: int, dtype: Any) -> np.ndarray:
    """Stands in for an array that is not used, so that the kernel's signature stays the same."""
    return np.empty((0,) * ndim, dtype)


_NO_TOTALS = Totals(
    nothing(2, np.float32),
    nothing(1, np.int64),
    nothing(1, np.int32),
    *(nothing(n, float) for n in (1, 1, 2, 1, 1)),
)
