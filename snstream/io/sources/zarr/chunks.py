"""A Zarr array's chunks: their grid and codecs, and reading that tells absent ones from data."""

import asyncio
import dataclasses
import itertools
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import zarr
from zarr.core.sync import sync
from zarr.storage import LocalStore

from snstream.errors import DataError
from snstream.io.sources.zarr.nodes import codec_names
from snstream.io.storage import files
from snstream.io.storage.places import Place
from snstream.io.storage.raw import stamp_in
from snstream.io.storage.retry import retrying

Region = tuple[slice, ...]


def missing_chunk(name: str, low: int, high: int) -> DataError:
    return DataError(
        f"{name}, rows {low} to {high - 1}: a chunk is missing from the store. It was lost or "
        "never written, or held only the fill value, which Zarr omits without write_empty_chunks"
    )


class Chunks:
    """Reads regions of one array. A missing chunk is an error, never fill values."""

    row_axis = 0

    def __init__(self, array: zarr.Array, name: str) -> None:
        self.array, self.name, self.shape = array, name, array.shape
        # Version 2 allows a null fill value, which reads as zeros.
        unset = array.fill_value is None
        self.fill: Any = np.zeros((), array.dtype)[()] if unset else array.fill_value

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.array, self.name)

    @cached_property
    def edges(self) -> list[np.ndarray]:
        """For each axis, the offsets between which values are decoded together."""
        return self._edges(stored=False)

    @cached_property
    def stored_edges(self) -> list[np.ndarray]:
        """For each axis, the offsets between the stored objects: shards, or else chunks."""
        return self._edges(stored=True)

    def spans(self, axis: int, start: int, stop: int, step: int) -> Iterator[slice]:
        """Cut a range at chunk edges, into spans of at most `step` or else a single chunk."""
        edges = self.edges[axis]
        while start < stop:
            nearest, farthest = np.searchsorted(edges, [start, start + step], side="right")
            end = int(min(edges[max(nearest, farthest - 1)], stop))
            yield slice(int(start), end)
            start = end

    def stamps(self, folder: Place, n_rows: int) -> tuple[list[Any], int]:
        """Those of the stored objects that lie wholly within the first `n_rows`; and their rows."""
        edges = self.stored_edges[0]
        with suppress(NotImplementedError):  # The last of a regular grid may have room for more.
            height = (self.array.shards or self.array.chunks)[self.row_axis]
            edges = edges[edges % max(height, 1) == 0]
        count = int(edges.searchsorted(n_rows, "right")) - 1
        stamps = [
            (name, stamp_in(info), str(info.get("created")))
            for name, info in sorted(files.listing(folder).items())
            if len(place := re.findall(r"\d+", name)) == len(self.shape)
            if int(place[self.row_axis]) < count
        ]
        return stamps, int(edges[count]) if all(stamp for _, stamp, _ in stamps) and stamps else 0

    def is_fill(self, values: np.ndarray) -> np.ndarray:
        return np.isnan(values) if self.fill != self.fill else values == self.fill

    def read_filled(self, region: Region) -> np.ndarray:
        """Read as Zarr does, with fill values for what is missing."""
        if self._accelerated is not None:
            try:
                return np.asarray(self._accelerated[region])
            except Exception:  # Zarr's own pipeline either copes or names the fault.
                self._accelerated = None
        return self._fetch(self.array, region)

    def read(self, region: Region) -> np.ndarray:
        values = self.read_filled(region)
        cuts = [
            np.unique(np.clip(_around(edges, part), part.start, part.stop)) - part.start
            for edges, part in zip(self.edges, region, strict=True)
        ]
        corners = values[np.ix_(*(cut[:-1] for cut in cuts))]
        for position in np.argwhere(self.is_fill(corners)):
            inner = tuple(slice(*cut[i : i + 2]) for cut, i in zip(cuts, position, strict=True))
            if self.is_fill(values[inner]).all():
                values[inner] = self._read_again(region, inner)
        return values

    def read_line(self, rows: slice, strict: bool) -> np.ndarray:
        """Of a 1-D array, whose chunks often have far more rows than those of the vectors."""
        edges = _around(self.edges[0], rows).tolist()
        if len(edges) > 2 or edges == [rows.start, rows.stop]:
            return self.read((rows,)) if strict else self.read_filled((rows,))
        return _whole_chunk(self, *edges, strict)[rows.start - edges[0] : rows.stop - edges[0]]

    def first_absent_row(self, start: int) -> int | None:
        """The first row, from `start` on, whose chunk or shard is not in the store."""
        rows, *others = self.stored_edges
        across = list(itertools.product(*(range(len(edges) - 1) for edges in others)))
        first = int(np.searchsorted(rows, start, side="right")) - 1
        places = ((band, *rest) for band in range(first, len(rows) - 1) for rest in across)
        while batch := list(itertools.islice(places, 64)):
            found = retrying(lambda: sync(self._exist(batch)), self.name)
            if not all(found):
                return max(start, int(rows[batch[found.index(False)][0]]))
        return None

    async def _exist(self, places: list[tuple[int, ...]]) -> list[bool]:
        keys = map(self.array.metadata.encode_chunk_key, places)
        return await asyncio.gather(*((self.array.store_path / key).exists() for key in keys))

    def _read_again(self, region: Region, inner: Region) -> np.ndarray:
        """Reread under another fill value: stored values stay, and missing ones change.

        This serves every format alike, the inner chunks of shards too.
        """
        suspect = tuple(
            slice(int(outer.start + part.start), int(outer.start + part.stop))
            for outer, part in zip(region, inner, strict=True)
        )
        values = self._fetch(self._refilled, suspect)
        if (values == self._refilled.fill_value).all():
            band = _around(self.edges[0], suspect[0])
            raise missing_chunk(self.name, band[0], band[-1])
        return values

    def _fetch(self, array: zarr.Array, region: Region) -> np.ndarray:
        what = f"{self.name}, rows {region[0].start} to {region[0].stop - 1}"
        return retrying(lambda: self._select(array, region), what)

    def _select(self, array: zarr.Array, region: Region) -> np.ndarray:
        return np.asarray(array[region])

    def _edges(self, stored: bool) -> list[np.ndarray]:
        array: Any = self.array
        try:
            steps = (stored and array.shards) or array.chunks
        except NotImplementedError:  # A rectilinear grid, from Zarr 3.2 on.
            sizes = array.write_chunk_sizes if stored else array.read_chunk_sizes
            return [np.cumsum([0, *axis]) for axis in sizes]
        axes = zip(array.shape, steps, strict=True)
        return [np.append(np.arange(0, size, max(step, 1)), size) for size, step in axes]

    @cached_property
    def _refilled(self) -> zarr.Array:
        other: Any = int(self.fill != 1)
        if self.array.dtype.kind in "UTO":
            other = "?" if self.fill != "?" else "!"
        elif self.array.dtype.kind == "b":
            other = bool(other)
        return self._reopened(fill_value=other)

    @cached_property
    def _accelerated(self) -> zarr.Array | None:
        """A copy of the array that decodes through `zarrs`, up to twice as fast, if installed."""
        if type(self.array.store) is not LocalStore or self.array.ndim != 2:
            return None
        try:
            from zarrs import ZarrsCodecPipeline

            if not set(codec_names(self.array)) <= _ZARRS_CODECS or self.array.fill_value is None:
                return None
            copy = self._reopened()
            pipeline = ZarrsCodecPipeline.from_array_metadata_and_store(copy.metadata, copy.store)
            # Zarr offers only a process-wide setting for this, which belongs to the caller.
            object.__setattr__(copy.async_array, "codec_pipeline", pipeline)
        except Exception:  # Absent, or built for another release of Zarr.
            return None
        return copy

    def _reopened(self, **changes: Any) -> zarr.Array:
        metadata = dataclasses.replace(self.array.metadata, **changes)
        return zarr.Array(zarr.AsyncArray(metadata, self.array.store_path))


