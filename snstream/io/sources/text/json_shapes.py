"""The ways in which JSON lays out a table, each turned into a stream of records."""

import json
import re
import tempfile
from collections import deque
from collections.abc import Generator, Iterator
from itertools import islice
from typing import IO, Any, NamedTuple

from snstream.errors import DataError, warn
from snstream.io.sources.formats import suffix_of
from snstream.io.sources.tables.cells import is_vector
from snstream.io.sources.tables.names import is_id_name
from snstream.io.sources.text.decoding import BLOCK_CHARACTERS, open_text
from snstream.io.sources.text.json_nesting import envelope_of, fields_of, holds_vector
from snstream.io.sources.text.json_scanner import Item, Scanner
from snstream.io.sources.whole_rows import VECTORS
from snstream.io.storage.places import Place

KEY = "key"
"""The column for the keys of an object that maps each to a row."""

_DIMENSION = re.compile(r"(dim|dimension)[_ ]?[01]", re.IGNORECASE)


class JsonRow(NamedTuple):
    line: int
    size: int
    """The length of its text."""
    fields: dict[str, Any]
    """With the fields of inner objects under dotted names."""
    whole: dict[str, Any]
    """As it was written, for a copy."""


def json_records(place: Place, column: str | None) -> Generator[JsonRow, None, None]:
    try:
        yield from _records(place, column)
    except RecursionError:
        raise DataError(f"{place}: its JSON is nested too deeply") from None


def _records(place: Place, column: str | None) -> Iterator[JsonRow]:
    sequence = _is_sequence(place)
    path = () if sequence else envelope_of(place)
    by_column = bool(path) or (not sequence and _is_by_column(place))
    with open_text(place) as text:
        scanner = Scanner(text)
        if by_column:
            yield from _from_within(scanner, path, column)
        else:
            items = scanner.sequence() if sequence else scanner.items()
            yield from (_record(_as_row(place, item)) for item in items)
        scanner.expect_end()


def _as_row(place: Place, item: Item) -> Item:
    """Refuse a column of ids that turns up after other columns were taken for rows."""
    named = item.key is not None and isinstance(item.value, list) and is_id_name(item.key)
    if named and {*map(type, item.value)} == {str} and not is_vector(item.value):
        raise DataError(
            f"{place}, line {item.line}: {item.key!r} is a column of ids, but the lists above it "
            "look like rows. Put it first, or save the table as a list of records"
        )
    return item


def _record(item: Item) -> JsonRow:
    fields = fields_of(item.value)
    whole = item.value
    if not isinstance(whole, dict):
        whole = {VECTORS: whole} if "vector" in fields else fields
    if item.key is not None:
        key = {"index" if KEY in fields else KEY: item.key}
        fields, whole = key | fields, key | whole
    return JsonRow(item.line, len(item.text), fields, whole)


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


def _from_within(scanner: Scanner, path: tuple[str, ...], column: str | None) -> Iterator[JsonRow]:
    if not path:
        yield from _from_members(scanner, column)
    for name in scanner.entries() if path else ():
        if name == path[0] and scanner.peek() == "{":
            yield from _from_within(scanner, path[1:], column)
        else:
            scanner.item()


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
    first = list(islice((item for item in items if item.value is not None), 32))
    types = {float if type(item.value) is int else type(item.value) for item in first}
    if first and first[0].key is None:
        ids = is_id_name(name) and all(type(item.value) is int for item in first)
        spans = (
            ids or bool(_DIMENSION.fullmatch(name)) or not is_vector([item.value for item in first])
        )
    else:
        # A row mixes types or has a single field. A column has many values of one type.
        spans = len(types) == 1 and (len(first) > 1 or first[0].key == "0")
    if not spans:
        deque(items, 0)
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
            offset += sum(map(len, lines))
            left -= len(lines)
            for text in map(bytes.decode, lines):
                line, key, value = json.loads(text, strict=False)
                yield Item(line, text, value, key)


def _from_members(scanner: Scanner, column: str | None) -> Iterator[JsonRow]:
    # Columns lie one after another, so rows can be put together only from a copy.
    with tempfile.TemporaryFile() as file:
        members = dict(_set_aside(scanner, file))
        names = None
        if {"columns", "data"} <= members.keys():
            names = [str(item.value) for item in members.pop("columns").items(file)]
        main, columns = _columns(scanner.place, members, column)
        for items in zip(*(member.items(file) for member in columns.values()), strict=True):
            row = dict(zip(columns, items, strict=True))
            if row[main].value is None and isinstance(columns[main].first.value, dict):
                row[main] = row[main]._replace(value={})
            yield _joined(scanner.place, row, main, names)


def _set_aside(scanner: Scanner, file: IO[bytes]) -> Iterator[tuple[str, _Member]]:
    for name in scanner.entries():
        if scanner.peek() not in ("[", "{") or name == "schema":
            scanner.item()
            continue
        offset = file.tell()
        length, first = 0, None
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
        return name == column, holds_vector(member.first.value), member.length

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


def _warn_of_grid(place: Place, members: dict[str, _Member], length: int) -> None:
    if not any(map(is_id_name, members)):
        warn(
            f"{place} is an object of objects of numbers, which does not tell rows from columns. "
            f"It is read as pandas reads it, as {length} rows of {len(members)} columns. "
            "Saving it with orient='records' or 'split' leaves no doubt"
        )


def _joined(place: Place, items: dict[str, Item], main: str, names: list[str] | None) -> JsonRow:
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
