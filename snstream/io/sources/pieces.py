"""Buffers for the pieces that a source yields."""

import threading
from collections.abc import Iterator

import numpy as np

_spare = threading.local()


def empty_pieces(
    start: int, stop: int, step: int, n_columns: int, dtype: np.dtype, reuse: bool
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield the first row and an unfilled array for each `step` rows from `start` to `stop`.

    With `reuse` they all lie in one buffer, which then serves the thread's next read. It is
    taken away meanwhile, so that two reads interleaved on one thread never share it.
    """
    row_bytes = n_columns * dtype.itemsize
    buffer = vars(_spare).pop("buffer", None) if reuse else None
    for low in range(start, stop, step):
        n_rows = min(step, stop - low)
        if not reuse or buffer is None or len(buffer) < n_rows * row_bytes:
            buffer = np.empty(n_rows * row_bytes, np.uint8)
        yield low, buffer[: n_rows * row_bytes].view(dtype).reshape(n_rows, n_columns)
    if reuse:
        _spare.buffer = buffer


def split_block(block: np.ndarray, step: int) -> Iterator[np.ndarray]:
    """Yield a decoded block in pieces of `step` rows.

    The caller still holds the last piece while the next block is decoded. For a large block
    that piece is therefore a copy, so that two blocks are never in memory together.
    """
    for low in range(0, len(block), step):
        piece = block[low : low + step]
        yield piece.copy() if low + step >= len(block) > 4 * step else piece
