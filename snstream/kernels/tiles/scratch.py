"""Each thread's scratch space, and raw rows in the form that the kernels take."""

import threading
from functools import lru_cache
from typing import Any

import numpy as np

from snstream.kernels.compiling.accelerate import HAS_HALF
from snstream.kernels.simd.vectors import LANES
from snstream.kernels.tiles.layout import BAND, DenseRows, Pairs, Tile, aligned_zeros, round_up

_threads = threading.local()


def as_bytes(rows: np.ndarray) -> DenseRows:
    """Dense rows as read-only bytes, and the code for how they are stored."""
    dtype = rows.dtype
    if dtype.kind == "f" and dtype.itemsize == 2:
        stored: Any = np.float16 if HAS_HALF else np.float32
    elif dtype == np.int8:
        stored = np.int8
    else:
        stored = np.float64 if is_precise(dtype) else np.float32
    raw = np.require(rows, stored, ["C", "A"]).view(np.uint8)
    raw.flags.writeable = False
    return DenseRows(raw, np.dtype(stored).itemsize)


def is_precise(dtype: np.dtype) -> bool:
    """Whether rows of this type are worked on in float64: those that float32 cannot hold."""
    return not np.can_cast(dtype, np.float32)


def scratch_for(
    n_columns: int, n_components: int = 1, top: int = 1, keep_products: bool = False
) -> tuple[Tile, Pairs, Pairs]:
    """The calling thread's scratch space. Sparse rows need none for their columns: pass 0."""
    if not hasattr(_threads, "scratch"):  # a search uses up to five shapes by turns
        _threads.scratch = lru_cache(maxsize=5)(_allocate)
    return _threads.scratch(n_columns, n_components, top, keep_products)


def _allocate(
    n_columns: int, n_components: int, top: int, keep_products: bool
) -> tuple[Tile, Pairs, Pairs]:
    width = round_up(n_columns)
    groups = round_up(n_components)
    height = _tile_height(width, groups)
    products = aligned_zeros((height, groups), np.float32)
    tile = Tile(
        valid=np.zeros(height, np.bool_),
        scale=np.zeros(height, np.float32),
        ones=np.ones(height, np.float32),
        rows=aligned_zeros((height, width), np.float32),
        precise_rows=aligned_zeros((height, width), np.float64),
        codes=aligned_zeros((height, width // 4), np.int32),
        terms=np.zeros((height, 4), np.float32),
        products=products,
        bounds=aligned_zeros(products.shape, np.float32) if keep_products else products,
        peaks=np.zeros((height, -(-groups // BAND)), np.float32),
        floor=np.zeros(height, np.float32),
        hits=np.zeros((products.size // LANES + 1, 3), np.int64),
        best=np.zeros(height + 1, np.uint32),
        total=np.zeros(height),
        log_density=np.zeros(height),
    )
    return tile, _pairs(height, top), _pairs(height, n_components)


def _tile_height(width: int, groups: int) -> int:
    """Low enough for the rows to stay in cache, high enough to pay for streaming the means."""
    return 24 if width > 512 and groups * width <= 1 << 19 else 48


def _pairs(height: int, per_row: int) -> Pairs:
    # Room for the worst case. Pages that are never touched take no memory.
    room = height * per_row + LANES
    numbers = [np.empty(room, np.uint32) for _ in range(3)]
    floats = [np.zeros(room) for _ in range(5)]
    return Pairs(np.zeros(height + 1, np.int64), *numbers, *floats)
