"""Single steps on files and folders, alike on a disk and on an object store. Each is retried."""

import json
import os
import posixpath
import secrets
import stat
from collections.abc import Collection, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any

from filelock import FileLock

from snstream.io.storage.places import Place
from snstream.io.storage.retry import retrying


def put(place: Place, buffers: Sequence[Any], drafts: Place) -> None:
    """Write a file that appears whole. On a disk it is drafted in `drafts`, which must exist."""

    def write_local() -> None:
        draft = Path(drafts.path, f".{secrets.token_hex(8)}.partial")
        try:
            with draft.open("wb") as file:
                file.writelines(buffers)
            os.makedirs(os.path.dirname(place.path), exist_ok=True)
            keep_access(place.path, draft)
            os.replace(draft, place.path)
        finally:
            draft.unlink(missing_ok=True)

    def write_remote() -> None:
        place.fs.pipe_file(place.path, b"".join(buffers))

    retrying(write_local if place.local else write_remote, place, "write")


def keep_access(earlier: str, later: str | Path) -> None:
    """Give a file or folder the group and the permissions of the one that it replaces, if any."""
    with suppress(OSError):
        known = os.stat(earlier)
        with suppress(OSError, AttributeError):  # not one of our groups; or Windows
            os.chown(later, -1, known.st_gid)
        os.chmod(later, stat.S_IMODE(known.st_mode))


def get(place: Place) -> bytes:
    return retrying(partial(place.fs.cat_file, place.path), place)


def read_json(place: Place) -> dict[str, Any]:
    """The object in a file, or an empty one if there is none."""

    def read() -> bytes:
        try:
            return place.fs.cat_file(place.path)
        except (FileNotFoundError, NotADirectoryError):
            return b""

    with suppress(json.JSONDecodeError, UnicodeDecodeError):
        if isinstance(found := json.loads(retrying(read, place)), dict):
            return found
    return {}


def names_in(folder: Place) -> set[str]:
    """The files and folders that lie right in a folder, if there is one."""

    def list_paths() -> list[str]:
        folder.fs.invalidate_cache()
        try:
            return folder.fs.ls(folder.path, detail=False)
        except FileNotFoundError:
            return []
        finally:
            folder.fs.invalidate_cache()  # or what others write next would seem to be missing

    paths = {path.rstrip("/") for path in retrying(list_paths, folder)}
    return {posixpath.basename(path) for path in paths - {folder.path}}


def listing(folder: Place) -> dict[str, dict[str, Any]]:
    """What the store knows of each file below a folder, by its relative path."""
    folder.fs.invalidate_cache()
    found = retrying(lambda: folder.fs.find(folder.path, detail=True), folder)
    folder.fs.invalidate_cache()
    named = {path[len(folder.path) + 1 :]: info for path, info in found.items()}
    # A console's "Create folder" puts an empty object under the folder's name.
    return {name: info for name, info in named.items() if name.rpartition("/")[2]}


def sizes_in(folder: Place) -> dict[str, int]:
    return {name: info["size"] for name, info in listing(folder).items()}


def remove(place: Place) -> None:
    """Remove a file or a folder, if it is there."""

    def attempt() -> None:
        if place.exists():
            with suppress(FileNotFoundError):
                place.fs.rm(place.path, recursive=True)
            _check_gone(not place.local and place.exists())

    retrying(attempt, place, "remove")


def remove_within(folder: Place, names: Collection[str]) -> None:
    """Remove those of these files that a folder holds, in few requests."""

    def attempt() -> None:
        if present := listing(folder).keys() & names:
            paths = [f"{folder.path}/{name}" for name in sorted(present)]
            folder.fs.rm(paths)
            _check_gone(not present.isdisjoint(listing(folder)))

    if names:
        retrying(attempt, folder, "remove the earlier files of")


def _check_gone(still_there: bool) -> None:
    """S3 lists refused deletes in a successful reply, and s3fs passes over them."""
    if still_there:
        raise PermissionError("the store refuses to delete")


def beside(place: Place, suffix: str) -> Place:
    """A hidden neighbour, on the same disk even where `place` is a link."""
    folder, name = posixpath.split(Path(place.location).as_posix() if place.local else place.path)
    shown = "".join(place.name.rstrip("/").rpartition("/")[:2])
    hidden = f".{name}{suffix}"
    return Place(place.fs, posixpath.join(folder, hidden), shown + hidden)


def sole_writer(place: Place) -> AbstractContextManager[Any]:
    """Wait until no other process is changing `place`. Object stores offer no lock.

    The thread that holds the lock may take it again.
    """
    if not place.local:
        return nullcontext()
    return FileLock(beside(place, ".lock").path, is_singleton=True)
