"""The files of a Zarr array. Its shape is written last, so that no reader meets unwritten rows."""

import dataclasses
import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Self

import numpy as np
import zarr
from zarr.codecs import ZstdCodec
from zarr.storage import MemoryStore, StorePath

from snstream.errors import DataError
from snstream.io.sources.zarr.nodes import open_array
from snstream.io.storage import files
from snstream.io.storage.marks import METADATA
from snstream.io.storage.places import Place
from snstream.io.storage.retry import retrying
from snstream.io.storage.staging import Put, Stage


def put_in_place(group: Place, stage: Stage) -> Put:
    """For arrays that grow where they lie. Each file still appears in one step."""

    def put(name: str, buffers: Sequence[Any]) -> None:
        files.put(group.extended(f"/{name}"), buffers, stage.folder)

    return put


class GrowingArray:
    """Zarr encodes its files in memory, and a `Put` stores them below `path`."""

    def __init__(self, path: str, stored: zarr.Array) -> None:
        self.path, self.stored = path, stored
        self.shape, self.dtype = stored.shape, stored.dtype
        self.chunk_rows = (stored.shards or stored.chunks)[0]

    @classmethod
    def new(
        cls, path: str, dtype: Any, chunks: tuple[int, ...], fill: Any = None, n_rows: int = 0
    ) -> Self:
        """It starts with `n_rows` of `fill`. Numbers are stored bare, and text is compressed."""
        empty = zarr.create_array(
            {},
            shape=(n_rows, *chunks[1:]),
            dtype=dtype,
            chunks=chunks,
            fill_value=fill,
            compressors=ZstdCodec() if np.dtype(dtype).kind == "T" else None,
            zarr_format=3,
        )
        return cls(path, empty)

    @classmethod
    def existing(cls, group: Place, path: str) -> Self:
        return cls(path, open_array(group.extended(f"/{path}")))

    def put_rows(self, put: Put, start: int, stop: int, pieces: Iterable[np.ndarray]) -> None:
        for index, values in self.chunks(start, stop, pieces):
            self.put_chunk(put, index, values)

    def chunks(
        self, start: int, stop: int, pieces: Iterable[np.ndarray]
    ) -> Iterator[tuple[int, np.ndarray]]:
        """The number and the rows of each chunk from `start` to `stop`, in a reused buffer."""
        step = self.chunk_rows
        low = start - start % step
        buffer = np.empty((min(step, stop - low), *self.shape[1:]), self.dtype)
        if low < start:
            buffer[: start - low] = retrying(lambda: self.stored[low:start], self.stored.store_path)
        row = start
        for piece in pieces:
            if row + len(piece) > stop:
                raise DataError("the input grew while it was read")
            while len(piece):
                high = min(stop, low + step)
                taken, piece = piece[: high - row], piece[high - row :]
                buffer[row - low : row - low + len(taken)] = taken
                row += len(taken)
                if row == high:
                    yield low // step, buffer[: high - low]
                    low = high
        if row < stop:
            raise DataError(f"the input ended {stop - row:,} rows early")

    def put_chunk(self, put: Put, index: int, values: np.ndarray) -> None:
        low = index * self.chunk_rows
        encoded: dict[str, Any] = {}
        sized = self._with_rows(low + len(values))
        array = zarr.AsyncArray(
            sized, StorePath(MemoryStore(encoded)), {"write_empty_chunks": True}
        )
        zarr.Array(array)[low:] = values
        for key, content in encoded.items():
            put(f"{self.path}/{key}", [content.as_numpy_array()])

    def put_shape(self, put: Put, n_rows: int) -> None:
        document = json.dumps(self._with_rows(n_rows).to_dict(), indent=2)
        put(f"{self.path}/{METADATA}", [document.encode()])

    def drop_chunks_from(self, n_rows: int, group: Place) -> None:
        """Remove those that lay within the array as it was opened, and beyond these rows."""
        first, last = (-(-rows // self.chunk_rows) for rows in (n_rows, self.shape[0]))
        for index in range(first, last):
            files.remove(group.extended(f"/{self.path}/c/{index}"))

    def _with_rows(self, n_rows: int) -> Any:
        return dataclasses.replace(self.stored.metadata, shape=(int(n_rows), *self.shape[1:]))