class TransposedChunks(Chunks):
    """A matrix that holds a vector in each column, with its axes swapped."""

    row_axis = 1
    _accelerated = None  # type: ignore[assignment]

    def __init__(self, array: zarr.Array, name: str) -> None:
        super().__init__(array, name)
        self.shape = array.shape[::-1]

    async def _exist(self, places: list[tuple[int, ...]]) -> list[bool]:
        return await super()._exist([place[::-1] for place in places])

    def _select(self, array: zarr.Array, region: Region) -> np.ndarray:
        return super()._select(array, region[::-1]).T

    def _edges(self, stored: bool) -> list[np.ndarray]:
        return super()._edges(stored)[::-1]


_ZARRS_CODECS = {"bytes", "sharding_indexed", "crc32c", "zstd", "blosc", "gzip"}


@lru_cache(maxsize=4)  # a pass reads up to two columns, and its threads may be in two chunks
def _whole_chunk(line: Chunks, start: int, stop: int, strict: bool) -> np.ndarray:
    return line.read_line(slice(start, stop), strict)


def _around(edges: np.ndarray, part: slice) -> np.ndarray:
    """The edges of the chunks that a slice touches."""
    first = int(np.searchsorted(edges, part.start, side="right")) - 1
    return edges[first : int(np.searchsorted(edges, part.stop)) + 1]
