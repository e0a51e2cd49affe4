"""Steps of a random walk on a sparse graph, for one vector of columns."""

import numpy as np

from snstream.kernels.compiling.accelerate import kernel
from snstream.kernels.simd.vectors import (
    LANES,
    fma,
    keep_rolled,
    load,
    prefetch_vector,
    splat,
    store,
)
from snstream.kernels.tiles.layout import aligned_zeros

_AHEAD = 24  # edges whose rows are fetched early; many, since an edge is very little work


def add_walks(
    start: np.ndarray, other: np.ndarray, chance: np.ndarray, values: np.ndarray, n_steps: int
) -> None:
    """Add to up to 32 columns their averages after 1 to `n_steps` steps. The graph is in CSR."""
    room = aligned_zeros((3, len(values), LANES), np.float32)
    room[:2, :, : values.shape[1]] = values
    for step in range(n_steps):
        _step(start, other, chance, room[1 + step % 2], room[2 - step % 2], room[0])
    values[:] = room[0, :, : values.shape[1]]


@kernel
def _step(
    start: np.ndarray,
    other: np.ndarray,
    chance: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    total: np.ndarray,
) -> None:
    for row in range(len(before)):
        average = splat(0, before)
        for edge in range(start[row], start[row + 1]):
            keep_rolled()
            upcoming = other[min(edge + _AHEAD, other.size - 1)]
            prefetch_vector(before, (upcoming, 0))
            average = fma(load(before, (other[edge], 0)), splat(chance[edge], before), average)
        store(after, (row, 0), average)
        store(total, (row, 0), load(total, (row, 0)) + average)
