"""Keeping an output away from the input: it must neither replace it nor become part of it."""

import os
import re
from pathlib import Path

from fsspec.utils import glob_translate

from snstream.errors import warn
from snstream.io.sources.base import Source
from snstream.io.sources.formats import format_by_name
from snstream.io.sources.sifting import SIDECARS
from snstream.io.storage.places import Place


def check_not_input(place: Place, source: Source, of_parts: bool = False) -> None:
    """`of_parts` says that the output is a folder of Parquet, whatever its name."""
    shards = [part.location for part in source.parts if part.location]
    shards += source.read_from
    searched = [*source.searched, *source.read_from]
    if any(lies_within(shard, place) for shard in shards):
        raise ValueError(f"{place} holds the input, so it is not replaced: name another output")
    names = {place.location}
    if place.local:  # A link in the input's folder is read, wherever it leads.
        names.add(Path(os.path.abspath(place.path)).as_posix())
    written = [f"{name}/part-0.parquet" if of_parts else name for name in names]
    found = [path for path in written if any(is_found_in(s, path) for s in searched)]
    if not found or format_by_name(found[0]) is None or found[0].endswith(SIDECARS):
        return
    complaint = (
        f"{place} lies within the input {source.name}, where the next command would take "
        "it for data. Name an output outside it, or one whose name starts with _"
    )
    if not found[0].endswith(".npz") or any(shard.endswith(".npz") for shard in shards):
        raise ValueError(complaint)
    warn(complaint)  # A model among other shards stops that command, and adds no rows to it.


def lies_within(location: str, place: Place) -> bool:
    return f"{location}/".startswith(f"{place.location}/")


def is_found_in(searched: str, target: str) -> bool:
    """Whether the listing of that folder or glob reaches the target."""
    names = target.split("/")
    fixed = re.split(r"[*?[]", searched)[0].count("/")
    for depth in range(1, len(names) + 1):
        path = "/".join(names[:depth])
        if path == searched or re.fullmatch(glob_translate(searched), path):
            below = names[depth if path == searched else fixed :]
            return not any(name.startswith((".", "_")) for name in below)
    return False
