"""The one way in which whole rows are copied to Parquet: every column, with the values it had.

All that can be told from the files' schemas is settled before any work: the columns that the
parts have between them, one type for each, and whether Parquet can hold it.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from snstream.errors import DataError, warn
from snstream.io.columns.metadata import carried_over, named_range
from snstream.io.columns.types import plain
from snstream.io.sources.base import PIECE_BYTES, Source, overlaps
from snstream.io.sources.tables import casting
from snstream.io.sources.tables.nested import storage_of
from snstream.io.sources.whole_rows import free_name
from snstream.io.sources.wrappers import RowRange

_HEAD_ROWS = 32
"""Of each file, to estimate the size of a row. Few, since a row may hold an image."""
_MOST_CATEGORIES = 4096
"""Whose order is kept. Each written file holds them all, and longer lists are seldom ordered."""
_ARROW_ERRORS = pa.ArrowInvalid, pa.ArrowTypeError, pa.ArrowNotImplementedError


class _PartReader(NamedTuple):
    part: Source
    names: Mapping[str, str]
    """For the stored columns that go under another."""
    row_bytes: float = PIECE_BYTES / _HEAD_ROWS

    def tables(self, start: int, stop: int) -> Iterator[pa.Table]:
        whole = self.part
        while isinstance(whole, RowRange):
            start, stop = whole.start + start, whole.start + stop
            whole = whole.whole
        for table in whole.read_table(start, stop, max(int(PIECE_BYTES / self.row_bytes), 1)):
            implied = {name: pa.repeat(v, len(table)) for name, v in whole.partition.items()}
            implied |= named_range(table.schema, range(start, start + len(table)))
            start += len(table)
            for name in (name for name in implied if name not in table.schema.names):
                table = table.append_column(name, implied[name])
            yield table

    def renamed(self, schema: pa.Schema) -> pa.Schema:
        fields = (field.with_name(self.names.get(field.name, field.name)) for field in schema)
        return pa.schema(map(casting.storable_field, fields), schema.metadata)


@dataclass(frozen=True, eq=False)
class Copy:
    """It can be pickled to workers, if its source can."""

    readers: Sequence[_PartReader]
    schema: pa.Schema
    """Of `tables`. It has no dictionaries, which each slice would carry whole."""
    metadata: Mapping[bytes, bytes]
    categories: Mapping[str, pa.DictionaryArray]
    """For each column that had a dictionary: an empty array with its first values."""

    @classmethod
    def of(cls, source: Source, reserved: str | None = None) -> Self:
        """A column of the name that is `reserved`, in any case, gets another."""
        parts = [part for part in source.parts if part.n_rows]
        readers: list[_PartReader] = []
        schemas: list[pa.Schema] = []
        seen: dict[str, pa.DictionaryArray] = {}
        for part in parts:
            head = next(_PartReader(part, {}).tables(0, min(part.n_rows, _HEAD_ROWS)))
            names = _common_names(part, parts[0], head.schema.names)
            reader = _PartReader(part, names, _decoded_bytes(head) / len(head))
            readers.append(reader)
            schemas.append(reader.renamed(head.schema))
            seen = _categories(head, names) | seen
        fields = _common_fields(schemas, source.name, source.is_text)
        moved = _out_of_the_way([field.name for field in fields], reserved, source.name)
        schema = pa.schema(field.with_name(moved.get(field.name, field.name)) for field in fields)
        return cls(
            [each._replace(names=_chained(each.names, moved)) for each in readers],
            schema,
            carried_over(schemas, fields, moved),
            {moved.get(name, name): values for name, values in seen.items()},
        )

    @property
    def n_bytes(self) -> float:
        """An estimate of all rows."""
        return sum(each.row_bytes * each.part.n_rows for each in self.readers)

    def tables(self, start: int, stop: int) -> Iterator[pa.Table]:
        """These rows in order, some MB at a time."""
        edges = np.cumsum([0, *(each.part.n_rows for each in self.readers)])
        for index, low, high in overlaps(edges, start, stop):
            reader = self.readers[index]
            for table in reader.tables(low, high):
                names = (reader.names.get(name, name) for name in table.schema.names)
                stored = dict(zip(names, table.columns, strict=True))
                columns = [_column(stored, field, len(table), reader) for field in self.schema]
                yield pa.table(columns, schema=self.schema)

    def as_parquet(self, table: pa.Table, metadata: Mapping[str, str] | None = None) -> pa.Buffer:
        for name, known in self.categories.items():
            index = table.schema.get_field_index(name)
            coded = _coded(table[name], known)
            table = table.set_column(index, table.field(index).with_type(coded.type), coded)
        # Dictionaries and statistics for the numbers of vectors would only cost time.
        flat = [field.name for field in self.schema if not storage_of(field.type).num_fields]
        sink = pa.BufferOutputStream()
        more = {key.encode(): value.encode() for key, value in (metadata or {}).items()}
        table = table.replace_schema_metadata({**self.metadata, **more})
        try:
            pq.write_table(table, sink, use_dictionary=flat, write_statistics=flat)
        except pa.ArrowNotImplementedError as error:  # Old releases: nulls among fixed-size lists.
            raise DataError(
                f"pyarrow {pa.__version__} cannot write these rows, so upgrade it: {error}"
            ) from None
        return sink.getvalue()


def _common_names(part: Source, first: Source, stored: list[str]) -> dict[str, str]:
    """Shards may call their columns by other names than the first does."""
    pairs: list[tuple[Any, Any]] = [(own, name) for name, own in part.own_names.items()]
    pairs.append((part.facts.get("column"), first.facts.get("column")))
    pairs += zip(part.dimension_names, first.dimension_names, strict=False)
    present = set(stored)
    return {old: new for old, new in pairs if old in present and new and new not in present}


def _chained(names: Mapping[str, str], moved: Mapping[str, str]) -> dict[str, str]:
    return {**moved, **{old: moved.get(new, new) for old, new in names.items()}}


def _decoded_bytes(table: pa.Table) -> int:
    columns = zip(table.columns, map(casting.storable_field, table.schema), strict=True)
    return max(sum(casting.as_type(column, field.type).nbytes for column, field in columns), 1)


def _common_fields(schemas: list[pa.Schema], title: str, is_text: bool) -> list[pa.Field]:
    """What no type fits is refused, unless the files are text, where it can stay so."""
    versions: dict[str, list[pa.Field]] = {}
    for field in (field for schema in schemas for field in schema):
        if field not in (known := versions.setdefault(field.name, [])):
            known.append(field)
    fields = []
    for name, known in versions.items():
        types = casting.in_one_zone([field.type for field in known])
        if is_text:
            types = [casting.unified(types, partial(casting.warn_of_mixed, name, title))]
        try:
            alone = [pa.schema([f.with_type(t)]) for f, t in zip(known, types, strict=False)]
            schema = pa.unify_schemas(alone, promote_options="permissive")
            pq.write_table(schema.empty_table(), pa.BufferOutputStream())
        except (*_ARROW_ERRORS, OSError) as error:
            if not is_text:
                cause = "do not agree on" if len(known) > 1 else "have a type that Parquet lacks in"
                raise DataError(
                    f"the rows of {title} {cause} the column {name!r}, so they cannot be "
                    f"copied: {error}"
                ) from None
            casting.warn_of_mixed(name, title)
            schema = pa.schema({name: pa.string()})
        fields.append(schema[0])
    return fields


def _out_of_the_way(names: list[str], reserved: str | None, title: str) -> dict[str, str]:
    moved: dict[str, str] = {}
    for name in (name for name in names if name.lower() == reserved):
        moved[name] = free_name(f"input_{name}", [*names, *moved.values()])
        warn(
            f"the column {name!r} of {title} is written as {moved[name]!r}, "
            "since the folders' names give one of that name"
        )
    return moved


def _column(
    stored: Mapping[str, pa.ChunkedArray], field: pa.Field, length: int, reader: _PartReader
) -> pa.ChunkedArray:
    if (column := stored.get(field.name)) is None:
        return pa.chunked_array([pa.nulls(length, field.type)])
    try:
        return casting.as_type(column, field.type)
    except _ARROW_ERRORS as error:
        raise DataError(
            f"the column {field.name!r} of {reader.part.name} does not fit the type "
            f"{field.type}, which other rows need: {error}"
        ) from None


def _categories(head: pa.Table, names: Mapping[str, str]) -> dict[str, pa.DictionaryArray]:
    """Parquet gives back only dictionaries of text."""
    found = {}
    for field, column in zip(head.schema, head.columns, strict=True):
        if pa.types.is_dictionary(field.type) and plain(field.type) == pa.string():
            values = column.chunk(0).dictionary.cast(pa.string()).drop_null()
            few = len(values) <= _MOST_CATEGORIES
            found[names.get(field.name, field.name)] = pa.DictionaryArray.from_arrays(
                pa.array([], pa.int32()),
                values if few else pa.array([], pa.string()),
                ordered=few and field.type.ordered,
            )
    return found


def _coded(column: pa.ChunkedArray, known: pa.DictionaryArray) -> pa.DictionaryArray:
    texts = column.cast(pa.string()).combine_chunks()
    values = pa.concat_arrays([known.dictionary, texts.drop_null()]).unique()
    return pa.DictionaryArray.from_arrays(
        pc.index_in(texts, values), values, ordered=known.type.ordered
    )
