"""Delta tables. The log tells which rows are live, and they are read from the Parquet files.

The scan of `deltalake` gives rows in no fixed order, and cannot start at a given one.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from snstream.errors import DataError
from snstream.io.sources.base import overlaps
from snstream.io.sources.listing import natural_key
from snstream.io.sources.stored import NoRowsError, abridged, identify_table, situate
from snstream.io.sources.tables import delta_log
from snstream.io.sources.tables.base import Batches, numbered
from snstream.io.sources.tables.delta_columns import as_in_schema, finder, has_ids
from snstream.io.sources.tables.delta_log import DataFile
from snstream.io.sources.tables.parquet import RowGroupSource, fitting_rows, group_sizes
from snstream.io.storage.places import Place


class RowGroup(NamedTuple):
    file: DataFile
    number: int
    first: int
    """Its first row in the file, deleted ones included."""
    n_live: int


class DeltaSource(RowGroupSource):
    """One version of a table, with its files in the order in which they were written."""

    def __init__(
        self, place: Place, column: str | None, id_column: str | None, only: Collection[str] = ()
    ) -> None:
        self.place = place
        situate(self, place)
        self._id, self._version, self._schema, self._mapping, live = delta_log.snapshot_of(place)
        files = [file for file in live if not only or file.path in only]
        self._stale = sorted(set(only) - {file.path for file in files}, key=natural_key)
        stamp = f"{self._id}:{self._version}"
        identify_table(self, place, stamp, only if len(files) < len(live) else ())
        self._groups = [group for file in files for group in self._groups_of(file) if group.n_live]
        self.set_groups(group.n_live for group in self._groups)
        if not self.n_rows:
            raise NoRowsError(place)
        self.find_vectors(self._schema, column, id_column)

    def batches(self, names: Sequence[str], start: int, stop: int, size: int) -> Batches:
        for index, _, _ in overlaps(self._starts, start, stop):
            live = self._live_rows(self._groups[index], names, size)
            yield from numbered(live, int(self._starts[index]))

    def mixes_rows(self, stamp: str | None, n_rows: int) -> bool:
        early = self._files_with(0, n_rows)
        late = self._files_with(n_rows, self.n_rows)
        table, _, version = (stamp or "").rpartition(":")
        if table == self._id:
            versions = range(int(version) + 1, self._version + 1)
            commits = delta_log.commits_of(self.place, versions)
            if len(commits) == len(versions):
                new = delta_log.appended_by(commits)
                reordered = any(commit.reorders for commit in commits)
                return reordered and bool(early & new or late - new)
        # What happened since is not on record. A file with rows on both sides is then trusted
        # only if its order is known to be the caller's.
        if joined := early & late:
            commits = delta_log.commits_of(self.place, range(self._version + 1))
            joined = joined.difference(*(c.added for c in commits if not c.reorders))
        return bool(joined)

    def describe(self) -> dict[str, Any]:
        facts = {"format": "Delta", **super().describe(), "version": self._version}
        stale = [self.place.extended(f"/{path}").name for path in self._stale]
        return {**facts, "passed_over": abridged(stale)} if stale else facts

    def _files_with(self, start: int, stop: int) -> set[str]:
        return {self._groups[i].file.path for i, _, _ in overlaps(self._starts, start, stop)}

    def _live_rows(
        self, group: RowGroup, names: Sequence[str], size: int
    ) -> Iterator[pa.RecordBatch]:
        fields = [self._schema.field(name) for name in names]
        deleted = group.file.deleted
        with self._open(group.file.place, group.file.size, len(names)) as file:
            held = finder(file.schema_arrow, self._mapping)
            stored = {f.name: held(f) for f in fields if f.name not in group.file.partition}
            wanted = list(filter(None, stored.values()))
            size = fitting_rows(file.metadata.row_group(group.number), wanted, size)
            decoded = file.iter_batches(size, [group.number], wanted, use_threads=False)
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
        return as_in_schema(batch[stored], field.type, self._mapping)

    def _groups_of(self, file: DataFile) -> Iterator[RowGroup]:
        with self._open(file.place, file.size) as parquet:
            if self._mapping == "id" and not has_ids(parquet.schema_arrow):
                raise DataError(f"{file.place} has no field ids, by which its table maps columns")
            starts = np.cumsum([0, *group_sizes(parquet.metadata)])
        live = np.diff(starts - file.deleted.searchsorted(starts))
        for number, n_live in enumerate(live.tolist()):
            yield RowGroup(file, number, int(starts[number]), n_live)
