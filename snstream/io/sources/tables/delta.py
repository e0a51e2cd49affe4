"""Delta tables. `deltalake` tells which rows are live, and they are read from the Parquet files.

Its own scan gives rows in no fixed order, and cannot start at a given one.
"""

from __future__ import annotations

import posixpath
import tempfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from snstream.errors import DataError
from snstream.io.sources.base import PIECE_BYTES
from snstream.io.sources.listing import natural_key
from snstream.io.sources.stored import (
    NoRowsError,
    abridged,
    damage_named,
    identify_table,
    listed,
    open_binary,
    require,
)
from snstream.io.sources.tables.base import Batches, TableSource, groups_within, numbered
from snstream.io.storage.places import Place
from snstream.io.storage.retry import retrying

_FEATURES = {
    *("columnMapping", "deletionVectors", "timestampNtz", "typeWidening", "v2Checkpoint"),
    *("vacuumProtocolCheck", "variantType"),
}
_PHYSICAL_NAME = b"delta.columnMapping.physicalName"


class DataFile(NamedTuple):
    path: str
    size: int
    partition: dict[str, Any]
    deleted: np.ndarray
    """The rising numbers of the rows that a deletion vector removes."""


class RowGroup(NamedTuple):
    file: DataFile
    number: int
    first: int
    """Its first row in the file, deleted ones included."""
    n_live: int


