"""From the columns of a Delta table's files to those of its schema.

A file keeps the names, order and types of the day on which it was written. Since then, fields at
any depth may have been renamed, moved, added, dropped or widened.
"""

from collections.abc import Iterable
from functools import partial

import pyarrow as pa

from snstream.io.sources.tables.casting import Finder, conformed

_FIELD_ID = b"PARQUET:field_id"


def has_ids(fields: Iterable[pa.Field]) -> bool:
    return any(_FIELD_ID in (field.metadata or {}) for field in fields)


def finder(stored: Iterable[pa.Field], mapping: str) -> Finder:
    # The parts of a user-defined type or of a variant have no ids, even where columns do.
    if mapping == "id" and has_ids(stored):
        by_id = {(field.metadata or {}).get(_FIELD_ID): field.name for field in stored}
        return lambda field: by_id.get((field.metadata or {}).get(b"delta.columnMapping.id", b""))
    by_name = {field.name.lower(): field.name for field in stored}  # Delta's names know no case.
    return lambda field: by_name.get(_physical_name(field, mapping).lower())


def as_in_schema(array: pa.Array, type_: pa.DataType, mapping: str) -> pa.Array:
    return conformed(array, type_, partial(finder, mapping=mapping), _widened)


def _widened(array: pa.Array, type_: pa.DataType) -> pa.Array:
    """Types are only ever widened, but old files give times more digits than Delta has."""
    return array.cast(type_, safe=not pa.types.is_timestamp(type_))


def _physical_name(field: pa.Field, mapping: str) -> str:
    physical = (field.metadata or {}).get(b"delta.columnMapping.physicalName")
    return physical.decode() if physical and mapping != "none" else field.name
