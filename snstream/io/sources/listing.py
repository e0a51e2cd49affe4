"""Finding the data files that a path, folder or glob stands for."""

from __future__ import annotations

import glob
import posixpath
import re
from collections.abc import Iterator

from snstream.errors import DataError, MissingFileError
from snstream.io.sources.formats import FORMATS, ZARR, Format, format_by_name, is_zarr
from snstream.io.storage.places import Place

Found = tuple[Place, Format | None]
"""A file or Zarr store, and the format that its name tells."""

_UNFINISHED = re.compile(r"\.(partial|part|tmp|lock|crc|incomplete|crdownload)$|~$")
_NOTES = re.compile(
    r"(readme|licen[cs]e|notice|changelog|citation)(\.txt)?$"
    r"|(dataset_infos?|dataset_dict|state|meta|metadata|manifest|config|schema)\.json$"
    # What `datasets` leaves beside a saved set after `map` or `shuffle`.
    r"|cache-[0-9a-f]{16}.*\.arrow$",
    re.IGNORECASE,
)


def natural_key(path: str) -> list[list[str | int]]:
    """Order paths folder by folder, and runs of digits by value: part-2 before part-10."""
    return [
        [int(run) if odd % 2 else run for odd, run in enumerate(re.split(r"(\d+)", name))]
        for name in path.split("/")
    ]


def list_files(place: Place) -> list[Found]:
    """The data files at a place, in natural order."""
    if place.exists():
        if not _is_folder(place):
            return [(place, format_by_name(place.path))]
        return _data_among(place, list(_walk(place)), chosen=False)
    if not glob.has_magic(place.path) or _on_web(place):
        raise MissingFileError(f"no such file or folder: {place}")
    matches = place.fs.glob(place.path, detail=True)
    if not matches:
        raise MissingFileError(f"no file matches {place}")
    return _data_among(place, list(_matched(place, matches)), chosen=True)


def _is_folder(place: Place) -> bool:
    known = format_by_name(place.path)
    # A web server answers every address with a page, so that any file passes for a folder.
    if _on_web(place):
        return known is ZARR
    return bool(place.fs.isdir(place.path))


def _on_web(place: Place) -> bool:
    return "http" in place.fs.protocol


def _walk(folder: Place) -> Iterator[Found]:
    if format_by_name(folder.path) is ZARR or is_zarr(folder):
        yield folder, ZARR
        return
    for entry in folder.fs.ls(folder.path, detail=True):
        name = posixpath.basename(entry["name"].rstrip("/"))
        if entry["name"].rstrip("/") != folder.path and not _is_clutter(name):
            yield from _visit(folder.extended(f"/{name}"), entry)


def _visit(place: Place, entry: dict) -> Iterator[Found]:
    if entry["type"] == "directory" or (entry.get("islink") and place.fs.isdir(place.path)):
        yield from _walk(place)
    else:
        yield place, format_by_name(place.path)


def _matched(pattern: Place, matches: dict[str, dict]) -> Iterator[Found]:
    fixed = re.split(r"[*?[]", pattern.path)[0].rpartition("/")[0]
    shown = re.split(r"[*?[]", pattern.name)[0].rpartition("/")
    visited: set[str] = set()
    for path in sorted(matches):
        below = path[len(fixed) :].strip("/")
        steps = below.split("/")
        # "**" matches a folder and all that is in it, which must not be read twice.
        inside = any("/".join(steps[:depth]) in visited for depth in range(1, len(steps)))
        if below and not inside and not any(map(_is_clutter, steps)):
            visited.add(below)
            yield from _visit(Place(pattern.fs, path, "".join(shown[:2]) + below), matches[path])


def _is_clutter(name: str) -> bool:
    return name.startswith((".", "_")) or bool(_UNFINISHED.search(name) or _NOTES.match(name))


def _data_among(place: Place, found: list[Found], *, chosen: bool) -> list[Found]:
    """Leave out what is not data, and see that the rest is of one format."""
    data = [(file, known) for file, known in found if known is not None]
    # Notes, labels and metadata lie beside binary shards as .txt and .json.
    if any(not known.text for _, known in data):
        data = [(f, known) for f, known in data if not f.path.endswith((".txt", ".json"))]
    if not data:
        if chosen and found:
            return sorted(found, key=lambda item: natural_key(item[0].path))
        suffixes = ", ".join(known.suffixes[0] for known in FORMATS)
        raise DataError(f"{place} holds no data files ({suffixes})")
    data.sort(key=lambda item: natural_key(item[0].path))
    examples = {known.title: file for file, known in reversed(data)}
    if len(examples) > 1:
        kinds = " and ".join(f"{title} ({file})" for title, file in sorted(examples.items()))
        raise DataError(f"{place} mixes formats: {kinds}. Choose one kind with a glob")
    return list(data)
