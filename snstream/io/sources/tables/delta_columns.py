"""From the columns of a Delta table's files to those of its schema.

A file keeps the names, order and types of the day on which it was written. Since then, fields at
any depth may have been renamed, moved, added, dropped or widened.
"""

from collections.abc import Callable, Iterable

import pyarrow as pa

_FIELD_ID = b"PARQUET:field_id"


def has_ids(fields: Iterable[pa.Field]) -> bool:
    return any(_FIELD_ID in (field.metadata or {}) for field in fields)


def finder(stored: Iterable[pa.Field], mapping: str) -> Callable[[pa.Field], str | None]:
    """What gives the name of a schema's field among the `stored` ones, or None."""
    # The parts of a user-defined type or of a variant have no ids, even where columns do.
    if mapping == "id" and has_ids(stored):
        by_id = {(field.metadata or {}).get(_FIELD_ID): field.name for field in stored}
        return lambda field: by_id.get((field.metadata or {}).get(b"delta.columnMapping.id", b""))
    by_name = {field.name.lower(): field.name for field in stored}  # Delta's names know no case.
    return lambda field: by_name.get(_physical_name(field, mapping).lower())


def conformed(array: pa.Array, type_: pa.DataType, mapping: str) -> pa.Array:
    """A stored array as the `type_` that it has in the schema."""
    if pa.types.is_struct(type_) and pa.types.is_struct(array.type):
        children = [
            conformed(array.field(name), field.type, mapping)
            if name is not None
            else pa.nulls(len(array), field.type)
            for field, name in zip(type_, map(finder(array.type, mapping), type_), strict=True)
        ]
        return pa.StructArray.from_arrays(children, fields=list(type_), mask=array.is_null())
    if pa.types.is_map(type_) and pa.types.is_map(array.type):
        keys = conformed(array.keys, type_.key_type, mapping)
        items = conformed(array.items, type_.item_type, mapping)
        inner = pa.StructArray.from_arrays([keys, items], fields=list(type_.field(0).type))
    elif pa.types.is_list(type_) and type_.value_type.num_fields and array.type.num_fields:
        array = array.cast(pa.list_(array.type.field(0)))
        inner = conformed(array.values, type_.value_type, mapping)
    else:
        # Types are only ever widened, but old files give times more digits than Delta has.
        return array.cast(type_, safe=not pa.types.is_timestamp(type_))
    return pa.Array.from_buffers(type_, len(array), array.buffers()[:2], -1, array.offset, [inner])


def _physical_name(field: pa.Field, mapping: str) -> str:
    physical = (field.metadata or {}).get(b"delta.columnMapping.physicalName")
    return physical.decode() if physical and mapping != "none" else field.name
