"""The Zarr groups that snstream writes: marking them, and putting one in place of another.

A group is built in a staging folder beside its place. Its metadata is written last, so nothing
opens an unfinished one.
"""

from __future__ import annotations

import json
import os
import posixpath
import secrets
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any

from filelock import FileLock

from snstream.errors import DataError
from snstream.io.storage.places import Place
from snstream.io.storage.retry import retrying

MARK = "snstream"
"""The attribute that says which kind of output a group is, its format version and its columns."""
VERSION = 1

METADATA = "/zarr.json"
FINISHED = "_SUCCESS"
"""The file that marks a whole folder of Parquet. Its readers pass over it."""
CLAIM = "/.snstream-unfinished"
"""Lies in a remote folder while it has no metadata, so that a rerun knows it for its own."""


def put(place: Place, data: bytes | list[Any], drafts: Place | None = None) -> None:
    """Write bytes, or a list of buffers, in one step. A local file is drafted in `drafts`, or else
    beside it."""
    parts = data if isinstance(data, list) else [data]

    def write_local() -> None:
        folder = drafts.path if drafts else os.path.dirname(place.path)
        draft = Path(folder, f".{secrets.token_hex(8)}.partial")
        try:
            with draft.open("wb") as file:
                file.writelines(parts)
            draft.replace(place.path)
        finally:
            draft.unlink(missing_ok=True)

    write = write_local if place.local else lambda: place.fs.pipe_file(place.path, b"".join(parts))
    retrying(write, place, "write")


def get(place: Place) -> bytes:
    return retrying(partial(place.fs.cat_file, place.path), place)


def put_json(place: Place, content: dict[str, Any], drafts: Place | None = None) -> None:
    put(place, json.dumps(content).encode(), drafts)


def read_json(place: Place) -> dict[str, Any]:
    """The object in a file, or an empty one if there is none."""
    with suppress(FileNotFoundError, json.JSONDecodeError, UnicodeDecodeError):
        if isinstance(found := json.loads(retrying(lambda: _cat(place), place)), dict):
            return found
    return {}


def _cat(place: Place) -> bytes:
    try:
        return place.fs.cat_file(place.path)
    except NotADirectoryError:
        return b""


def make_folder(place: Place) -> None:
    """Object stores need no folders, and asking for one there would create a bucket."""
    if place.local:
        retrying(lambda: os.makedirs(place.path, exist_ok=True), place, "create")


def remove(place: Place) -> None:
    if retrying(place.exists, place):
        with suppress(FileNotFoundError):
            retrying(lambda: place.fs.rm(place.path, recursive=True), place, "remove")


def files_in(folder: Place) -> dict[str, int]:
    """The size of each file below a folder, by its relative path."""
    folder.fs.invalidate_cache()
    found = retrying(lambda: folder.fs.find(folder.path, detail=True), folder)
    folder.fs.invalidate_cache()  # or what others write next would seem to be missing
    return {path[len(folder.path) + 1 :]: info["size"] for path, info in found.items()}


def beside(place: Place, suffix: str) -> Place:
    """A hidden neighbour, on the same disk even where `place` is a link."""
    folder, name = posixpath.split(Path(place.location).as_posix() if place.local else place.path)
    return Place(place.fs, posixpath.join(folder, f".{name}{suffix}"), f"{place}{suffix}")


def staging_of(place: Place) -> Place:
    if not place.local and any(sign in place.path for sign in "*?["):
        # Removing such a path would remove all that it matches.
        raise DataError(f"cannot write to {place}: a remote output's name cannot hold *, ? or [")
    return beside(place, ".partial")


def read_mark(place: Place) -> dict[str, Any]:
    mark = read_json(place.extended(METADATA)).get("attributes", {}).get(MARK)
    return mark if isinstance(mark, dict) else {}


