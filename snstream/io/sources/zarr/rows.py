"""The rows of a Zarr array: through its store, or straight from its chunk files."""

import os
import sys
from collections.abc import Container, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import zarr
from zarr.storage import LocalStore

from snstream.errors import DataError, MissingFileError
from snstream.io.sources.arrays.archives import as_column
from snstream.io.sources.base import PIECE_BYTES, SIDE_ROWS, Rows, Source, overlaps
from snstream.io.sources.pieces import empty_pieces, split_block
from snstream.io.sources.zarr.appends import written_rows
from snstream.io.sources.zarr.chunks import Chunks, missing_chunk
from snstream.io.sources.zarr.nodes import codec_names
from snstream.io.storage.places import Place
from snstream.io.storage.raw import RawFile

REQUEST_BYTES = 2 * PIECE_BYTES
"""The size that one request to Zarr aims at. It is never less than a chunk."""

_MAPPED_PIECES = 4
"""A mapping needs no room in the processor's cache, so it can be larger than a copied piece."""


def read_side(
    sides: dict[str, Chunks], ids: Container[str | None], name: str, start: int, stop: int
) -> Iterator[pa.Array]:
    """Yield a range of one of the 1-D arrays beside the vectors."""
    side = sides[name]
    # Zarr omits a chunk of blank text or zeros. Among ids, only a lone 0 makes such a chunk.
    strict = name in ids and side.array.dtype.kind in "iufUT"
    strict = strict and np.diff(side.edges[0][:2]).sum() > 1
    for rows in side.spans(0, start, stop, SIDE_ROWS):
        values = side.read_line(rows, strict)
        for low in range(0, len(values), SIDE_ROWS):
            yield as_column(values[low : low + SIDE_ROWS])


