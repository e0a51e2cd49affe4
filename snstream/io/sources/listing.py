"""Finding the files, stores and tables that a path, folder or glob stands for."""

import glob
import posixpath
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from snstream.errors import MissingFileError
from snstream.io.sources.formats import (
    DELTA,
    LANCE,
    PARQUET,
    ZARR,
    Format,
    format_by_name,
    format_of_folder,
    is_zarr,
)
from snstream.io.storage.places import Place
from snstream.io.storage.retry import is_denial

_UNFINISHED = re.compile(r"\.(partial|part|tmp|lock|crc|incomplete|crdownload)$|~$")
_NOTES = re.compile(
    r"(readme|licen[cs]e|notice|changelog|citation)(\.txt)?$"
    r"|(dataset_infos?|dataset_dict|state|meta|metadata|manifest|config|schema)\.json$"
    # What `datasets` leaves beside a saved set after `map` or `shuffle`.
    r"|cache-[0-9a-f]{16}.*\.arrow$",
    re.IGNORECASE,
)
_WITHIN_TABLE = re.compile(r".*=.*|data|\w{1,2}|[01]{4,8}")
"""The folders that tables make for their files: partitions, and prefixes that spread the load."""


class Found(NamedTuple):
    """A file, or a folder that is one store or table."""

    place: Place
    format: Format | None
    """What its name tells, or a folder's content."""
    size: int = 0
    clutter: bool = False
    only: frozenset[str] | None = None
    """For a table that was reached through some of its files, their paths within it."""


def natural_key(path: str) -> list[list[str | int]]:
    """Order paths folder by folder, and runs of digits by value: part-2 before part-10."""
    return [
        [int(run) if odd % 2 else run for odd, run in enumerate(re.split(r"(\d+)", name))]
        for name in path.split("/")
    ]


def list_files(place: Place) -> list[Found]:
    """All that lies at a place, in natural order."""
    if place.on_web:
        return [_on_web(place)]
    if place.path == "/" or place.exists():  # The root of an archive has no entry of its own.
        if place.path != "/" and not place.fs.isdir(place.path):
            return [Found(place, format_by_name(place.path))]
        found = _walk(place)
    elif not glob.has_magic(place.path):
        raise MissingFileError(f"no such file or folder: {place}")
    elif matches := place.fs.glob(place.path, detail=True):
        found = _matched(place, matches)
    else:
        raise MissingFileError(f"no file matches {place}")
    return sorted(found, key=lambda item: natural_key(item.place.path))


def with_tables(found: list[Found]) -> list[Found]:
    """Put each table in place of its files, since only its log tells which rows are live."""
    known: dict[str, Found | None] = {}
    files: dict[str, set[str]] = {}
    joined = []
    for item in found:
        inside = item.format in (PARQUET, LANCE) and not item.place.on_web
        if not inside or (table := _table_around(item.place, known)) is None:
            joined.append(item)
            continue
        if table.place.path not in files:
            joined.append(table)
        path = posixpath.relpath(item.place.path, table.place.path)
        files.setdefault(table.place.path, set()).add(path)
    only = {path: frozenset(paths) for path, paths in files.items()}
    return [item._replace(only=only.get(item.place.path)) for item in joined]


def _table_around(place: Place, known: dict[str, Found | None]) -> Found | None:
    folder = place.parent
    if folder.path not in known:
        known[folder.path] = None
        with suppress(OSError):  # The right to read a file need not reach its folder.
            kind = format_of_folder(folder, _entries(folder))
            known[folder.path] = Found(folder, kind) if kind in (DELTA, LANCE) else None
        if not known[folder.path] and _WITHIN_TABLE.fullmatch(posixpath.basename(folder.path)):
            known[folder.path] = _table_around(folder, known)
    return known[folder.path]


def _on_web(place: Place) -> Found:
    """A web server may answer a folder's address with a page, a denial, or nothing."""
    if (known := format_by_name(place.path)) is ZARR:
        return Found(place, ZARR)
    try:
        page = place.info().get("mimetype") == "text/html"
    except Exception as error:
        missing = isinstance(error, FileNotFoundError)
        if known is None and (missing or is_denial(error)) and is_zarr(place):
            return Found(place, ZARR)
        if missing:
            raise MissingFileError(f"no such file or folder: {place}") from None
        raise
    folder = known is None and page and "?" not in place.path and is_zarr(place)
    return Found(place, ZARR if folder else known)


def _entries(folder: Place) -> dict[str, dict[str, Any]]:
    listed = folder.fs.ls(folder.path if folder.path != "/" else folder.fs.root_marker, detail=True)
    paths = {entry["name"].rstrip("/"): entry for entry in listed}
    return {posixpath.basename(p): entry for p, entry in paths.items() if p != folder.path}


def _walk(folder: Place) -> Iterator[Found]:
    if format_by_name(folder.path) is ZARR:
        yield Found(folder, ZARR)
    elif kind := format_of_folder(folder, entries := _entries(folder)):
        yield Found(folder, kind)
    else:
        for name, entry in entries.items():
            yield from _visit(folder.extended(f"/{name}"), entry, _is_clutter(name))


def _visit(place: Place, entry: dict[str, Any], clutter: bool) -> Iterator[Found]:
    if clutter:
        yield Found(place, None, clutter=True)
    elif entry["type"] == "directory" or (entry.get("islink") and place.fs.isdir(place.path)):
        yield from _walk(place)
    else:
        yield Found(place, format_by_name(place.path), entry.get("size") or 0)


def _matched(pattern: Place, matches: dict[str, dict[str, Any]]) -> Iterator[Found]:
    fixed = re.split(r"[*?[]", pattern.path)[0].rpartition("/")[0]
    shown = re.split(r"[*?[]", pattern.name)[0].rpartition("/")
    visited: set[str] = set()
    for path in sorted(matches):
        below = path[len(fixed) :].strip("/")
        steps = below.split("/")
        # "**" matches a folder and all that is in it, which must not be read twice.
        inside = any("/".join(steps[:depth]) in visited for depth in range(1, len(steps)))
        if below and not inside:
            visited.add(below)
            place = Place(pattern.fs, path, "".join(shown[:2]) + below)
            yield from _visit(place, matches[path], any(map(_is_clutter, steps)))


def _is_clutter(name: str) -> bool:
    return name.startswith((".", "_")) or bool(_UNFINISHED.search(name) or _NOTES.match(name))