class DeltaSource(TableSource):
    """One version of a table, with its files in the order in which they were written."""

    def __init__(
        self, place: Place, column: str | None, id_column: str | None, only: Collection[str] = ()
    ) -> None:
        self.place, self.name = place, place.name
        with _log_of(place) as table:
            self._version, self._schema = table.version(), pa.schema(table.schema().to_arrow())
            self._mapped = _maps_columns(table, place)
            live, stamp = _live_files(table, place), f"{table.metadata().id}:{self._version}"
        files = [file for file in live if not only or file.path in only]
        self._stale = sorted(set(only) - {file.path for file in files}, key=natural_key)
        identify_table(self, place, stamp, only if len(files) < len(live) else ())
        self._groups = [group for file in files for group in self._groups_of(file) if group.n_live]
        self._starts = self.cuts = np.cumsum([0, *(group.n_live for group in self._groups)])
        self.n_rows = int(self._starts[-1])
        if not self.n_rows:
            raise NoRowsError(place)
        self.find_vectors(self._schema, column, id_column)
        group_bytes = int(np.diff(self._starts).max() * self.row_bytes)
        pages = min(len(self.layout.vector_columns) * PIECE_BYTES, 4 * group_bytes)
        self.read_bytes = pages + self._buffer_bytes + 6 * PIECE_BYTES

    @property
    def piece_rows(self) -> int:
        return max(1, super().piece_rows // 4)  # Decoding takes several times a batch's size.

    def batches(self, names: Sequence[str], start: int, stop: int, size: int) -> Batches:
        for index in groups_within(self._starts, start, stop):
            live = self._live_rows(self._groups[index], names, size)
            yield from numbered(live, int(self._starts[index]))

    def describe(self) -> dict[str, Any]:
        facts = {"format": "Delta", **super().describe(), "version": self._version}
        stale = [self.place.extended(f"/{path}").name for path in self._stale]
        return {**facts, "passed_over": abridged(stale)} if stale else facts

    def _live_rows(
        self, group: RowGroup, names: Sequence[str], size: int
    ) -> Iterator[pa.RecordBatch]:
        fields, deleted = [self._schema.field(name) for name in names], group.file.deleted
        with self._open(group.file, len(names)) as file:
            held = set(file.schema_arrow.names)
            stored = [name for name in map(self._stored_name, fields) if name in held]
            decoded = file.iter_batches(size, [group.number], stored, use_threads=False)
            for first, batch in numbered(decoded, group.first):
                arrays = [self._column(batch, field, group.file) for field in fields]
                rows = pa.record_batch(arrays, list(names))
                gone = deleted[slice(*deleted.searchsorted([first, first + len(rows)]))] - first
                yield rows.take(np.delete(np.arange(len(rows)), gone)) if gone.size else rows

    def _column(self, batch: pa.RecordBatch, field: pa.Field, file: DataFile) -> pa.Array:
        """A file holds neither its partition's values nor the columns that were added later."""
        if (
            field.name in file.partition
            or (name := self._stored_name(field)) not in batch.schema.names
        ):
            return pa.repeat(pa.scalar(file.partition.get(field.name), field.type), len(batch))
        # The fields within a struct have stored names too, which a cast would not match.
        if self._mapped and "struct<" in str(field.type):
            return batch[name].view(field.type)
        return batch[name].cast(field.type, safe=False)

    def _stored_name(self, field: pa.Field) -> str:
        return field.metadata[_PHYSICAL_NAME].decode() if self._mapped else field.name

    def _groups_of(self, file: DataFile) -> Iterator[RowGroup]:
        with self._open(file, 1) as parquet:
            footer = parquet.metadata
        starts = np.cumsum(
            [0, *(footer.row_group(g).num_rows for g in range(footer.num_row_groups))]
        )
        live = np.diff(starts - file.deleted.searchsorted(starts))
        for number, n_live in enumerate(live.tolist()):
            yield RowGroup(file, number, int(starts[number]), n_live)

    @property
    def _buffer_bytes(self) -> int:
        return 16 << 20 if self.remote else 64 << 10

    @contextmanager
    def _open(self, file: DataFile, n_columns: int) -> Iterator[pq.ParquetFile]:
        place = self.place.extended(f"/{file.path}")
        buffer_size = max(self._buffer_bytes // n_columns, 4096)
        with (
            damage_named(place, "Parquet", pa.ArrowException),
            pa.OSFile(place.path) if place.local else open_binary(place, file.size) as raw,
        ):
            yield pq.ParquetFile(raw, buffer_size=buffer_size, pre_buffer=False)


@contextmanager
def _log_of(place: Place) -> Iterator[Any]:
    """A remote log is opened from a copy, since `deltalake` cannot use fsspec's file systems."""
    deltalake = require("deltalake", "delta", place)
    with damage_named(place, "a Delta table", Exception), tempfile.TemporaryDirectory() as copy:
        if not place.local:
            _copy(place, "_delta_log/**", copy)
        table = deltalake.DeltaTable(place.path if place.local else copy)
        if not place.local and "deletionVectors" in (table.protocol().reader_features or ()):
            _copy(place, "**/deletion_vector_*.bin", copy)
        yield table


def _copy(table: Place, pattern: str, folder: str) -> None:
    found = retrying(lambda: table.fs.glob(f"{table.path}/{pattern}", detail=True), table)
    paths = [path for path, entry in found.items() if entry["type"] == "file"]
    targets = [posixpath.join(folder, posixpath.relpath(path, table.path)) for path in paths]
    if paths:
        retrying(partial(table.fs.get, paths, targets), table)


def _maps_columns(table: Any, place: Place) -> bool:
    """Whether the files hold the columns under other names. Refuses what would be misread."""
    mode = table.metadata().configuration.get("delta.columnMapping.mode", "none")
    unknown = sorted(set(table.protocol().reader_features or ()) - _FEATURES)
    if unknown or mode not in ("none", "name"):
        features = listed(unknown) or f"column mapping by {mode}"
        raise DataError(f"{place} uses {features}, which is not read. Export its rows as Parquet")
    return mode == "name"


def _live_files(table: Any, place: Place) -> list[DataFile]:
    actions = pa.table(table.get_add_actions())
    needed = "path", "size_bytes", "modification_time", "partition", "deletion_vector"
    records = actions.select([name for name in needed if name in actions.schema.names]).to_pylist()
    records.sort(key=lambda record: (record["modification_time"], natural_key(record["path"])))
    deletions = dict(_deletions(table)) if "deletion_vector" in actions.schema.names else {}
    files = []
    for record in records:
        path = unquote(record["path"])
        if ":/" in path or path.startswith(("/", "../")):
            raise DataError(
                f"{place} is a shallow clone, whose files lie elsewhere; it is not read"
            )
        deleted = deletions.get(path, np.empty(0, np.int64))
        if len(deleted) != (record.get("deletion_vector") or {}).get("cardinality", 0):
            raise DataError(f"{place}: the deletion vector of {path} cannot be read")
        files.append(DataFile(path, record["size_bytes"], record.get("partition") or {}, deleted))
    return files


def _deletions(table: Any) -> Iterator[tuple[str, np.ndarray]]:
    root = unquote(table.table_uri).rstrip("/") + "/"
    for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
        for uri, kept in zip(batch["filepath"].to_pylist(), batch["selection_vector"], strict=True):
            gone = np.flatnonzero(~kept.values.to_numpy(zero_copy_only=False))
            yield unquote(uri).removeprefix(root), gone
