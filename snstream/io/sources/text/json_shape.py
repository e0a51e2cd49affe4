"""Telling from the beginning of a JSON object whether its members are rows or columns."""

from collections.abc import Iterable, Iterator
from typing import Any

from snstream.errors import DataError
from snstream.io.sources.base import MAX_COLUMNS
from snstream.io.sources.choosing import names as n
from snstream.io.sources.tables.cells import is_vector, profile_of_cells
from snstream.io.storage.places import Place

_MOST_ENVELOPE_KEYS = 16


def holds_vector(value: Any) -> bool:
    return is_vector(value) or profile_of_cells([value], False).width > 1


def envelope_of(top: dict[str, Any]) -> str:
    """The path of the inner object that has the list of rows, as in Elasticsearch's `hits.hits`."""
    paths = list(_lists_of_rows(top, ()))
    return ".".join(paths[0]) if len(paths) == 1 else ""


def are_rows(place: Place, members: dict[str, Any], column: str | None) -> bool:
    inner: dict[str, Any] = {
        key: value for key, value in members.items() if isinstance(value, list | dict)
    }
    if all(isinstance(value, dict) for value in inner.values()):
        return not inner or _are_objects_rows(place, inner, column)
    if any(is_id_column(*member) or _is_dimension(member[0]) for member in inner.items()):
        return False
    return all(not x or (is_vector(x) and len(x) <= MAX_COLUMNS) for x in inner.values())


def is_id_column(key: str, value: Any) -> bool:
    """Among the keys of word vectors, "id" is a word."""
    return n.bare(key) in n.KEYS and isinstance(value, list) and float not in map(type, value)


def _are_objects_rows(place: Place, objects: dict[str, dict[str, Any]], column: str | None) -> bool:
    """pandas saves a table as an object of objects both by index and by columns."""
    keys = list(next(filter(None, objects.values()), ()))
    if len(keys) > MAX_COLUMNS:
        return False
    outer = {key: list(each.values()) for key, each in objects.items()}
    inner = {key: [each.get(key) for each in objects.values()] for key in keys}
    if _are_named_as_columns(outer) != _are_named_as_columns(inner):
        return _are_named_as_columns(inner)
    rows_fit = all(map(_is_of_one_type, inner.values()))
    columns_fit = all(map(_is_of_one_type, outer.values()))
    if rows_fit != columns_fit or min(len(keys), len(objects)) < 2:
        return rows_fit if rows_fit != columns_fit else len(objects) > len(keys)
    if column is None:
        raise DataError(
            f"{place} is an object of objects, which does not tell rows from columns. If the inner "
            f"keys are the dimensions, pass --column '{keys[0]}:{keys[-1]}' (column=); if the "
            "outer ones are, their first:last. Saving it with orient='records' leaves no doubt"
        )
    return column == f"{keys[0]}:{keys[-1]}" or (column in keys and column not in objects)


def _are_named_as_columns(members: dict[str, list[Any]]) -> bool:
    return any(
        is_id_column(key, values)
        or _is_dimension(key)
        or (n.is_vector_name(key) and any(map(holds_vector, values[:32])))
        for key, values in members.items()
    )


def _is_dimension(key: str) -> bool:
    return key[len(stem := n.stem_of(key)) :] in ("0", "1") and n.is_dimension_name(stem)


def _is_of_one_type(values: Iterable[Any]) -> bool:
    return len({float if type(x) is int else type(x) for x in values if x is not None}) <= 1


def _lists_of_rows(members: dict[str, Any], path: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    for key, value in members.items() if len(members) <= _MOST_ENVELOPE_KEYS else ():
        if isinstance(value, dict):
            yield from _lists_of_rows(value, (*path, key))
        elif isinstance(value, list) and any(isinstance(x, list | dict) for x in value[:1]):
            yield from [path] if any(map(holds_vector, value[:32])) else ()
