"""Parquet files, decoded a batch at a time."""

import copy
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any, Self

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from snstream.errors import DataError, listed
from snstream.io.sources.base import PIECE_BYTES, SIDE_ROWS, overlaps
from snstream.io.sources.stored import advise_converting, damage_named, identify
from snstream.io.sources.tables.base import Batches, TableSource, numbered
from snstream.io.sources.tables.nested import texts_within
from snstream.io.storage.places import Place
from snstream.io.storage.raw import open_binary

_COLUMN_BYTES = 4 << 20
"""A column being decoded holds a page as stored, the same page inflated, and its dictionary."""
_BATCH_BYTES = 4 * PIECE_BYTES
"""Well above a piece of vectors, so that only long texts and the like are cut finer."""
_LARGE_GROUP_BYTES = 512 << 20
"""From where the size of row groups is blamed for slow reading."""
_FEW = 32
"""So many rows are read at once, however long their texts may be."""
_BY_SPARK = b"org.apache.spark.version"

Reader = Callable[..., pq.ParquetFile]
"""Makes a decoder of an open file."""


class RowGroupSource(TableSource):
    """What reads Parquet's row groups: of one file, or of the files of a table."""

    _int96_unit = "us"
    """Arrow's default, nanoseconds, would wrap the times outside of 1677 to 2262."""

    def find_vectors(self, schema: pa.Schema, column: str | None, id_column: str | None) -> None:
        super().find_vectors(schema, column, id_column)
        pages = min(len(self.vector_leaves) * _COLUMN_BYTES, 4 * self._group_bytes)
        self.read_bytes = pages + self._buffer_bytes + 6 * PIECE_BYTES

    @property
    def piece_rows(self) -> int:
        # Decoding lists takes several times a batch's size, and small batches are no slower.
        return max(1, super().piece_rows // (4 if self.has_lists else 1))

    @property
    def _buffer_bytes(self) -> int:
        """A request costs far more than a read from a disk, so it fetches more."""
        return 16 << 20 if self.remote else 64 << 10

    @contextmanager
    def _open(
        self, place: Place, size: int, n_columns: int = 1, footer: pq.FileMetaData | None = None
    ) -> Iterator[Reader]:
        with (
            damage_named(place, "Parquet", pa.ArrowException),
            pa.OSFile(place.path) if place.local else open_binary(place, size) as raw,
        ):
            # Left to its defaults, Arrow loads whole column chunks, however large.
            yield partial(
                pq.ParquetFile,
                raw,
                metadata=footer or pq.read_metadata(raw),
                buffer_size=max(self._buffer_bytes // n_columns, 4096),
                pre_buffer=False,
                coerce_int96_timestamp_unit=self._int96_unit,
            )


def group_sizes(footer: pq.FileMetaData) -> list[int]:
    return [footer.row_group(group).num_rows for group in range(footer.num_row_groups)]


def group_batches(
    reader: Reader, file: pq.ParquetFile, number: int, names: Sequence[str], most: int
) -> Iterator[pa.RecordBatch]:
    """A row group in batches of up to `most` rows, and of bounded size however long its texts."""
    group, wanted = file.metadata.row_group(number), set(names)
    row_bytes = 1.0
    for chunk in map(group.column, range(group.num_columns)):
        path = chunk.path_in_schema
        if path in wanted or path.partition(".")[0] in wanted:
            row_bytes += chunk.total_uncompressed_size / group.num_rows
            # A text that is stored once, in a dictionary, may stand in every row.
            if chunk.physical_type == "BYTE_ARRAY" and chunk.has_dictionary_page and most > _FEW:
                coded = reader(read_dictionary=[path]).iter_batches(1, [number], [path], False)
                texts = texts_within(next(coded)[0])
                row_bytes += max(
                    (pc.max(pc.binary_length(x)).as_py() or 0 for x in texts), default=0
                )
    size = max(min(int(_BATCH_BYTES / row_bytes), most), 1)
    return file.iter_batches(size, [number], list(names), use_threads=False)


class ParquetSource(RowGroupSource):
    def __init__(self, place: Place, column: str | None, id_column: str | None) -> None:
        self.place = place
        self._size = identify(self, place)
        with self._open(place, self._size) as reader:
            schema, self._footer = (file := reader()).schema_arrow, file.metadata
        self.set_groups(group_sizes(self._footer))
        self.facts = {"format": "Parquet", "row_groups": self._footer.num_row_groups}
        self.find_vectors(schema, column, id_column)
        cause = "decoding Parquet costs about as much as a pass of the fit"
        if self._group_bytes > _LARGE_GROUP_BYTES:
            cause = "only one thread at a time can decode a row group, and these are large"
        advise_converting(self, cause)

    def batches(self, names: Sequence[str], start: int, size: int) -> Batches:
        with self._open(self.place, self._size, len(names), self._footer) as reader:
            self._footer = (file := reader()).metadata
            # One reader over many groups keeps the buffers of those that it has finished.
            for group, _, _ in overlaps(self._starts, start, self.n_rows):
                decoded = group_batches(reader, file, group, names, size)
                selected = (batch.select(names) for batch in decoded)
                yield from numbered(selected, int(self._starts[group]))

    def read_table(self, start: int, stop: int, size: int) -> Iterator[pa.Table]:
        source = self._in_nanoseconds if self._needs_nanoseconds else self
        return TableSource.read_table(source, start, stop, size)

    @cached_property
    def _needs_nanoseconds(self) -> bool:
        """Whether an INT96 time has digits beyond microseconds. Spark writes none."""
        with self._open(self.place, self._size, footer=self._footer) as reader:
            file = reader()
            paths = [f"{each.path}." for each in file.schema if each.physical_type == "INT96"]
            if not paths or _BY_SPARK in (file.metadata.metadata or {}):
                return False
        names = [n for n in self.schema.names if any(p.startswith(f"{n}.") for p in paths)]
        sides = self, self._in_nanoseconds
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

    @cached_property
    def _in_nanoseconds(self) -> Self:
        twin = copy.copy(self)
        twin._int96_unit, twin._token = "ns", uuid.uuid4()
        return twin

    def __getstate__(self) -> dict[str, Any]:
        # A footer can run to megabytes, and a worker reads it again in a moment.
        return {**self.__dict__, "_footer": None}
