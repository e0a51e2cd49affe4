"""Finding how far a Zarr append has got.

Zarr's append first grows the shape and then writes chunks, in no fixed order. Until it ends,
new chunks are absent, and the old last chunk holds fill values where the first new rows belong.
"""

import itertools

import numpy as np

from snstream.io.sources.base import PIECE_BYTES
from snstream.io.sources.zarr.chunks import Chunks


def written_rows(chunks: Chunks, start: int) -> int:
    """Where the written rows from `start` on end."""
    n_rows = chunks.shape[0]
    if start >= n_rows:
        return n_rows
    absent = chunks.first_absent_row(start)
    end = n_rows if absent is None else absent
    edges = chunks.stored_edges[0]
    inner = edges[(edges > start) & (edges < end)].tolist()
    # While an append is seen to run, the old last chunk may be any. Otherwise only the likely
    # one is looked at, and a lone blank row there is taken for data, or it would wait for ever.
    for edge in inner if absent is not None else inner[:1]:
        filled = _filled_until(chunks, start, edge, by_chunk=False)
        if edge - filled > (absent is None):
            return filled
    return _filled_until(chunks, start, end, by_chunk=True)


def _filled_until(chunks: Chunks, start: int, stop: int, by_chunk: bool) -> int:
    """Where the rows from `start` to `stop` end without their trailing fill values.

    With `by_chunk`, a row also counts as unwritten when only some of the column chunks lack it.
    """
    rows = chunks.edges[0]
    while stop > start:
        low = int(rows[np.searchsorted(rows, stop) - 1])
        blank = _blank_cells(chunks, slice(low, stop))
        unwritten = blank.any(axis=1)
        # Blank stretches in every row are a trait of the data, not of a running append.
        if not by_chunk or unwritten.all():
            unwritten = blank.all(axis=1)
        if not unwritten.all():
            return max(start, low + int(np.flatnonzero(~unwritten)[-1]) + 1)
        stop = low
    return start


def _blank_cells(chunks: Chunks, rows: slice) -> np.ndarray:
    """For each row and each stored column chunk, whether it holds only fill values."""
    edges = chunks.stored_edges[1].tolist()
    blank = np.ones((rows.stop - rows.start, len(edges) - 1), bool)
    for index, (left, right) in enumerate(itertools.pairwise(edges)):
        for columns in chunks.spans(1, left, right, PIECE_BYTES // (8 * len(blank))):
            blank[:, index] &= chunks.is_fill(chunks.read_filled((rows, columns))).all(axis=1)
    return blank
