"""Delta tables. The log tells which rows are live, and they are read from the Parquet files.

The scan of `deltalake` gives rows in no fixed order, and cannot start at a given one. A file keeps
the names, order and types of the day on which it was written. Since then, fields at any depth may
have been renamed, moved, added, dropped or widened.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from snstream.errors import DataError
from snstream.io.sources.base import Seal, overlaps
from snstream.io.sources.listing import natural_key
from snstream.io.sources.stored import NoRowsError, situate, situate_within
from snstream.io.sources.tables import delta_log
from snstream.io.sources.tables.base import Batches, numbered
from snstream.io.sources.tables.casting import Finder, conformed
from snstream.io.sources.tables.delta_log import DataFile
from snstream.io.sources.tables.parquet import RowGroupSource, group_batches, group_sizes
from snstream.io.storage.places import Place

_FIELD_ID = b"PARQUET:field_id"


class RowGroup(NamedTuple):
    file: DataFile
    number: int
    first: int
    """Its first row in the file, deleted ones included."""
    n_live: int


class DeltaSource(RowGroupSource):
    """One version of a table, with its files in the order in which they were committed."""

    def __init__(
        self, place: Place, column: str | None, id_column: str | None, only: Collection[str] = ()
    ) -> None:
        self.place = place
        situate(self, place)
        self._id, version, self.schema, self._mapping, live = delta_log.snapshot_of(place)
        files = [file for file in live if not only or file.path in only]
        self.facts = {"format": "Delta", "version": version}
        if stale := sorted(set(only) - {file.path for file in files}, key=natural_key):
            self.facts = {**self.facts, "passed_over": [f"{place}/{path}" for path in stale]}
        if len(files) < len(live):
            situate_within(self, place, only)
        self._groups = [group for file in files for group in self._groups_of(file) if group.n_live]
        self.set_groups(group.n_live for group in self._groups)
        if not self.n_rows:
            raise NoRowsError(place)
        self.find_vectors(self.schema, column, id_column)

    def batches(self, names: Sequence[str], start: int, size: int) -> Batches:
        for index, _, _ in overlaps(self._starts, start, self.n_rows):
            live = self._live_rows(self._groups[index], names, size)
            yield from numbered(live, int(self._starts[index]))

    def seal(self, n_rows: int, columns: Sequence[str]) -> Seal:
        """A table's files never change, and a deletion vector only grows."""
        count = int(self._starts.searchsorted(n_rows, "right")) - 1
        groups = [(each.file.path, each.number, each.n_live) for each in self._groups[:count]]
        return Seal.of((self._id, groups), self._starts[count])

    def _live_rows(
        self, group: RowGroup, names: Sequence[str], size: int
    ) -> Iterator[pa.RecordBatch]:
        fields = [self.schema.field(name) for name in names]
        deleted = group.file.deleted
        with self._open(group.file.place, group.file.size, len(names)) as reader:
            held = self._finder((file := reader()).schema_arrow)
            stored = {f.name: held(f) for f in fields if f.name not in group.file.partition}
            wanted = list(filter(None, stored.values()))
            decoded = group_batches(reader, file, group.number, wanted, size)
            for first, batch in numbered(decoded, group.first):
                arrays = [self._column(batch, stored.get(f.name), f, group.file) for f in fields]
                rows = pa.record_batch(arrays, schema=pa.schema(fields))
                gone = deleted[slice(*deleted.searchsorted([first, first + len(rows)]))] - first
                yield rows.take(np.delete(np.arange(len(rows)), gone)) if gone.size else rows

    def _column(
        self, batch: pa.RecordBatch, stored: str | None, field: pa.Field, file: DataFile
    ) -> pa.Array:
        """A file holds neither its partition's values nor the columns that were added later."""
        if stored is None:
            return pa.repeat(pa.scalar(file.partition.get(field.name), field.type), len(batch))
        return conformed(batch[stored], field.type, self._finder, _widened)

    def _finder(self, stored: Iterable[pa.Field]) -> Finder:
        # The parts of a user-defined type or of a variant have no ids, even where columns do.
        if self._mapping == "id" and (by_id := _names_by_id(stored)):
            return lambda field: by_id.get((field.metadata or {}).get(b"delta.columnMapping.id"))
        by_name = {field.name.lower(): field.name for field in stored}  # Delta knows no case.
        return lambda field: by_name.get(self._physical_name(field).lower())

    def _physical_name(self, field: pa.Field) -> str:
        physical = (field.metadata or {}).get(b"delta.columnMapping.physicalName")
        return physical.decode() if physical and self._mapping != "none" else field.name

    def _groups_of(self, file: DataFile) -> Iterator[RowGroup]:
        with self._open(file.place, file.size) as reader:
            parquet = reader()
            if self._mapping == "id" and not _names_by_id(parquet.schema_arrow):
                raise DataError(f"{file.place} has no field ids, by which its table maps columns")
            starts = np.cumsum([0, *group_sizes(parquet.metadata)])
        live = np.diff(starts - file.deleted.searchsorted(starts))
        for number, n_live in enumerate(live.tolist()):
            yield RowGroup(file, number, int(starts[number]), n_live)


def _names_by_id(fields: Iterable[pa.Field]) -> dict[bytes | None, str]:
    return {f.metadata[_FIELD_ID]: f.name for f in fields if _FIELD_ID in (f.metadata or {})}


def _widened(array: pa.Array, type_: pa.DataType) -> pa.Array:
    """Types are only ever widened, but old files give times more digits than Delta has."""
    return array.cast(type_, safe=not pa.types.is_timestamp(type_))
