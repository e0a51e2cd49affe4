"""Writing a Zarr array chunks first and shape last, so that no reader meets unwritten rows."""

import dataclasses
import json
from collections.abc import Iterable
from functools import partial
from typing import Any, Self

import numpy as np
import zarr
from zarr.codecs import ZstdCodec

from snstream.errors import DataError
from snstream.io.sources.zarr.nodes import open_array, store_at
from snstream.io.storage.folders import METADATA, make_folder, put, remove
from snstream.io.storage.places import Place
from snstream.io.storage.retry import retrying


class GrowingArray:
    """An array whose stored shape changes only in `commit`."""

    def __init__(self, place: Place, template: zarr.Array) -> None:
        self.place, self.metadata = place, template.metadata
        self.shape, self.dtype, self.chunk_rows = template.shape, template.dtype, template.chunks[0]

    @classmethod
    def new(cls, place: Place, dtype: Any, chunks: tuple[int, ...], fill: Any = None) -> Self:
        """Numbers are stored bare and little-endian, and text is compressed."""
        template = zarr.create_array(
            {},
            shape=(0, *chunks[1:]),
            dtype=dtype,
            chunks=chunks,
            fill_value=fill,
            compressors=ZstdCodec() if np.dtype(dtype).kind == "T" else None,
            zarr_format=3,
        )
        return cls(place, template)

    @classmethod
    def existing(cls, place: Place) -> Self:
        return cls(place, open_array(place))

    def write(self, start: int, stop: int, pieces: Iterable[np.ndarray]) -> None:
        """Store rows `start` to `stop`, each chunk in one step. The pieces may be reused."""
        sized = zarr.AsyncArray(
            self._with_rows(stop),
            store_at(self.place, read_only=False),
            {"write_empty_chunks": True},
        )
        array, step = zarr.Array(sized), self.chunk_rows
        buffer = np.empty((min(step, stop - start), *self.shape[1:]), self.dtype)
        low = row = start
        for piece in pieces:
            if row + len(piece) > stop:
                raise DataError(f"the input for {self.place} grew while it was read")
            while len(piece):
                high = min(stop, low - low % step + step)
                taken, piece = piece[: high - row], piece[high - row :]
                buffer[row - low : row - low + len(taken)] = taken
                row += len(taken)
                if row == high:
                    store = partial(
                        array.set_basic_selection, slice(low, high), buffer[: high - low]
                    )
                    retrying(store, self.place, "write")
                    low = high
        if row < stop:
            raise DataError(f"the input for {self.place} ended {stop - row:,} rows early")

    def commit(self, n_rows: int) -> None:
        """Store the shape, and drop the chunks that lie beyond it."""
        make_folder(self.place)
        document = json.dumps(self._with_rows(n_rows).to_dict(), indent=2)
        put(self.place.extended(METADATA), document.encode())
        first, last = (-(-rows // self.chunk_rows) for rows in (n_rows, self.shape[0]))
        for index in range(first, last):
            remove(self.place.extended(f"/c/{index}"))
        self.shape = (n_rows, *self.shape[1:])

    def _with_rows(self, n_rows: int) -> Any:
        return dataclasses.replace(self.metadata, shape=(int(n_rows), *self.shape[1:]))
