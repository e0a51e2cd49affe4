"""JSON Lines, and any rows of JSON, as Arrow tables."""

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain
from types import NoneType
from typing import Any

import numpy as np
import pyarrow as pa

from snstream.errors import DataError
from snstream.io.sources.formats import suffix_of
from snstream.io.sources.tables.casting import text_array
from snstream.io.sources.tables.cells import is_sparse, is_vector
from snstream.io.sources.text.blocks import LINE, MIXED
from snstream.io.sources.text.decoding import MAX_LINE, Line, blocks_of, lines_of, open_text
from snstream.io.sources.text.imported import Parsed
from snstream.io.sources.whole_rows import VECTORS
from snstream.io.storage.places import Place

_DECODER = json.JSONDecoder(strict=False)
_TYPES: dict[frozenset[type], list[pa.DataType]] = {
    frozenset(): [pa.null()],
    frozenset([bool]): [pa.bool_()],
    frozenset([int]): [pa.int64(), pa.uint64()],
    frozenset([float]): [pa.float64()],
    frozenset([int, float]): [pa.float64()],
    frozenset([str]): [pa.string()],
}
_MOST_RARE_KEYS = 256
"""An inner object with more keys, most of them absent, is a map, as of words to their weights. It
stays text, since a field for each key would fill memory."""
_DEEPEST = 32
"""Arrow's files hold no more than 64 levels."""


def holds_json_lines(place: Place) -> bool:
    """JSON Lines is often named .json, and a list of all rows .jsonl."""
    with open_text(place) as file:
        lines = (line for line in iter(lambda: file.readline(MAX_LINE), "") if line.strip())
        first, second = next(lines, "null"), next(lines, None)
    try:
        value = _DECODER.decode(first)
    except (ValueError, RecursionError):
        return False
    is_one_row = is_vector(value) or not isinstance(value, list)
    return bool(second) or (is_one_row and suffix_of(place.path) in (".jsonl", ".ndjson"))


def parse_json_lines(place: Place) -> Parsed:
    def table(block: list[Line]) -> pa.Table:
        rows = table_of([record_of(_decoded(place, line)) for line in block])
        return rows.append_column(LINE, pa.array([line.number for line in block]))

    filled = (line for line in lines_of(place) if not line.text.isspace())
    return Parsed("JSON", map(table, blocks_of(filled, lambda line: len(line.text))))


def tables_of(records: Iterable[dict[str, Any]]) -> Iterator[pa.Table]:
    return map(table_of, blocks_of(records, _size_of))


def record_of(value: Any) -> dict[str, Any]:
    """A row as an object. The items of a list such as ["a", [1, 2]] are named by position."""
    if is_sparse(value):  # Apart from their indices, the values would pass for a dense vector.
        sparse = {name: value.pop(name, None) for name in ("size", "indices", "values")}
        return value | {"values": sparse}
    if isinstance(value, list) and value and not is_vector(value):
        return {str(position): item for position, item in enumerate(value)}
    return value if isinstance(value, dict) else {VECTORS: value}


def table_of(records: Sequence[dict[str, Any]]) -> pa.Table:
    fields, arrays = [], []
    for name in dict.fromkeys(chain.from_iterable(records)) or [VECTORS]:
        mixed: list[bool] = []
        arrays.append(_array_of([record.get(name) for record in records], mixed))
        fields.append(pa.field(_storable(name), arrays[-1].type, metadata=MIXED if mixed else None))
    return pa.table(arrays, schema=pa.schema(fields))


def _decoded(place: Place, line: Line) -> Any:
    try:
        return _DECODER.decode(line.text)
    except (ValueError, RecursionError) as error:
        near = line.text[getattr(error, "pos", 0) :][:30].rstrip()
        cause = getattr(error, "msg", error)
        raise DataError(
            f"{place}, line {line.number}: not valid JSON at {near!r}: {cause}"
        ) from None


def _array_of(values: list[Any], mixed: list[bool], depth: int = 0) -> pa.Array:
    """What has no one type becomes text, at its own depth, and is noted in `mixed`."""
    types = frozenset(map(type, values)) - {NoneType}
    if float in types and not types <= {int, float}:  # pandas has NaN for a gap in any column.
        values = [None if value != value else value for value in values]
        types = frozenset(map(type, values)) - {NoneType}
    for type_ in _TYPES.get(types, ()):
        with suppress(pa.ArrowException, OverflowError, UnicodeError):
            return pa.array(values, type_)
    if types in ({list}, {dict}) and depth < _DEEPEST:
        nulls = pa.array([value is None for value in values])
        items = list(chain.from_iterable(filter(None, values)))
        if types == {list}:
            offsets = np.cumsum([0, *(len(value or ()) for value in values)])
            return pa.ListArray.from_arrays(offsets, _array_of(items, mixed, depth + 1), mask=nulls)
        if not (keys := dict.fromkeys(items)):
            return pa.array(values)
        if len(keys) <= _MOST_RARE_KEYS or 2 * len(items) > len(keys) * nulls.false_count:
            inner = ([value.get(key) if value else None for value in values] for key in keys)
            children = [_array_of(each, mixed, depth + 1) for each in inner]
            return pa.StructArray.from_arrays(children, list(map(_storable, keys)), mask=nulls)
    mixed += [True] * (types != {str})
    return text_array(values)


def _storable(name: str) -> str:
    return name.encode(errors="replace").decode()


def _size_of(value: Any) -> int:
    """About the length of its text."""
    if isinstance(value, dict):
        return sum(map(_size_of, value.values()))
    if isinstance(value, list):
        return len(value) * _size_of(value[0]) if value else 0
    return len(value) if isinstance(value, str) else 16
