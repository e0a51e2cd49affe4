"""Opening paths, folders, globs and lists of them as one source."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from typing import Any

from snstream.errors import DataError
from snstream.io.sources.base import Chain, Source
from snstream.io.sources.formats import Format, format_by_content
from snstream.io.sources.listing import list_files
from snstream.io.sources.stored import NoRowsError
from snstream.io.storage.places import Place
from snstream.io.storage.retry import retrying


def open_files(
    paths: Any, column: str | None, id_column: str | None, storage_options: dict[str, Any] | None
) -> Source:
    given = paths if isinstance(paths, list | tuple) else [paths]
    places = [Place.of(path, storage_options) for path in given]
    found = [item for place in places for item in retrying(partial(list_files, place), place)]
    if len(places) == 1 and found[0][0].path == places[0].path:
        return _open_file(*found[0], column, id_column)
    name = places[0].name if len(places) == 1 else f"{places[0]} and {len(places) - 1} more"
    parts = []
    for file, known in found:
        with suppress(NoRowsError):
            parts.append(_open_file(file, known, column, id_column))
    if not parts:
        raise NoRowsError(name)
    _agree_on_types(parts)
    chain = Chain(parts, name)
    if len(places) == 1:
        chain.location = places[0].location
    return chain


def _open_file(
    place: Place, known: Format | None, column: str | None, id_column: str | None
) -> Source:
    try:
        return (known or format_by_content(place)).open(place, column, id_column)
    except PermissionError as error:
        raise DataError(f"cannot read {place}: permission denied") from error


def _agree_on_types(parts: list[Source]) -> None:
    """Text shards give a column as integers only if every one of them can."""
    claims = [
        part.whole_columns for part in parts if part.n_rows and hasattr(part, "whole_columns")
    ]
    for claim in claims:
        claim.intersection_update(*claims)
