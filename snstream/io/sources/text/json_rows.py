"""JSON and JSON Lines: from records to vectors and side columns."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from snstream.errors import DataError
from snstream.io.sources.columns import SAMPLE_ROWS, Columns, Kind, TableLayout, choose_layout
from snstream.io.sources.stored import NoRowsError
from snstream.io.sources.tables.numbers import Locate, is_printed_list, parse_lists, parse_numbers
from snstream.io.sources.text.decoding import blocks_of
from snstream.io.sources.text.json_shapes import KEY, Record, is_vector, json_records
from snstream.io.sources.text.spill import Block, Parsed, place_of
from snstream.io.storage.places import Place


def parse_json(place: Place, column: str | None, id_column: str | None) -> Parsed:
    blocks = blocks_of(json_records(place, column), lambda record: record.size)
    first = next(blocks, None)
    if first is None:
        raise NoRowsError(place)
    columns = _columns(place, first)
    layout = choose_layout(columns, column, id_column)
    parsed = _blocks(place, chain([first], blocks), layout)
    return Parsed("JSON", layout, parsed, columns.of_kind(Kind.WHOLE))


def _columns(place: Place, block: Sequence[Record]) -> Columns:
    values: dict[str, list[Any]] = {}
    for record in block:
        for name, value in record.fields.items():
            if len(seen := values.setdefault(name, [])) < SAMPLE_ROWS and value not in (None, []):
                seen.append(value)
    kinds = {name: _kind(seen) for name, seen in values.items()}
    if kinds.get("vector") in (Kind.REAL, Kind.WHOLE) and kinds.keys() <= {"vector", KEY}:
        raise DataError(f"{place} holds single numbers, but each row must be a list of them")

    def sample(name: str) -> np.ndarray:
        return np.array([v if type(v) in (int, float) else np.nan for v in values[name]], float)

    by_position = next(iter(kinds), None) == "0" and len(set(kinds.values())) > 1
    index = ("0",) if by_position and (kinds["0"] is Kind.OTHER or len(kinds) == 2) else ()
    return Columns(place.name, kinds, sample, index)


def _kind(values: Sequence[Any]) -> Kind:
    votes = Counter(map(_kind_of_value, values))
    numbers = votes[Kind.REAL] + votes[Kind.WHOLE]
    if numbers * 2 >= len(values) > 0:
        return Kind.REAL if votes[Kind.REAL] else Kind.WHOLE
    return votes.most_common(1)[0][0] if votes else Kind.OTHER


def _kind_of_value(value: Any) -> Kind:
    if isinstance(value, str):
        return Kind.PRINTED_LIST if is_printed_list(value) else Kind.OTHER
    if isinstance(value, list):
        return Kind.LIST if is_vector(value) else Kind.OTHER
    return {int: Kind.WHOLE, float: Kind.REAL}.get(type(value), Kind.OTHER)


def _blocks(place: Place, blocks: Iterable[list[Record]], layout: TableLayout) -> Iterator[Block]:
    first = 0
    for block in blocks:
        yield _parse(place, block, layout, first)
        first += len(block)


def _parse(place: Place, block: list[Record], layout: TableLayout, first: int) -> Block:
    def locate(row: int) -> str:
        return place_of(place, first + row, block[row].line)

    def values(name: str) -> list[Any]:
        return [record.fields.get(name) for record in block]

    if layout.lists:
        vectors = values(layout.vector_columns[0])
    else:
        vectors = [list(map(record.fields.get, layout.vector_columns)) for record in block]
    side = [pa.array(map(_as_text, values(name)), pa.string()) for name in layout.side_columns]
    return Block([record.line for record in block], _lists(vectors, locate), side)


def _lists(vectors: list[Any], locate: Locate) -> pa.Array:
    if all(vector is None or isinstance(vector, str) for vector in vectors):
        return parse_lists(pa.array(vectors, pa.string()), locate)
    try:
        if not any(isinstance(vector, str | dict) for vector in vectors):
            return pa.array(vectors, pa.list_(pa.float64()))
    except (pa.ArrowException, OverflowError):
        pass  # The careful way below finds the place.
    rows = [_numbers(vector, locate(row)) for row, vector in enumerate(vectors)]
    return pa.array(rows, pa.list_(pa.float64()))


def _numbers(vector: Any, place: str) -> np.ndarray | None:
    if vector is None:
        return None
    if not isinstance(vector, list):
        raise DataError(f"{place}: {vector!r:.40} is not a list of numbers")
    return parse_numbers(pa.array(map(_as_text, vector), pa.string()), lambda _: place)


def _as_text(value: Any) -> str | None:
    if value is None:
        return None
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    # JSON can escape half of a surrogate pair, which UTF-8 cannot hold.
    return text if text.isascii() else text.encode(errors="replace").decode()
