"""Dask frames and series, which give the same rows in the same order for as long as they are open.

Opening one computes each partition, and notes its length, its types and a checksum. Whenever the
partition is computed again, it must match. A frame that comes from a shuffle would not, and one
partition of it costs the whole shuffle. So it is *held*: on its workers, or in a temporary folder.
"""

import os
import uuid
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import dask.threaded
import numpy as np
import pyarrow as pa
from dask.highlevelgraph import HighLevelGraph

from snstream.errors import DataError
from snstream.io.sources.base import overlaps
from snstream.io.sources.dask.blocks import Blocks
from snstream.io.sources.dask.clients import client_for, holder_of, is_shuffled
from snstream.io.sources.stored import NoRowsError
from snstream.io.sources.tables import casting
from snstream.io.sources.tables.base import Batches, numbered
from snstream.io.sources.tables.frames import FrameSource, as_table
from snstream.io.sources.whole_rows import serialized
from snstream.io.storage.places import without_credentials
from snstream.io.storage.staging import size_and_checksum
from snstream.io.storage.temporary import temporary_folder


class _Seen(NamedTuple):
    n_rows: int
    n_bytes: int
    checksum: int
    schema: pa.Schema


class DaskFrameSource(FrameSource):
    portable = True
    blocks: Blocks

    def __init__(self, frame: Any, column: str | None, id_column: str | None) -> None:
        self.frame, self._labels = frame, frame.columns
        self.read_from = list(_parquet_paths(frame))
        frame = frame.optimize()  # Once, since it may change the number of partitions.
        tasks = dict(frame.__dask_graph__())
        client = client_for(holder := holder_of([tasks]))
        tables = _add(tasks, "table", [(_table_of, key) for key in frame.__dask_keys__()])
        self.keeps_order = not is_shuffled(tasks)
        if not self.keeps_order:
            tasks, tables = self._held(tasks, tables, client)
            holder = client
        seen = _computed(tasks, [(_look_at, key) for key in tables], client)
        self.set_groups(each.n_rows for each in seen)
        if not self.n_rows:
            raise NoRowsError(self.name)
        checks = [partial(_checked, at, each.checksum) for at, each in enumerate(seen)]
        keys = _add(tasks, "partition", list(zip(checks, tables, strict=True)))
        graph = HighLevelGraph({keys[0][0]: tasks}, {keys[0][0]: set()})
        self.blocks = Blocks(graph, keys[0], [each.n_rows for each in seen], holder)
        self.read_bytes += 3 * max(each.n_bytes for each in seen)  # in pandas, in Arrow, and summed
        schemas = [each.schema for each in seen if each.n_rows]
        self.find_vectors(_common(schemas), column, id_column)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "frame"}

    def batches(self, names: Sequence[str], start: int, size: int) -> Batches:
        return self.pieces(names, start, self.n_rows, size)

    def pieces(
        self, names: Sequence[str], start: int, stop: int, size: int, pause: bool = False
    ) -> Batches:
        schema = pa.schema(map(self.schema.field, names), self.schema.metadata)
        for index, low, high in overlaps(self._starts, start, stop):
            for at in range(low, high, size):
                cut = partial(_cut, schema, at, min(size, high - at))
                table = self.blocks.cut(index, cut, _compact)
                yield from numbered(table.to_batches(), int(self._starts[index]) + at)

    def _held(self, tasks: dict[Any, Any], keys: list[Any], client: Any) -> tuple[Any, list[Any]]:
        if client is not None:
            futures = client.get(tasks, keys, sync=False)
            return dict(zip(keys, futures, strict=True)), keys
        with temporary_folder(self, self.name) as folder:
            writing = [(partial(_stored, folder / str(key[1])), key) for key in keys]
            paths = _computed(tasks, writing, None)
        reading: dict[Any, Any] = {}
        return reading, _add(reading, "held", [(_loaded, path) for path in paths])


