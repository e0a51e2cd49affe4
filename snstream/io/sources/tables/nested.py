"""The fields within a table's columns, at any depth, and the vectors that they may hold."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snstream.errors import DataError
from snstream.io.sources.choosing.names import TEXTS, bare, is_vector_name
from snstream.io.sources.choosing.vectors import NUMBERS, Kind, Profile
from snstream.io.sources.tables import cells, numbers

_LIST_TYPES = (
    *(pa.ListType, pa.LargeListType, pa.FixedSizeListType),
    *(pa.ListViewType, pa.LargeListViewType),
)
_TEXT_TYPES = pa.string(), pa.large_string(), pa.string_view()
_BYTE_TYPES = pa.binary(), pa.large_binary(), pa.binary_view()


class Leaf(NamedTuple):
    """A column, or a field within one. Lists on the way to it hold one item in each row."""

    column: str
    fields: tuple[str, ...]
    type: pa.DataType

    @property
    def name(self) -> str:
        return ".".join([self.column, *self.fields])

    def within(self, array: pa.Array, locate: numbers.Locate) -> pa.Array:
        """The leaf's part of its column."""
        fields = list(self.fields)
        while fields or _depth(array.type) > _depth(self.type):
            array = _stored(array)
            if _is_list(array.type):
                array = _only_items(array, locate)
            else:
                array = pc.struct_field(array, [fields.pop(0)])
        return plain(array)

    def vectors(self, array: pa.Array, profile: Profile, locate: numbers.Locate) -> pa.Array:
        array = _stored(self.within(array, locate))
        if _is_spark(array.type) and array.field("indices").null_count == len(array):
            array = pc.struct_field(array, "values")
        return array if is_number_list(array.type) else cells.decode(array, profile, locate)

    def first_filled(self, array: pa.Array) -> int | None:
        """The first row of the column in which the leaf has a value."""
        try:
            values = _stored(self.within(array, str))
        except DataError:
            return 0
        filled = np.array(values.is_valid())
        if values.type == pa.string():
            filled = np.array(numbers.tidied(pc.ascii_trim(values, " []{}")).is_valid())
        elif _is_list(values.type):
            filled = numbers.lengths_of(values) > 0
        return int(filled.argmax()) if filled.any() else None

    def profile(self, head: pa.Array, is_text: bool) -> Profile:
        """What the leaf holds, going by some cells of its column."""
        try:
            array = _stored(self.within(head, lambda _: "has no single vector"))
        except DataError as error:
            return Profile(Kind.OPAQUE, fault=str(error))
        if is_number_list(array.type):
            return cells.profile_of_lists(array)
        if not (array.type.num_fields or _is_text_or_bytes(array.type)):
            return Profile(Kind.OTHER)
        try:
            found = cells.profile_of_cells(array.to_pylist(), is_text)
        except (ValueError, OverflowError):  # Python cannot hold every date that Arrow can.
            return Profile(Kind.OTHER)
        is_named_text = found.kind is Kind.OTHER and bare(self.name.rpartition(".")[2]) in TEXTS
        return found._replace(kind=Kind.PROSE) if is_named_text else found


def leaves_of(schema: pa.Schema) -> dict[str, Leaf]:
    """All that can be named as vectors or dimensions."""
    return _leaves(schema, lambda leaf: any(map(_may_be_vectors, _descend(leaf, lambda _: True))))


def leaves_beside(schema: pa.Schema, vectors: Sequence[Leaf]) -> dict[str, Leaf]:
    """The side columns. A list is entered only if the vectors lie within it."""
    taken = {leaf.name for leaf in vectors}
    found = _leaves(schema, lambda leaf: vectors[0].name.startswith(f"{leaf.name}."))
    return {name: leaf for name, leaf in found.items() if name not in taken}


