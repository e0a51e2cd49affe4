"""Dask arrays, lazy or persisted on a cluster."""

import sys
import threading
from collections.abc import Iterator
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.optimization import cull

from snstream.errors import DataError
from snstream.io.sources.base import PIECE_BYTES, Rows, Source, check_matrix, overlaps
from snstream.io.sources.pieces import split_block


class DaskSource(Source):
    """A 2-D Dask array, read one block of rows at a time."""

    array: da.Array
    """Its chunks have known lengths, perhaps zero, and span all columns."""
    persisted: bool
    """Its blocks are futures on a cluster, or are computed from such futures."""

    def __init__(self, array: da.Array, name: str = "X") -> None:
        check_matrix(name, array.shape, array.dtype)
        meta = da.utils.meta_from_array(array)
        if not isinstance(meta, np.ndarray):
            raise DataError(f"{name} has blocks of {type(meta).__name__}; they must be NumPy's")
        self._client = _client_holding(array)
        if np.isnan(array.shape[0]):
            array = array.copy().compute_chunk_sizes()
        self.array = in_row_blocks(array)
        self.persisted = bool(self._client)
        self.n_rows, self.n_columns = map(int, self.array.shape)
        self.name, self.dtype = name, array.dtype
        self._offsets = np.cumsum([0, *self.array.chunks[0]])
        self.cuts = np.unique(self._offsets)
        # A block and the inputs that it is made from.
        self.read_bytes = 2 * int(max(self.array.chunks[0]) * self.row_bytes) + PIECE_BYTES
        self.facts = {
            "format": "dask",
            "blocks": len(self._offsets) - 1,
            "persisted": self.persisted,
        }
        self._tasks: dict[Any, Any] | None = None
        self._lock = threading.Lock()

    def read(self, start: int, stop: int, *, reuse: bool = False) -> Iterator[Rows]:
        for index, low, high in overlaps(self._offsets, start, stop):
            yield from split_block(self.block(index)[low:high], self.piece_rows)

    def block(self, index: int) -> np.ndarray:
        key = (self.array.name, index, 0)
        tasks, _ = cull(self._all_tasks(), [key])
        low, high = self._offsets[index : index + 2].tolist()
        block = (self._client or dask).get(tasks, key)
        return checked_block(block, self.name, range(low, high), self.n_columns)

    def _all_tasks(self) -> dict[Any, Any]:
        """The graph as a dict, from which culling costs only what one block depends on."""
        with self._lock:
            if self._tasks is None:
                self._tasks = dict(self.array.__dask_graph__())
            return self._tasks


def checked_block(block: Any, name: str, rows: range, n_columns: int) -> np.ndarray:
    """A computed block as a plain array. Dask takes the chunks that it is told on trust."""
    if block.shape != (len(rows), n_columns):
        raise DataError(
            f"{name}, rows {rows.start} to {rows.stop - 1}: the block has shape {block.shape}, "
            f"but the array's chunks say {(len(rows), n_columns)}"
        )
    return unmasked(block)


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


def _client_holding(array: da.Array) -> Any:
    """The client of the futures that the array rests on, or None."""
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return None
    for layer in array.dask.layers.values():
        if layer.is_materialized():
            for future in distributed.futures_of(next(iter(layer.values()), None)):
                return future.client
    return None
