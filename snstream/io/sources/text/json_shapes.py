"""The ways in which JSON lays out a table, each turned into a stream of records."""

from __future__ import annotations

import json
import tempfile
import warnings
from collections.abc import Iterator
from itertools import islice
from typing import IO, Any, NamedTuple

from snstream.errors import DataError
from snstream.io.sources.columns import is_id_name
from snstream.io.sources.formats import suffix_of
from snstream.io.sources.tables.numbers import MISSING, looks_numeric
from snstream.io.sources.text.decoding import BLOCK_CHARACTERS, open_text
from snstream.io.sources.text.json_scanner import Item, Scanner
from snstream.io.storage.places import Place

KEY = "key"
"""The column for the keys of an object that maps each to a row."""


class Record(NamedTuple):
    line: int
    size: int
    """The length of its text."""
    fields: dict[str, Any]


def json_records(place: Place, column: str | None) -> Iterator[Record]:
    sequence = _is_sequence(place)
    by_column = not sequence and _is_by_column(place)
    with open_text(place) as text:
        scanner = Scanner(text)
        if by_column:
            yield from _from_members(scanner, column)
        else:
            yield from map(_record, scanner.sequence() if sequence else scanner.items())
        scanner.expect_end()


def is_vector(value: Any) -> bool:
    """Whether a value is a list of numbers, perhaps in quotes, as far as its two ends tell."""
    if not isinstance(value, list) or not value:
        return False
    ends = [item for item in value[:4] + value[-4:] if str(item).lower() not in MISSING]
    if all(isinstance(item, str) and looks_numeric(item) for item in ends):
        return any("." in item for item in ends) if ends else "" not in value
    return all(type(item) in (int, float) for item in ends)


def _record(item: Item) -> Record:
    fields = _fields(item.value)
    if item.key is not None:
        fields = {"index" if KEY in fields else KEY: item.key, **fields}
    return Record(item.line, len(item.text), fields)


def _fields(value: Any) -> dict[str, Any]:
    if isinstance(value, dict):
        return _flattened(value)
    if isinstance(value, list) and value and not is_vector(value):
        return {str(position): item for position, item in enumerate(value)}
    return {"vector": value}


