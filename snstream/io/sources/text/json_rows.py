"""JSON and JSON Lines: from records to vectors and side columns."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing, suppress
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa

from snstream.errors import DataError
from snstream.io.sources.columns import TableLayout, choose_layout
from snstream.io.sources.limits import MAX_COLUMNS
from snstream.io.sources.stored import NoRowsError
from snstream.io.sources.tables.cells import decode, is_missing, judge, text_array
from snstream.io.sources.tables.guessing import worth_a_search
from snstream.io.sources.tables.kinds import (
    LISTS,
    NUMBERS,
    SAMPLE_ROWS,
    Columns,
    Kind,
    Profile,
    with_late,
)
from snstream.io.sources.tables.names import is_vector_name
from snstream.io.sources.tables.numbers import Locate
from snstream.io.sources.text.decoding import blocks_of
from snstream.io.sources.text.json_shapes import KEY, JsonRow, json_records
from snstream.io.sources.text.parsed import Parsed, ParsedRows, place_of
from snstream.io.storage.places import Place


def parse_json(place: Place, column: str | None, id_column: str | None) -> Parsed:
    records = json_records(place, column)
    _, first = next(blocks_of(records, lambda record: record.size), (0, []))
    if not first:
        raise NoRowsError(place)
    values = _values(first)
    contents = {name: _content(seen) for name, seen in values.items()}
    first += (more := list(islice(records, 1)))
    if more and _may_begin_later(contents, column):
        with closing(json_records(place, column)) as again:
            contents = with_late(contents, _look_further(contents, again))
    columns = _columns(place, contents, values)
    layout = choose_layout(columns, column, id_column)
    content = contents[layout.vector_columns[0]]
    # Null and sparse rows take more room as numbers than as text.
    blocks = blocks_of(chain(first, records), lambda record: max(record.size, content.width))
    parsed = (_parse(place, block, layout, content, row) for row, block in blocks)
    return Parsed("JSON", layout, parsed, columns.of_kind(Kind.WHOLE))


def _values(block: Iterable[JsonRow]) -> dict[str, list[Any]]:
    values: dict[str, list[Any]] = {}
    for record in block:
        for name, value in record.fields.items():
            if len(seen := values.setdefault(name, [])) < SAMPLE_ROWS and not is_missing(value):
                seen.append(value)
    return values


def _content(values: Sequence[Any]) -> Profile:
    types = Counter(map(type, values))
    if (types[int] + types[float]) * 2 >= len(values) > 0:
        return Profile(Kind.REAL if types[float] else Kind.WHOLE)
    return judge(values)


def _may_begin_later(contents: Mapping[str, Profile], column: str | None) -> bool:
    empty = [name for name, content in contents.items() if content.kind is Kind.EMPTY]
    if column in contents:
        return column in empty
    return worth_a_search(contents) or any(map(is_vector_name, empty))


def _look_further(known: Mapping[str, Profile], records: Iterable[JsonRow]) -> dict[str, Profile]:
    """Judge the fields that begin empty or absent by their first values, wherever those lie."""
    late: dict[str, Profile] = {}
    filled = {name for name, content in known.items() if content.kind is not Kind.EMPTY}
    for _, block in blocks_of(records, lambda record: record.size):
        found = {name: seen for name, seen in _values(block).items() if seen and name not in filled}
        late.update((name, _content(seen)) for name, seen in found.items())
        filled.update(found)
        if len(late) > MAX_COLUMNS or not worth_a_search(late):
            break
    return late


def _columns(place: Place, contents: dict[str, Profile], values: dict[str, list[Any]]) -> Columns:
    kinds = {name: content.kind for name, content in contents.items()}
    if kinds.get("vector") in NUMBERS and kinds.keys() <= {"vector", KEY}:
        raise DataError(f"{place} holds single numbers, but each row must be a list of them")

    def sample(name: str) -> np.ndarray:
        found = (v if type(v) in (int, float) else np.nan for v in values.get(name, []))
        return np.array([value if abs(value) < 1e308 else np.nan for value in found], float)

    by_position = next(iter(kinds), None) == "0" and len(set(kinds.values())) > 1
    index = ("0",) if by_position and (kinds["0"] not in NUMBERS or len(kinds) == 2) else ()
    named = not (by_position and all(map(str.isdecimal, kinds)))
    return Columns(place.name, contents, sample, index, named)


def _parse(
    place: Place, block: list[JsonRow], layout: TableLayout, content: Profile, first: int
) -> ParsedRows:
    def locate(row: int) -> str:
        return place_of(place, first + row, block[row].line)

    if layout.lists:
        name = layout.vector_columns[0]
        vectors = [_vector(record, name, locate, row) for row, record in enumerate(block)]
    else:
        vectors = [list(map(record.fields.get, layout.vector_columns)) for record in block]
        content = Profile(Kind.LIST, len(layout.vector_columns))
    side = [text_array([r.fields.get(name) for r in block]) for name in layout.side_columns]
    lines, records = [record.line for record in block], [record.whole for record in block]
    return ParsedRows(lines, _lists(vectors, content, locate), side, records)


def _vector(record: JsonRow, name: str, locate: Locate, row: int) -> Any:
    """A record's vector. One that lies deeper or higher than the others must not pass for null."""
    if (vector := record.fields.get(name)) is not None:
        return vector
    for other, value in record.fields.items():
        related = name.startswith(f"{other}.") or other.startswith(f"{name}.")
        if related and (content := judge([value])).kind in (*LISTS, Kind.UNREADABLE):
            fault = content.fault or f"the vector is not in {name!r}, as the others are"
            raise DataError(f"{locate(row)}, field {other!r}: {fault}")
    return None


def _lists(vectors: list[Any], content: Profile, locate: Locate) -> pa.Array:
    if all(vector is None or isinstance(vector, list) for vector in vectors):
        # Where this fails, the careful way below finds the place.
        with suppress(pa.ArrowException, OverflowError, ValueError):
            return pa.array(vectors, pa.list_(pa.float64()))
    return decode(vectors, content, locate)
