"""Opening paths, folders, globs and lists of them as one source."""

from __future__ import annotations

from typing import Any

from snstream.errors import DataError
from snstream.io.sources.base import Chain, Source
from snstream.io.sources.formats import Format, format_by_content
from snstream.io.sources.listing import list_files
from snstream.io.storage import Place


def open_files(
    paths: Any, column: str | None, id_column: str | None, storage_options: dict[str, Any] | None
) -> Source:
    given = paths if isinstance(paths, list | tuple) else [paths]
    places = [Place.of(path, storage_options) for path in given]
    found = [item for place in places for item in list_files(place)]
    parts = [_open_file(file, known, column, id_column) for file, known in found]
    if len(places) == 1 and found[0][0].path == places[0].path:
        return parts[0]
    if len(places) > 1:
        return Chain(parts, f"{places[0]} and {len(places) - 1} more")
    chain = Chain(parts, places[0].name)
    chain.location = places[0].location
    return chain


def _open_file(
    place: Place, known: Format | None, column: str | None, id_column: str | None
) -> Source:
    try:
        return (known or format_by_content(place)).open(place, column, id_column)
    except PermissionError as error:
        raise DataError(f"cannot read {place}: permission denied") from error
