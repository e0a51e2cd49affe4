"""How a folder shows that snstream wrote it, what it holds, and whether it is finished.

A Zarr group says all that in its metadata. A folder of Parquet says it by the names of empty
files, since polars refuses a folder in which any other file has content.
"""

import json
import re
from typing import Any

from snstream.errors import DataError
from snstream.io.storage import files
from snstream.io.storage.places import Place
from snstream.io.storage.retry import retrying
from snstream.io.storage.staging import restore

MARK = "snstream"
"""The attribute, or the key of Parquet's metadata, with an output's kind and format version."""
VERSION = 1

METADATA = "zarr.json"
FINISHED = "_SUCCESS"
CLAIM = ".snstream-unfinished"
"""Lies in a remote folder while it is replaced, so that a rerun knows it for its own."""
TRIAL = ".snstream-trial"
"""Lies there for a moment, to show that files can be put there."""
EXTENDING = "_snstream-extending-from-"
"""Stands for `_SUCCESS` while parts are added. Its name ends in the number of rows that stay."""
ORIGIN = "_snstream-of-"
"""Begins the name that tells whose labels a folder holds."""

_KIND_FILE = re.compile(r"_snstream-(\w+)-v(\d+)")
_PARQUET_MEMBER = re.compile(
    rf"label=-?\d+/part-\d+\.parquet|part-\d{{12}}\.parquet|{FINISHED}|_snstream-.*"
)


def read_mark(place: Place) -> dict[str, Any]:
    """The kind and version of a folder's output, and a group's other facts. Empty if foreign."""
    names = files.names_in(place) if retrying(lambda: place.fs.isdir(place.path), place) else ()
    if METADATA in names:
        mark = files.read_json(place.extended(f"/{METADATA}")).get("attributes", {}).get(MARK)
        return mark if isinstance(mark, dict) else {}
    named = next(filter(None, map(_KIND_FILE.fullmatch, names)), None)
    return {"kind": named[1], "version": int(named[2])} if named else {}


def parquet_marks(kind: str) -> dict[str, bytes]:
    """The files that finish a folder of Parquet."""
    return {f"_snstream-{kind}-v{VERSION}": b"", FINISHED: b""}


def is_mark(path: str) -> bool:
    name = path.rpartition("/")[2]
    return name == FINISHED or name.startswith(ORIGIN) or bool(_KIND_FILE.fullmatch(name))


def group_metadata(
    kind: str, columns: list[str], earlier: Place | None = None, **facts: Any
) -> bytes:
    """The file that finishes a Zarr group. The user's attributes of an `earlier` one stay."""
    attributes = {}
    if earlier is not None:
        attributes = files.read_json(earlier.extended(f"/{METADATA}")).get("attributes", {})
    attributes[MARK] = {"kind": kind, "version": VERSION, "columns": columns, **facts}
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    return json.dumps(group, indent=2).encode()


def check_version(mark: dict[str, Any], name: object) -> None:
    if mark.get("version") != VERSION:
        raise DataError(
            f"{name} has format version {mark.get('version')}, and this snstream reads "
            f"version {VERSION}; upgrade snstream"
        )


def check_replaceable(place: Place, kind: str) -> bool:
    """Refuse all but an empty folder or an output of this kind. Is one there that is wanted?"""
    restore(place)
    if not retrying(place.exists, place):
        return False
    if not place.fs.isdir(place.path):
        raise DataError(f"{place} is a file, but this output is a folder; choose another name")
    names = files.names_in(place) - {TRIAL}
    finished = METADATA in names or FINISHED in names
    if not names or (CLAIM in names and not finished):
        return False
    if not (finished or place.local or files.listing(place).keys() - {TRIAL}):  # only markers
        return False
    mark = read_mark(place)
    if mark.get("kind") != kind:
        raise DataError(f"{place} holds no {kind} that snstream wrote, so it is left as it is")
    if METADATA in names:
        added = names - {METADATA, *mark.get("columns", ())}
    else:
        added = {name for name in files.listing(place) if not _PARQUET_MEMBER.fullmatch(name)}
    if visible := sorted(name for name in added if "/." not in f"/{name}"):
        raise DataError(f"{place} also holds {', '.join(visible[:6])}, so it is left as it is")
    return finished or not any(name.startswith(EXTENDING) for name in names)
