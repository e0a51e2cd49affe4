"""Keeping an output away from the input: it must neither replace it nor become part of it."""

import posixpath
import re

from fsspec.utils import glob_translate

from snstream.io.sources.base import Source
from snstream.io.sources.formats import format_by_name
from snstream.io.storage.places import Place


def check_not_input(place: Place, source: Source) -> None:
    target = place.location
    locations = [part.location for part in source.parts if part.location]
    if any(f"{location}/".startswith(f"{target}/") for location in locations):
        raise ValueError(f"{place} holds the input, so it is not replaced: name another output")
    for searched in source.searched:
        if _is_found_in(searched, target) and _could_be_data(target):
            raise ValueError(
                f"{place} lies within the input {source.name}, where the next command would take "
                "it for data. Name an output outside it, or one whose name starts with _"
            )


def _is_found_in(searched: str, target: str) -> bool:
    """Whether the listing of that folder or glob reaches the target, or a part within it."""
    steps = f"{target}/part-0.parquet" if not posixpath.splitext(target)[1] else target
    names = steps.split("/")
    fixed = re.split(r"[*?[]", searched)[0].count("/")
    for depth in range(1, len(names) + 1):
        path = "/".join(names[:depth])
        if path == searched or re.fullmatch(glob_translate(searched), path):
            below = names[depth if path == searched else fixed :]
            return not any(name.startswith((".", "_")) for name in below)
    return False


def _could_be_data(target: str) -> bool:
    """Pages, pictures and notes in JSON are passed over."""
    suffix = posixpath.splitext(target)[1]
    return not suffix or (suffix != ".json" and format_by_name(target) is not None)
