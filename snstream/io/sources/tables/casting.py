"""Finding one type for several, and giving it to an array at any depth and with the same values.

Arrow's own cast knows no list views, and in some releases neither adds nor reorders fields.
"""

import json
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snstream.errors import warn

_UNVIEWED = {pa.string_view(): pa.string(), pa.binary_view(): pa.binary()}
_LISTS = pa.ListType, pa.ListViewType, pa.FixedSizeListType
_LARGE_LISTS = pa.LargeListType, pa.LargeListViewType
_ENCODER = json.JSONEncoder(ensure_ascii=False, default=str, skipkeys=True)

Finder = Callable[[pa.Field], str | None]
"""Gives the name under which a wanted field is stored, or None."""


def storable(type_: pa.DataType) -> pa.DataType:
    """The type without views and encodings, which not all kernels and readers take.

    Any field may be null in it.
    """
    if isinstance(type_, pa.DictionaryType | pa.RunEndEncodedType):
        return storable(type_.value_type)
    if isinstance(type_, pa.BaseExtensionType):
        storage = storable(type_.storage_type)
        return type_ if storage == type_.storage_type else storage
    if pa.types.is_struct(type_):
        return pa.struct(map(storable_field, type_))
    if pa.types.is_map(type_):
        return pa.map_(storable(type_.key_type), storable_field(type_.item_field))
    if isinstance(type_, _LISTS):
        return pa.list_(storable_field(type_.value_field), getattr(type_, "list_size", 0) or -1)
    if isinstance(type_, _LARGE_LISTS):
        return pa.large_list(storable_field(type_.value_field))
    return type_ if type_.num_fields else _UNVIEWED.get(type_, type_)


def storable_field(field: pa.Field) -> pa.Field:
    return field.with_type(storable(field.type)).with_nullable(True)


def _by_name(stored: pa.StructType) -> Finder:
    return lambda field: field.name if stored.get_field_index(field.name) >= 0 else None


def conformed(
    array: pa.Array,
    type_: pa.DataType,
    finder: Callable[[pa.StructType], Finder] = _by_name,
    cast: Callable[[pa.Array, pa.DataType], pa.Array] = pa.Array.cast,
) -> pa.Array:
    """`finder` matches the fields of structs, and `cast` converts what has no fields."""

    def within(inner: pa.Array, wanted: pa.DataType) -> pa.Array:
        return conformed(inner, wanted, finder, cast)

    if pa.types.is_null(array.type):
        return pa.nulls(len(array), type_)
    if isinstance(array, pa.DictionaryArray):
        return within(array.dictionary, type_).take(array.indices)
    if isinstance(array, pa.RunEndEncodedArray):
        rows = array.offset + np.arange(len(array))
        return within(array.values, type_).take(np.searchsorted(array.run_ends, rows, "right"))
    if isinstance(array, pa.ExtensionArray):
        return array if array.type == type_ else within(array.storage, type_)
    if pa.types.is_struct(type_) and pa.types.is_struct(array.type):
        children = [
            pa.nulls(len(array), field.type)
            if name is None
            else within(array.field(name), field.type)
            for field, name in zip(type_, map(finder(array.type), type_), strict=True)
        ]
        return pa.StructArray.from_arrays(children, fields=list(type_), mask=array.is_null())
    if pa.types.is_map(type_) and pa.types.is_map(array.type):
        pairs = [within(array.keys, type_.key_type), within(array.items, type_.item_type)]
        inner = pa.StructArray.from_arrays(pairs, fields=list(type_.field(0).type))
        return _holding(array, type_, inner)
    if pa.types.is_fixed_size_list(type_) and pa.types.is_fixed_size_list(array.type):
        return _holding(array, type_, within(array.values, type_.value_type))
    if isinstance(type_, pa.ListType | pa.LargeListType) and array.type.num_fields:
        ends = np.cumsum(pc.list_value_length(array).fill_null(0).to_numpy())
        lists = pa.ListArray if pa.types.is_list(type_) else pa.LargeListArray
        items = within(array.flatten(), type_.value_type)
        return lists.from_arrays(np.append(0, ends), items, type=type_, mask=array.is_null())
    return cast(array, type_)


def unified(types: Sequence[pa.DataType], on_mixed: Callable[[], object]) -> pa.DataType:
    """One type for all these. Where none fits a field, `on_mixed` is called and it is text."""
    types = [type_ for type_ in dict.fromkeys(types) if type_ != pa.null()] or [pa.null()]
    if len(types) == 1:
        return types[0]
    if all(map(pa.types.is_struct, types)):
        return pa.struct(unified_fields(types, lambda _: on_mixed()))
    if all(map(pa.types.is_list, types)):
        return pa.list_(unified([type_.value_type for type_ in types], on_mixed))
    if set(types) == {pa.int64(), pa.uint64()}:  # JSON's whole numbers are signed where they fit.
        return pa.uint64()
    if set(types) == {pa.int64(), pa.float64()}:
        return pa.float64()
    on_mixed()
    return pa.string()


def unified_fields(
    schemas: Sequence[Any], on_mixed: Callable[[str], object]
) -> dict[str, pa.DataType]:
    """The same for all fields of some schemas or structs, in the order in which they turn up."""
    found: dict[str, list[pa.DataType]] = {}
    for field in (field for schema in schemas for field in schema):
        found.setdefault(field.name, []).append(field.type)
    return {name: unified(types, partial(on_mixed, name)) for name, types in found.items()}


def in_one_zone(types: Sequence[pa.DataType]) -> list[pa.DataType]:
    """Times that are all in zones, but not in the same, are the same instants in UTC."""
    zones = {getattr(type_, "tz", None) for type_ in types}
    if len(zones) < 2 or None in zones:
        return list(types)
    return [pa.timestamp(type_.unit, "UTC") for type_ in types]


def warn_of_mixed(column: str, source: str) -> None:
    warn(f"no Parquet type holds all values of {column!r} in {source}, so it is written as text")


def cast_or_spell(array: pa.Array, type_: pa.DataType) -> pa.Array:
    """As a `cast` for `conformed`, it gives what `unified` asks for."""
    if type_ == pa.string() and array.type not in (type_, pa.string_view(), pa.large_string()):
        return text_array(array.to_pylist())
    return array.cast(type_)


def as_type(column: pa.ChunkedArray, type_: pa.DataType) -> pa.ChunkedArray:
    if column.type == type_:
        return column
    return pa.chunked_array([conformed(x, type_, cast=cast_or_spell) for x in column.chunks], type_)


def text_array(values: Sequence[Any]) -> pa.Array:
    """Values as text, those that are not in their JSON spelling."""

    def as_text(value: Any) -> str:
        text = value if isinstance(value, str) else _ENCODER.encode(value)
        # JSON can escape half of a surrogate pair, which UTF-8 cannot hold.
        return text if text.isascii() else text.encode(errors="replace").decode()

    return pa.array([None if value is None else as_text(value) for value in values], pa.string())


def _holding(array: pa.Array, type_: pa.DataType, inner: pa.Array) -> pa.Array:
    own = array.buffers()[: type_.num_buffers]
    return pa.Array.from_buffers(type_, len(array), own, -1, array.offset, [inner])
