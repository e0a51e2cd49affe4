"""Objects within objects in JSON: the fields of one row, and the envelope around all rows."""

from collections import deque
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

from snstream.io.sources.tables.cells import is_sparse, is_vector, judge
from snstream.io.sources.tables.kinds import LISTS
from snstream.io.sources.tables.names import MANY, is_id_name
from snstream.io.sources.text.decoding import open_text
from snstream.io.sources.text.json_scanner import Scanner
from snstream.io.storage.places import Place


def fields_of(value: Any) -> dict[str, Any]:
    if isinstance(value, dict):
        return _flattened(value)
    if isinstance(value, list) and value and not is_vector(value):
        return {str(position): item for position, item in enumerate(value)}
    return {"vector": value}


def _flattened(fields: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    if is_sparse(fields):
        # Apart from their indices, the values would pass for a dense vector.
        sparse = {name: fields.get(name) for name in ("size", "indices", "values")}
        fields = {name: value for name, value in fields.items() if name not in sparse}
        flat[f"{prefix}values"] = sparse
    for name, value in fields.items():
        # Embedding services wrap a single answer in a list.
        if isinstance(value, list) and len(value) == 1 and isinstance(value[0], dict | list):
            value = value[0]
        if isinstance(value, dict):
            flat.update(_flattened(value, f"{prefix}{name}."))
        else:
            flat[prefix + name] = value
    return flat


def holds_vector(value: Any) -> bool:
    return any(
        is_vector(cell) or (isinstance(cell, str | dict) and judge([cell]).width >= MANY)
        for cell in fields_of(value).values()
    )


def envelope_of(place: Place) -> tuple[str, ...]:
    """The names that lead to the rows, where a service wraps them in objects within objects."""
    with open_text(place) as text:
        scanner = Scanner(text)
        if scanner.peek() != "{":
            return ()
        found = _lists_of_rows(scanner, ())
        path = next(found, ())
        # With vectors anywhere else, the outer objects are themselves rows or columns.
        return path if path and next(found, None) is None else ()


def _lists_of_rows(scanner: Scanner, path: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    """The path of each object that holds a list of rows, and () for what rules out an envelope."""
    for count, name in enumerate(scanner.entries()):
        if count == 16 or len(path) > 8:
            yield ()
        if scanner.peek() == "{":
            yield from _lists_of_rows(scanner, (*path, str(name)))
        elif scanner.peek() == "[":
            items = (item.value for item in scanner.items() if item.value is not None)
            first = list(islice(items, 32))
            if is_vector(first):
                whole = all(type(item) is int for item in first)
                if not whole or (len(first) >= MANY and not is_id_name(str(name))):
                    yield ()
            elif any(map(holds_vector, chain(first, items))):
                yield path if len(first) > 1 or isinstance(first[0], dict) else ()
            deque(items, 0)
        elif judge([scanner.item().value]).kind in LISTS:
            yield ()
