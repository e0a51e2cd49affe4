"""Dask arrays, lazy or persisted on a cluster."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from snstream.errors import DataError
from snstream.io.sources.base import PIECE_BYTES, Rows, Source, check_matrix, overlaps
from snstream.io.sources.dask.blocks import Blocks
from snstream.io.sources.dask.clients import holder_of
from snstream.io.sources.pieces import split_block


class DaskSource(Source):
    """A 2-D Dask array, read one block of rows at a time."""

    portable = True
    blocks: Blocks

    def __init__(self, array: da.Array, name: str = "X") -> None:
        check_matrix(name, array.shape, array.dtype)
        meta = da.utils.meta_from_array(array)
        if not isinstance(meta, np.ndarray):
            raise DataError(f"{name} has blocks of {type(meta).__name__}; they must be NumPy's")
        holder = holder_of(array.dask.layers.values())
        if np.isnan(array.shape[0]):
            array = array.copy().compute_chunk_sizes()
        array = in_row_blocks(array)
        self.blocks = Blocks(array.dask, (array.name, 0, 0), array.chunks[0], holder)
        self.persisted = holder is not None
        self.n_rows, self.n_columns = map(int, array.shape)
        self.name, self.dtype = name, array.dtype
        self.cuts = np.unique(self.blocks.edges)
        # A block and the inputs that it is made from.
        self.read_bytes = 2 * int(max(array.chunks[0]) * self.row_bytes) + PIECE_BYTES
        self.facts = {"format": "dask", "blocks": array.numblocks[0], "persisted": self.persisted}

    def read(self, start: int, stop: int, *, reuse: bool = False) -> Iterator[Rows]:
        for index, low, high in overlaps(self.blocks.edges, start, stop):
            rows = range(*self.blocks.edges[index : index + 2].tolist())
            cut = partial(_cut, self.name, rows, self.n_columns, slice(low, high))
            yield from split_block(self.blocks.cut(index, cut), self.piece_rows)


def _cut(name: str, rows: range, n_columns: int, wanted: slice, block: Any) -> np.ndarray:
    """Some of a block's `rows`, as a plain array. Dask takes an array's chunks on trust."""
    if block.shape != (len(rows), n_columns):
        raise DataError(
            f"{name}, rows {rows.start} to {rows.stop - 1}: the block has shape {block.shape}, "
            f"but the array's chunks say {(len(rows), n_columns)}"
        )
    return unmasked(block[wanted])


def unmasked(block: Any) -> np.ndarray:
    if np.ma.is_masked(block):
        return np.where(block.mask, np.float32(np.nan), block.data)
    return np.asarray(block)


def in_row_blocks(array: da.Array) -> da.Array:
    """The array with its column chunks joined."""
    if np.isnan(array.shape[1]):
        array = array.copy().compute_chunk_sizes()
    if array.numblocks[1] == 1:
        return array
    # Unlike `rechunk`, this builds no task until one is needed, and never shuffles on a cluster.
    width = {"k": array.shape[1]}
    return da.blockwise(
        np.asanyarray, "ik", array, "ij", new_axes=width, concatenate=True, dtype=array.dtype
    )