def write_mark(place: Place, kind: str, columns: list[str], **facts: Any) -> None:
    """Write a group's metadata. Attributes that the user has added stay."""
    attributes = read_json(place.extended(METADATA)).get("attributes", {})
    attributes[MARK] = {"kind": kind, "version": VERSION, "columns": columns, **facts}
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    put(place.extended(METADATA), json.dumps(group, indent=2).encode())


def check_version(mark: dict[str, Any], name: object) -> None:
    if mark.get("version") != VERSION:
        raise DataError(
            f"{name} has format version {mark.get('version')}, and this snstream reads "
            f"version {VERSION}; upgrade snstream"
        )


def check_replaceable(place: Place, kind: str) -> None:
    """Refuse a place that holds anything but an output of this kind, finished or not."""
    if not retrying(place.exists, place) or place.extended(CLAIM).exists():
        return
    if not place.fs.isdir(place.path):
        raise DataError(f"{place} is a file, but a Zarr store is a folder; choose another name")
    paths = retrying(lambda: place.fs.ls(place.path, detail=False), place)
    names = {
        posixpath.basename(path.rstrip("/")) for path in paths if path.rstrip("/") != place.path
    }
    mark = read_mark(place)
    if names and mark.get("kind") != kind:
        raise DataError(f"{place} holds no {kind} that snstream wrote, so it is left as it is")
    added = sorted(n for n in names - {"zarr.json", *mark.get("columns", ())} if n[0] != ".")
    if added:
        raise DataError(f"{place} also holds {', '.join(added)}, so it is left as it is")


def clear_staging(place: Place) -> None:
    restore(place)
    remove(staging_of(place))


def restore(place: Place) -> None:
    """Bring back the output that a `publish` set aside just before it was killed."""
    earlier = staging_of(place).extended("/earlier")
    if place.local and earlier.exists() and not place.exists():
        os.rename(earlier.path, place.location)


def publish(draft: Place, place: Place) -> None:
    """Make the finished group at `draft`, in the staging folder, the one at `place`."""
    if not place.local:
        _copy_over(draft, place)
        return
    earlier = staging_of(place).extended("/earlier")
    remove(earlier)
    try:
        if place.exists():
            os.rename(place.location, earlier.path)
        os.rename(draft.path, place.location)
    finally:
        restore(place)
    # Half deleted, it must never be restored.
    if earlier.exists():
        os.rename(earlier.path, f"{earlier.path}-{secrets.token_hex(4)}")


def claim(place: Place) -> None:
    """Empty a remote folder, metadata first, and mark it as unfinished."""
    put(place.extended(CLAIM), b"")
    files = [name for name in files_in(place) if f"/{name}" != CLAIM]
    for names in reversed(_data_first(files)):
        if paths := [f"{place.path}/{name}" for name in names]:
            retrying(partial(place.fs.rm, paths), place, "replace")


def _copy_over(draft: Place, place: Place) -> None:
    """Object stores cannot rename, but they copy without sending the bytes back and forth."""
    stages = _data_first(list(files_in(draft)))
    claim(place)
    for names in filter(None, stages):
        origins, targets = ([f"{end.path}/{name}" for name in names] for end in (draft, place))
        retrying(partial(place.fs.copy, origins, targets, on_error="raise"), place, "write")
    remove(place.extended(CLAIM))


def _data_first(names: list[str]) -> list[list[str]]:
    """A group's files as its chunks, its arrays' metadata, and its own metadata."""
    stages: list[list[str]] = [[], [], []]
    for name in names:
        stages[2 if name in ("zarr.json", FINISHED) else int(name.endswith(METADATA))].append(name)
    return stages


def sole_writer(place: Place) -> AbstractContextManager[Any]:
    """Wait until no other process is changing `place`. Object stores offer no lock.

    The thread that holds the lock may take it again.
    """
    if not place.local:
        return nullcontext()
    lock = beside(place, ".lock")
    make_folder(Place(lock.fs, os.path.dirname(lock.path), place.name))
    return FileLock(lock.path, is_singleton=True)
