"""Parquet files, decoded a batch at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from snstream.io.sources.base import PIECE_BYTES
from snstream.io.sources.stored import CONVERT, damage_named, identify, open_binary
from snstream.io.sources.tables.base import Batches, TableSource, groups_within, numbered
from snstream.io.storage.places import Place

# A column being decoded holds a page as stored, the same page inflated, and its dictionary.
_COLUMN_BYTES = 4 << 20
_LARGE_GROUP_BYTES = 512 << 20


class ParquetSource(TableSource):
    def __init__(self, place: Place, column: str | None, id_column: str | None) -> None:
        self.place, self._size = place, identify(self, place)
        self._footer: pq.FileMetaData | None = None
        with self._open(1) as file:
            schema, footer = file.schema_arrow, file.metadata
        sizes = [footer.row_group(group).num_rows for group in range(footer.num_row_groups)]
        self._starts = np.cumsum([0, *sizes])
        self.n_rows, self.cuts = int(self._starts[-1]), np.unique(self._starts)
        self.find_vectors(schema, column, id_column)
        self._group_bytes = int(max(sizes, default=0) * self.row_bytes)
        pages = min(len(self.layout.vector_columns) * _COLUMN_BYTES, 4 * self._group_bytes)
        self.read_bytes = pages + self._buffer_bytes + 6 * PIECE_BYTES

    @property
    def piece_rows(self) -> int:
        # Decoding lists takes several times a batch's size, and small batches are no slower.
        return max(1, super().piece_rows // (4 if self.layout.lists else 1))

    def batches(self, names: Sequence[str], start: int, stop: int, size: int) -> Batches:
        with self._open(len(names)) as file:
            # One reader over many groups keeps the buffers of those that it has finished.
            for group in groups_within(self._starts, start, stop):
                decoded = file.iter_batches(size, [group], list(names), use_threads=False)
                selected = (batch.select(names) for batch in decoded)
                yield from numbered(selected, int(self._starts[group]))

    def describe(self) -> dict[str, Any]:
        facts = {"format": "Parquet", **super().describe(), "row_groups": len(self._starts) - 1}
        cause = "decoding Parquet costs about as much as a pass of the fit"
        if self._group_bytes > _LARGE_GROUP_BYTES:
            cause = "only one thread at a time can decode a row group, and these are large"
        if self.n_rows * self.row_bytes > 16 * PIECE_BYTES:
            facts["advice"] = f"{cause}. If the set exceeds memory, {CONVERT}"
        return facts

    @property
    def _buffer_bytes(self) -> int:
        return 16 << 20 if self.remote else 64 << 10

    @contextmanager
    def _open(self, n_columns: int) -> Iterator[pq.ParquetFile]:
        place = self.place
        # Left to its defaults, Arrow loads whole column chunks, however large.
        buffer_size = max(self._buffer_bytes // n_columns, 4096)
        with (
            damage_named(place, "Parquet", pa.ArrowException),
            pa.OSFile(place.path) if place.local else open_binary(place, self._size) as raw,
        ):
            file = pq.ParquetFile(
                raw, metadata=self._footer, buffer_size=buffer_size, pre_buffer=False
            )
            self._footer = file.metadata
            yield file

    def __getstate__(self) -> dict[str, Any]:
        # A footer can run to megabytes, and a worker reads it again in a moment.
        return {**self.__dict__, "_footer": None}
