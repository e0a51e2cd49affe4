"""Finding and reading vectors in Arrow columns of any type, also within structs and lists."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snstream.errors import DataError
from snstream.io.sources.tables import cells, numbers
from snstream.io.sources.tables.kinds import NUMBERS, Kind, Profile
from snstream.io.sources.tables.names import is_vector_name

_LIST_TYPES = (
    *(pa.ListType, pa.LargeListType, pa.FixedSizeListType),
    *(pa.ListViewType, pa.LargeListViewType),
)
_TEXT_TYPES = (pa.string(), pa.large_string(), pa.string_view())
_BYTE_TYPES = (pa.binary(), pa.large_binary(), pa.binary_view())


class Leaf(NamedTuple):
    """A column, or a field within one, that may hold vectors."""

    column: str
    fields: tuple[str, ...]
    type: pa.DataType

    @property
    def name(self) -> str:
        return ".".join([self.column, *self.fields])

    def within(self, array: pa.Array, locate: numbers.Locate) -> pa.Array:
        """The leaf's part of its column."""
        array = plain(_stored(array))
        fields = list(self.fields)
        while fields or _depth(array.type) > _depth(self.type):
            if _is_list(array.type):
                array = _only_items(array, locate)
            else:
                array = pc.struct_field(array, [fields.pop(0)])
            array = plain(_stored(array))
        return array

    def vectors(self, array: pa.Array, content: Profile, locate: numbers.Locate) -> pa.Array:
        array = self.within(array, locate)
        if _is_spark(array.type) and array.field("indices").null_count == len(array):
            array = pc.struct_field(array, "values")
        if kind_of(array.type) is Kind.LIST:
            return array
        return cells.decode(array.to_pylist(), content, locate)

    def first_filled(self, array: pa.Array) -> int | None:
        """The first row of the column in which the leaf has a value."""
        try:
            values = self.within(array, str)
        except _SeveralError:
            return 0
        if values.type == pa.string():
            filled = np.array([not cells.is_missing(text) for text in values.to_pylist()])
        else:
            is_list = _is_list(values.type)
            filled = numbers.lengths_of(values) > 0 if is_list else np.array(values.is_valid())
        return int(filled.argmax()) if filled.any() else None

    def judge(self, head: pa.Array) -> Profile:
        """What the leaf holds, going by some cells of its column."""
        try:
            array = self.within(head, lambda _: "")
        except _SeveralError as error:
            found = cells.judge(head.to_pylist()).kind
            kind = Kind.OTHER if found in (Kind.OTHER, Kind.EMPTY) else Kind.UNREADABLE
            return Profile(kind, fault=str(error).removeprefix(": "))
        if kind_of(array.type) is not Kind.LIST:
            try:
                return cells.judge(array.to_pylist())
            except (ValueError, OverflowError):  # Python cannot hold every date that Arrow can.
                return Profile(Kind.OTHER)
        kind = Kind.LIST if kind_of(head.type) is Kind.LIST else Kind.ENCODED
        whole = kind_of(array.type.value_type) is Kind.WHOLE
        ragged = len({*numbers.lengths_of(array)} - {0}) > 1
        return Profile(kind, numbers.list_width(array) or 0, whole, ragged)


class _SeveralError(DataError):
    """A row holds several items where one vector is expected."""


def leaves_of(field: pa.Field) -> list[Leaf]:
    whole = Leaf(field.name, (), storage_of(field.type))
    holds_cells = whole.type.num_fields or _is_packed(whole.type)
    return list(_descend(whole)) or ([whole] if holds_cells else [])


def kind_of(type_: pa.DataType) -> Kind:
    """What the type alone tells."""
    type_ = storage_of(type_)
    if _is_list(type_):
        return Kind.LIST if kind_of(type_.value_type) in NUMBERS else Kind.OTHER
    if pa.types.is_floating(type_) or pa.types.is_decimal(type_):
        return Kind.REAL
    if pa.types.is_null(type_):
        return Kind.EMPTY
    return Kind.WHOLE if pa.types.is_integer(type_) or type_ == pa.bool_() else Kind.OTHER


def plain(array: pa.Array) -> pa.Array:
    """One type for text, so that shards from different writers agree."""
    if isinstance(array, pa.DictionaryArray):
        return plain(array.dictionary).take(array.indices)
    if array.type == pa.binary_view():
        return array.cast(pa.binary())
    return array.cast(pa.string()) if array.type in _TEXT_TYPES else array


def _descend(leaf: Leaf) -> Iterator[Leaf]:
    type_ = leaf.type
    if kind_of(type_) is Kind.LIST or _is_spark(type_):
        yield leaf
    elif _is_list(type_) and storage_of(type_.value_type).num_fields:
        yield from _descend(leaf._replace(type=storage_of(type_.value_type)))
    elif pa.types.is_struct(type_):
        for field in type_:
            yield from _descend(
                Leaf(leaf.column, (*leaf.fields, field.name), storage_of(field.type))
            )
    elif leaf.fields and _is_packed(type_) and is_vector_name(leaf.name):
        yield leaf


def _only_items(lists: pa.Array, locate: numbers.Locate) -> pa.Array:
    """The item of each list of one, and null for each empty list."""
    lengths = numbers.lengths_of(lists)
    for row in np.flatnonzero(lengths > 1).tolist():
        raise _SeveralError(f"{locate(row)}: {cells.several(lengths[row])}")
    items = lists.flatten()
    return items if lengths.all() else items.take(pa.array(lengths.cumsum() - 1, mask=lengths == 0))


def _is_list(type_: pa.DataType) -> bool:
    return isinstance(type_, _LIST_TYPES) and not pa.types.is_map(type_)


def _depth(type_: pa.DataType) -> int:
    return 1 + _depth(storage_of(type_.value_type)) if _is_list(type_) else 0


def _is_spark(type_: pa.DataType) -> bool:
    return pa.types.is_struct(type_) and {"indices", "values"} <= {field.name for field in type_}


def _is_packed(type_: pa.DataType) -> bool:
    if pa.types.is_dictionary(type_):
        return _is_packed(type_.value_type)
    return type_ in _TEXT_TYPES or type_ in _BYTE_TYPES or pa.types.is_fixed_size_binary(type_)


def storage_of(type_: pa.DataType) -> pa.DataType:
    return type_.storage_type if isinstance(type_, pa.BaseExtensionType) else type_


def _stored(array: pa.Array) -> pa.Array:
    return array.storage if isinstance(array, pa.ExtensionArray) else array