class ZarrSource(Source):
    """Any 2-D array, decoded by Zarr one band of chunks at a time."""

    def __init__(self, chunks: Chunks) -> None:
        self.chunks, self.name = chunks, chunks.name
        self.n_rows, self.n_columns = chunks.shape
        self.dtype = chunks.array.dtype.newbyteorder("=")
        height, width = self._largest_chunk()
        band = int(height * self.row_bytes)
        request = max(REQUEST_BYTES, height * width * self.dtype.itemsize)
        # A request holds its stored bytes, their decoded form and the result; a shard adds one.
        self.read_bytes = 4 * request + PIECE_BYTES
        if band > request:  # The allocator also keeps what Zarr's threads have freed.
            self.read_bytes += band + 8 * REQUEST_BYTES
        self.facts = self._describe()

    @property
    def cuts(self) -> np.ndarray | None:  # type: ignore[override]
        return self.chunks.edges[0]

    def read(self, start: int, stop: int, *, reuse: bool = False) -> Iterator[Rows]:
        step = int(REQUEST_BYTES // self.row_bytes)
        for rows in self.chunks.spans(0, start, stop, step):
            yield from split_block(self._read_band(rows), self.piece_rows)

    def written_rows(self, start: int) -> int:
        return written_rows(self.chunks, start)

    def _describe(self) -> dict[str, Any]:
        array = self.chunks.array
        facts: dict[str, Any] = {
            "format": f"zarr v{array.metadata.zarr_format}",
            "chunks": list(self._largest_chunk()),
            "codecs": codec_names(array),
        }
        if "sharding_indexed" in facts["codecs"]:
            facts["shards"] = [int(np.diff(e).max(initial=0)) for e in self.chunks.stored_edges]
        if advice := self._advice():
            facts["advice"] = advice
        return facts

    def _advice(self) -> str | None:
        height, width = self._largest_chunk()
        if width < self.n_columns:
            band = height * self.row_bytes / 1e6
            return f"its chunks split the columns, so each reader holds {band:,.0f} MB of rows"
        if height < self.n_rows and height * self.row_bytes < PIECE_BYTES / 32:
            return "its chunks are so small that finding them takes longer than reading them"
        if type(self.chunks.array.store) is LocalStore and set(codec_names(self.chunks.array)) - {
            "bytes"
        }:
            return "its chunks are decoded in each pass; plain ones read several times as fast"
        return None

    def _largest_chunk(self) -> tuple[int, int]:
        height, width = (int(np.diff(edges).max(initial=0)) for edges in self.chunks.edges)
        return height, width

    def _read_band(self, rows: slice) -> np.ndarray:
        height = rows.stop - rows.start
        step = REQUEST_BYTES // (height * self.dtype.itemsize)
        groups = list(self.chunks.spans(1, 0, self.n_columns, step))
        if len(groups) == 1:
            return self.chunks.read((rows, groups[0])).astype(self.dtype, copy=False)
        # Asked for the whole band, Zarr would hold many of its chunks beside the result.
        band = np.empty((height, self.n_columns), self.dtype)
        for columns in groups:
            band[:, columns] = self.chunks.read((rows, columns))
        return band


class ChunkFileSource(ZarrSource):
    """An array whose chunks are local files of bare rows, so any range costs only its rows."""

    cuts = None

    def __init__(self, chunks: Chunks) -> None:
        super().__init__(chunks)
        array = chunks.array
        assert isinstance(array.store, LocalStore)
        self.folder = Place.of(os.path.abspath(array.store.root / array.path))
        self.chunk_rows = array.chunks[0]
        self._stride = int(self.row_bytes)
        mapped = min(self.chunk_rows * self._stride, _MAPPED_PIECES * PIECE_BYTES)
        self.read_bytes = max(Source.read_bytes, 2 * mapped)

    @staticmethod
    def suits(array: zarr.Array) -> bool:
        """A wrapped or subclassed store may change what is read, so it is never bypassed."""
        if type(array.store) is not LocalStore or set(codec_names(array)) - {"bytes"}:
            return False
        metadata: Any = array.metadata
        if metadata.zarr_format == 2:
            as_in_memory = metadata.order == "C" and array.dtype.isnative
        else:
            settings = metadata.codecs[0].to_dict().get("configuration", {})
            as_in_memory = settings.get("endian", sys.byteorder) == sys.byteorder
        try:
            return as_in_memory and array.chunks[1] == array.shape[1]
        except NotImplementedError:  # A rectilinear grid.
            return False

    def read(self, start: int, stop: int, *, reuse: bool = False) -> Iterator[Rows]:
        # Kept rows are copied, and so are small chunks, to make larger pieces of them.
        if reuse and 4 * self.chunk_rows >= self.piece_rows:
            return self._mapped(start, stop)
        return self._copied(start, stop, reuse)

    def _mapped(self, start: int, stop: int) -> Iterator[Rows]:
        step = _MAPPED_PIECES * self.piece_rows
        for index, low, high in overlaps(self.chunks.edges[0], start, stop):
            for first in range(low, high, step):
                with self._open(index) as file:
                    raw = file.mapped(first * self._stride, min(step, high - first) * self._stride)
                if raw is None:
                    yield from self._copied(index * self.chunk_rows + first, stop, reuse=True)
                    return
                yield raw.view(self.dtype).reshape(-1, self.n_columns)

    def _copied(self, start: int, stop: int, reuse: bool) -> Iterator[Rows]:
        for row, piece in empty_pieces(
            start, stop, self.piece_rows, self.n_columns, self.dtype, reuse
        ):
            for index, low, high in overlaps(self.chunks.edges[0], row, row + len(piece)):
                shift = index * self.chunk_rows - row
                with self._open(index) as file:
                    file.fill(piece[shift + low : shift + high], low * self._stride)
            yield piece

    def _open(self, index: int) -> RawFile:
        low = index * self.chunk_rows
        high = min(low + self.chunk_rows, self.n_rows)
        place = self._chunk(index)
        try:
            size = os.path.getsize(place.path)
        except FileNotFoundError:
            raise missing_chunk(self.name, low, high) from None
        if size != self.chunk_rows * self._stride:
            raise DataError(
                f"{self.name}, rows {low} to {high - 1}: the chunk is damaged, with {size:,} "
                f"bytes in place of {self.chunk_rows * self._stride:,}"
            )
        return RawFile(place)

    def expect(self, start: int, stop: int) -> None:
        for index, low, high in overlaps(self.chunks.edges[0], start, stop):
            with suppress(MissingFileError), RawFile(self._chunk(index)) as file:
                file.expect(low * self._stride, (high - low) * self._stride)

    def _chunk(self, index: int) -> Place:
        return self.folder.extended("/" + self.chunks.array.metadata.encode_chunk_key((index, 0)))
