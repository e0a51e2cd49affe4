"""Parquet files, decoded a batch at a time."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, Self

import pyarrow as pa
import pyarrow.parquet as pq

from snstream.errors import DataError
from snstream.io.sources.base import PIECE_BYTES, SIDE_ROWS, overlaps
from snstream.io.sources.stored import (
    CONVERT,
    WORTH_CONVERTING,
    damage_named,
    identify,
    listed,
    open_binary,
)
from snstream.io.sources.tables.base import Batches, TableSource, numbered
from snstream.io.storage.places import Place

_COLUMN_BYTES = 4 << 20
"""A column being decoded holds a page as stored, the same page inflated, and its dictionary."""
_BATCH_BYTES = 4 * PIECE_BYTES
"""Well above a piece of vectors, so that only long texts and the like are cut finer."""
_LARGE_GROUP_BYTES = 512 << 20
"""From where the size of row groups is blamed for slow reading. A safe guess."""
_BY_SPARK = b"org.apache.spark.version"


class RowGroupSource(TableSource):
    """What reads Parquet's row groups: of one file, or of the files of a table."""

    _int96_unit = "us"
    """Arrow's default, nanoseconds, would wrap the times outside of 1677 to 2262."""

    def find_vectors(self, schema: pa.Schema, column: str | None, id_column: str | None) -> None:
        super().find_vectors(schema, column, id_column)
        pages = min(len(self.layout.vector_columns) * _COLUMN_BYTES, 4 * self._group_bytes)
        self.read_bytes = pages + self._buffer_bytes + 6 * PIECE_BYTES

    @property
    def piece_rows(self) -> int:
        # Decoding lists takes several times a batch's size, and small batches are no slower.
        return max(1, super().piece_rows // (4 if self.layout.lists else 1))

    @property
    def _buffer_bytes(self) -> int:
        """Safe guesses: a request costs far more than a read from a disk, so it fetches more."""
        return 16 << 20 if self.remote else 64 << 10

    @contextmanager
    def _open(
        self, place: Place, size: int, n_columns: int = 1, footer: pq.FileMetaData | None = None
    ) -> Iterator[pq.ParquetFile]:
        # Left to its defaults, Arrow loads whole column chunks, however large.
        buffer_size = max(self._buffer_bytes // n_columns, 4096)
        with (
            damage_named(place, "Parquet", pa.ArrowException),
            pa.OSFile(place.path) if place.local else open_binary(place, size) as raw,
        ):
            yield pq.ParquetFile(
                raw,
                metadata=footer,
                buffer_size=buffer_size,
                pre_buffer=False,
                coerce_int96_timestamp_unit=self._int96_unit,
            )


def group_sizes(footer: pq.FileMetaData) -> list[int]:
    return [footer.row_group(group).num_rows for group in range(footer.num_row_groups)]


def fitting_rows(group: pq.RowGroupMetaData, names: Sequence[str], most: int) -> int:
    """How many rows of these columns make a batch of bounded size, however long their texts."""
    if group.total_byte_size * most <= _BATCH_BYTES * group.num_rows:
        return most
    wanted = tuple(f"{name}." for name in names)
    chunks = map(group.column, range(group.num_columns))
    own = (chunk for chunk in chunks if f"{chunk.path_in_schema}.".startswith(wanted))
    n_bytes = sum(chunk.total_uncompressed_size for chunk in own)
    return max(min(_BATCH_BYTES * group.num_rows // max(n_bytes, 1), most), 1)


class ParquetSource(RowGroupSource):
    def __init__(self, place: Place, column: str | None, id_column: str | None) -> None:
        self.place = place
        self._size = identify(self, place)
        with self._open(place, self._size) as file:
            schema, self._footer = file.schema_arrow, file.metadata
        self.set_groups(group_sizes(self._footer))
        self.find_vectors(schema, column, id_column)

    def batches(self, names: Sequence[str], start: int, stop: int, size: int) -> Batches:
        with self._open(self.place, self._size, len(names), self._footer) as file:
            self._footer = file.metadata
            # One reader over many groups keeps the buffers of those that it has finished.
            for group, _, _ in overlaps(self._starts, start, stop):
                fitting = fitting_rows(file.metadata.row_group(group), names, size)
                decoded = file.iter_batches(fitting, [group], list(names), use_threads=False)
                selected = (batch.select(names) for batch in decoded)
                yield from numbered(selected, int(self._starts[group]))

    def read_table(self, start: int, stop: int, size: int) -> Iterator[pa.Table]:
        if self._needs_nanoseconds:
            return TableSource.read_table(self._in_nanoseconds(), start, stop, size)
        return super().read_table(start, stop, size)

    @cached_property
    def _needs_nanoseconds(self) -> bool:
        """Whether an INT96 time has digits beyond microseconds. Spark writes none."""
        with self._open(self.place, self._size, footer=self._footer) as file:
            paths = [f"{each.path}." for each in file.schema if each.physical_type == "INT96"]
            if not paths or _BY_SPARK in (file.metadata.metadata or {}):
                return False
        names = [n for n in self._stored_names if any(p.startswith(f"{n}.") for p in paths)]
        sides = self, self._in_nanoseconds()
        coarse, fine = (side.pieces(names, 0, self.n_rows, SIDE_ROWS) for side in sides)
        has_digits = wraps = False
        for (_, micro), (_, nano) in zip(coarse, fine, strict=True):
            has_digits |= not micro.cast(nano.schema, safe=False).equals(nano)
            try:
                micro.cast(nano.schema)
            except pa.ArrowInvalid:
                wraps = True
        if has_digits and wraps:
            raise DataError(
                f"{self.name} cannot be copied: its INT96 times in {listed(names)} have both "
                "nanoseconds and years outside of 1677 to 2262, and no other type holds both"
            )
        return has_digits

    def _in_nanoseconds(self) -> Self:
        twin = copy.copy(self)
        twin._int96_unit = "ns"
        return twin

    def describe(self) -> dict[str, Any]:
        facts = {"format": "Parquet", **super().describe(), "row_groups": len(self._starts) - 1}
        cause = "decoding Parquet costs about as much as a pass of the fit"
        if self._group_bytes > _LARGE_GROUP_BYTES:
            cause = "only one thread at a time can decode a row group, and these are large"
        if self.n_rows * self.row_bytes > WORTH_CONVERTING:
            facts["advice"] = f"{cause}. If the set exceeds memory, {CONVERT}"
        return facts

    def __getstate__(self) -> dict[str, Any]:
        # A footer can run to megabytes, and a worker reads it again in a moment.
        return {**self.__dict__, "_footer": None}