def _flattened(fields: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat = {}
    for name, value in fields.items():
        # Embedding services wrap a single answer in a list.
        if isinstance(value, list) and len(value) == 1 and isinstance(value[0], dict | list):
            value = value[0]
        if isinstance(value, dict):
            flat.update(_flattened(value, f"{prefix}{name}."))
        else:
            flat[prefix + name] = value
    return flat


def _is_sequence(place: Place) -> bool:
    """Whether the file holds a value for each row. JSON Lines is often named .json."""
    with open_text(place) as text:
        head = text.read(4 * BLOCK_CHARACTERS).lstrip()
    try:
        first, end = json.JSONDecoder(strict=False).raw_decode(head)
    except (ValueError, RecursionError):
        return head[:1] not in ("[", "{")
    if not isinstance(first, list | dict) or head[end:].lstrip()[:1] in ("[", "{"):
        return True
    one_row = isinstance(first, dict) or is_vector(first)
    return one_row and suffix_of(place.path) in (".jsonl", ".ndjson")


def _is_by_column(place: Place) -> bool:
    """Whether the top is an object whose members are columns, or hold the rows, and not rows."""
    with open_text(place) as text:
        scanner = Scanner(text)
        if scanner.peek() != "{":
            return False
        for name in islice(scanner.entries(), 16):
            if scanner.peek() not in ("[", "{"):
                scanner.item()
            elif _spans_rows(str(name), scanner.items()):
                return True
    return False


def _spans_rows(name: str, items: Iterator[Item]) -> bool:
    """Judge a member by its first items. One that is a single row is consumed whole."""
    first = [item for item in islice(items, 32) if item.value is not None]
    types = {float if type(item.value) is int else type(item.value) for item in first}
    if first and first[0].key is None:
        ids = is_id_name(name) and all(type(item.value) is int for item in first)
        spans = ids or not is_vector([item.value for item in first])
    else:
        # A row mixes types or has a single field. A column has many values of one type.
        spans = len(types) == 1 and (len(first) > 1 or first[0].key == "0")
    if not spans:
        for _ in items:
            continue
    return spans


class _Member(NamedTuple):
    """An array or object of the top object, set aside in a temporary file an item a line."""

    offset: int
    length: int
    first: Item

    def items(self, file: IO[bytes]) -> Iterator[Item]:
        offset, left = self.offset, self.length
        while left:
            file.seek(offset)
            lines = file.readlines(4096)[:left]
            offset, left = offset + sum(map(len, lines)), left - len(lines)
            for text in map(bytes.decode, lines):
                line, key, value = json.loads(text, strict=False)
                yield Item(line, text, value, key)


def _from_members(scanner: Scanner, column: str | None) -> Iterator[Record]:
    # Columns lie one after another, so rows can be put together only from a copy.
    with tempfile.TemporaryFile() as file:
        members = dict(_set_aside(scanner, file))
        names = None
        if {"columns", "data"} <= members.keys():
            names = [str(item.value) for item in members.pop("columns").items(file)]
        main, columns = _columns(scanner.place, members, column)
        for items in zip(*(member.items(file) for member in columns.values()), strict=True):
            yield _joined(scanner.place, dict(zip(columns, items, strict=True)), main, names)


def _set_aside(scanner: Scanner, file: IO[bytes]) -> Iterator[tuple[str, _Member]]:
    for name in scanner.entries():
        if scanner.peek() not in ("[", "{") or name == "schema":
            scanner.item()
            continue
        offset, length, first = file.tell(), 0, None
        for item in scanner.items():
            text = item.text.replace("\n", " ")
            file.write(f"[{item.line},{json.dumps(item.key)},{text}]\n".encode())
            length += 1
            first = item if first is None or first.value is None else first
        if first is not None:
            yield str(name), _Member(offset, length, first)


def _columns(
    place: Place, members: dict[str, _Member], column: str | None
) -> tuple[str, dict[str, _Member]]:
    """The member that sets the number of rows, and all that run alongside it."""

    def rank(name: str) -> tuple[bool, bool, int]:
        member = members[name]
        return name == column, _holds_vector(member.first.value), member.length

    if not members:
        return "", {}
    main = max(members, key=rank)
    length, keyed = members[main].length, members[main].first.key is not None
    for name, member in members.items():
        if is_id_name(name) and member.length != length:
            raise DataError(f"{place}: {name!r} has {member.length} items, {main!r} has {length}")
    if keyed and all(type(m.first.value) in (int, float) for m in members.values()):
        _warn_of_grid(place, members, length)
    alongside = {
        name: member
        for name, member in members.items()
        if member.length == length and (member.first.key is not None) == keyed
    }
    return main, alongside


def _holds_vector(value: Any) -> bool:
    return any(map(is_vector, _fields(value).values()))


def _warn_of_grid(place: Place, members: dict[str, _Member], length: int) -> None:
    if not any(map(is_id_name, members)):
        warnings.warn(
            f"{place} is an object of objects of numbers, which does not tell rows from columns. "
            f"It is read as pandas reads it, as {length} rows of {len(members)} columns. "
            "Saving it with orient='records' or 'split' leaves no doubt",
            stacklevel=1,
        )


def _joined(place: Place, items: dict[str, Item], main: str, names: list[str] | None) -> Record:
    lead = items[main]
    if any(item.key != lead.key for item in items.values()):
        raise DataError(f"{place}, line {lead.line}: the columns do not have the same keys")
    fields = {name: item.value for name, item in items.items()}
    if names is not None and isinstance(row := fields.pop("data", None), list):
        if len(row) != len(names):
            raise DataError(
                f"{place}, line {lead.line}: {len(row)} values for {len(names)} columns"
            )
        fields.update(zip(names, row, strict=True))
    elif isinstance(lead.value, dict):
        fields.update(fields.pop(main))
    size = sum(len(item.text) for item in items.values())
    return _record(Item(lead.line, "", fields, lead.key))._replace(size=size)