def kind_of(type_: pa.DataType) -> Kind:
    """What the type alone tells."""
    type_ = storage_of(type_)
    if pa.types.is_floating(type_) or pa.types.is_decimal(type_):
        return Kind.REAL
    return Kind.WHOLE if pa.types.is_integer(type_) or type_ == pa.bool_() else Kind.OTHER


def is_number_list(type_: pa.DataType) -> bool:
    return _is_list(type_ := storage_of(type_)) and kind_of(type_.value_type) in NUMBERS


def storage_of(type_: pa.DataType) -> pa.DataType:
    return type_.storage_type if isinstance(type_, pa.BaseExtensionType) else type_


def plain(array: pa.Array) -> pa.Array:
    """One type for text, so that shards from different writers agree."""
    if isinstance(array, pa.DictionaryArray):
        return plain(array.dictionary).take(array.indices)
    if array.type == pa.binary_view():
        return array.cast(pa.binary())
    return array.cast(pa.string()) if array.type in _TEXT_TYPES[1:] else array


def texts_within(array: pa.Array) -> Iterator[pa.Array]:
    """All text and bytes in an array, at any depth. A dictionary gives each of its values."""
    array = _stored(array)
    if isinstance(array, pa.StructArray):
        for child in array.flatten():
            yield from texts_within(child)
    elif isinstance(array, pa.DictionaryArray) or array.type.num_fields:
        is_coded = isinstance(array, pa.DictionaryArray)
        yield from texts_within(array.dictionary if is_coded else array.values)
    elif _is_text_or_bytes(array.type):
        yield plain(array)


def _leaves(schema: pa.Schema, enters: Callable[[Leaf], bool]) -> dict[str, Leaf]:
    """A column goes before a field of the same name."""
    tops = [Leaf(field.name, (), storage_of(field.type)) for field in schema]
    columns = set(schema.names)
    found = (leaf for top in tops for leaf in _descend(top, enters))
    return {leaf.name: leaf for leaf in found if not (leaf.fields and leaf.name in columns)}


def _descend(leaf: Leaf, enters: Callable[[Leaf], bool]) -> Iterator[Leaf]:
    type_ = leaf.type
    if _is_list(type_) and storage_of(type_.value_type).num_fields and enters(leaf):
        yield from _descend(leaf._replace(type=storage_of(type_.value_type)), enters)
    elif pa.types.is_struct(type_) and type_.num_fields and not _is_spark(type_):
        for field in type_:
            inner = Leaf(leaf.column, (*leaf.fields, field.name), storage_of(field.type))
            yield from _descend(inner, enters)
    else:
        yield leaf


def _may_be_vectors(leaf: Leaf) -> bool:
    return is_number_list(leaf.type) or _is_spark(leaf.type) or is_vector_name(leaf.name)


def _only_items(lists: pa.Array, locate: numbers.Locate) -> pa.Array:
    """The item of each list of one, and null for each empty list."""
    lengths = numbers.lengths_of(lists)
    if (lengths > 1).any():
        row = int((lengths > 1).argmax())
        raise DataError(f"{locate(row)}: {cells.several(lengths[row])}")
    items = lists.flatten()
    return items if lengths.all() else items.take(pa.array(lengths.cumsum() - 1, mask=lengths == 0))


def _is_list(type_: pa.DataType) -> bool:
    return isinstance(type_, _LIST_TYPES) and not pa.types.is_map(type_)


def _depth(type_: pa.DataType) -> int:
    return 1 + _depth(type_.value_type) if _is_list(type_ := storage_of(type_)) else 0


def _is_spark(type_: pa.DataType) -> bool:
    return pa.types.is_struct(type_) and {"indices", "values"} <= {field.name for field in type_}


def _is_text_or_bytes(type_: pa.DataType) -> bool:
    return type_ in _TEXT_TYPES + _BYTE_TYPES or pa.types.is_fixed_size_binary(type_)


def _stored(array: pa.Array) -> pa.Array:
    return array.storage if isinstance(array, pa.ExtensionArray) else array