def _parquet_paths(frame: Any) -> Iterator[str]:
    for step in frame.expr.walk():
        if type(step).__name__.startswith("ReadParquet"):
            for path in map(str, np.atleast_1d(step.path)):
                yield (
                    without_credentials(path).rstrip("/")
                    if "://" in path
                    else os.path.realpath(path)
                )


def _computed(tasks: dict[Any, Any], more: list[Any], client: Any) -> list[Any]:
    get = client.get if client else dask.threaded.get
    return list(get(tasks := dict(tasks), _add(tasks, "look", more)))


def _add(tasks: dict[Any, Any], title: str, more: list[Any]) -> list[Any]:
    """Add a task for each partition, and return their keys."""
    name = f"snstream-{title}-{uuid.uuid4().hex}"
    keys = [(name, index) for index in range(len(more))]
    tasks.update(zip(keys, more, strict=True))
    return keys


def without_counter(partition: Any) -> Any:
    """An index without a name may start again in each partition, so it names no row."""
    return partition if any(partition.index.names) else partition.reset_index(drop=True)


def _table_of(partition: Any) -> pa.Table:
    return as_table(without_counter(partition))


def _look_at(table: pa.Table) -> _Seen:
    return _Seen(len(table), table.nbytes, _checksum(table), table.schema)


def _checked(index: int, checksum: int, table: pa.Table) -> pa.Table:
    if _checksum(table) != checksum:
        raise DataError(
            f"partition {index} of X came back with other rows, or in another order, when it was "
            "computed again. Pass X.persist(), or if workers may be lost, write X to Parquet first"
        )
    return table


def _checksum(table: pa.Table) -> int:
    buffers = (buffer for column in table.columns for buffer in _buffers(column.combine_chunks()))
    return size_and_checksum(buffers, len(table))[1]


def _buffers(values: pa.Array) -> Iterator[Any]:
    """The bytes of the values alone. Beneath a null, or beside a slice, may lie anything."""
    if isinstance(values, pa.ExtensionArray):
        yield from _buffers(values.storage)
    elif isinstance(values, pa.DictionaryArray):
        yield from _buffers(values.dictionary_decode())
    elif isinstance(values, pa.StructArray):
        yield from (buffer for field in values.flatten() for buffer in _buffers(field))
    elif type(values) in (pa.ListArray, pa.LargeListArray, pa.FixedSizeListArray):
        yield from _buffers(values.flatten())
    elif not (values.type.num_fields or pa.types.is_boolean(values.type)):
        yield pa.concat_arrays([values.drop_null()]).buffers()[-1] or b""


def _common(schemas: list[pa.Schema]) -> pa.Schema:
    """Each partition has told the types of its own objects."""
    if any(schema.names != schemas[0].names for schema in schemas):
        raise DataError("the partitions of X do not all have the same columns")
    fields = []
    for versions in zip(*dict.fromkeys(tuple(schema) for schema in schemas), strict=True):
        try:
            alone = [pa.schema([field]) for field in versions]
            fields.append(pa.unify_schemas(alone, promote_options="permissive")[0])
        except pa.ArrowException:
            casting.warn_of_mixed(versions[0].name, "X")
            fields.append(versions[0].with_type(pa.string()))
    return pa.schema(fields, schemas[0].metadata)


def _cut(schema: pa.Schema, start: int, length: int, table: pa.Table) -> pa.Table:
    columns = []
    for field in schema:
        try:
            columns.append(casting.as_type(table[field.name].slice(start, length), field.type))
        except pa.ArrowInvalid as error:
            raise DataError(
                f"the partitions of X do not agree on the type of {field.name!r}: {error}. pandas "
                "makes floats of whole numbers with gaps, unless they are read with "
                "dtype_backend='numpy_nullable'"
            ) from None
    return pa.table(columns, schema=schema)


def _compact(table: pa.Table) -> pa.Table:
    return table.take(np.arange(len(table)))


def _stored(path: Path, table: pa.Table) -> Path:
    path.write_bytes(serialized(table))
    return path


def _loaded(path: Path) -> pa.Table:
    return pa.ipc.open_stream(path.read_bytes()).read_all()
