"""Which of the files in a folder or glob are its shards."""

import glob
import posixpath
import re

from snstream.errors import DataError, listed
from snstream.io.sources.formats import FORMATS, Format, suffix_of
from snstream.io.sources.listing import Found
from snstream.io.sources.stored import EmptyFolderError, NoRowsError
from snstream.io.storage.marks import CLAIM, FINISHED, is_mark
from snstream.io.storage.places import Place
from snstream.io.storage.raw import open_binary

SIDECARS = (".txt", ".json")
"""Notes, labels and metadata lie beside binary shards in these."""
_BY_PRODUCTS = re.compile(r"(.*/)?(\w+_)?model\b[^/]*\.safetensors|.*\.ibin")
"""A model's weights, and a benchmark's lists of neighbours."""
_NEVER_VECTORS = re.compile(
    r"\.(md|rst|html?|pdf|png|jpe?g|gif|svg|webp|mp[34]|wav|py|ipynb|sh|log|ya?ml|toml|ini|cfg)"
)
_MOST_OPENED = 20
"""Of the files that are passed over, so many of the largest are looked into."""


def sift(place: Place, found: list[Found]) -> tuple[list[Found], list[Found]]:
    """Part the shards, which are of one format, from the rest."""
    names = {item.place.path.rpartition("/")[2] for item in found}
    if CLAIM in names and FINISHED not in names:
        raise DataError(f"{place} is only half written: run the command that writes it again")
    visible = [item for item in found if not item.clutter]
    shards = _of_one_format(place, [item for item in visible if item.format])
    if not shards and glob.has_magic(place.path) and not place.exists():
        shards = visible  # A glob chooses its files, whatever their suffix.
    if not shards:
        lack = f"data files ({', '.join(known.suffixes[0] for known in FORMATS)})"
        if visible:
            raise DataError(f"{place} holds no {lack}")
        is_written = any(is_mark(item.place.path) for item in found)
        raise (NoRowsError if is_written else EmptyFolderError)(place, lack)
    taken = {item.place.path for item in shards}
    rest = [item for item in found if item.place.path not in taken]
    if doubtful := _like_shards([item for item in rest if not item.clutter], shards):
        raise DataError(
            f"{place} also holds {listed(doubtful, 6)}, which may be data but would not be read. "
            "Give a list of the files to read, or a glob that leaves those out"
        )
    _refuse_two_saves(place, shards)
    return shards, rest


def family_of(path: str) -> str:
    """What the shards of one set have in common: the path without numbers, ids and partitions."""
    return re.sub(r"=[^/]*|[0-9a-f]{8}[0-9a-f-]*|\d+", "0", _stem(path))


def _stem(path: str) -> str:
    return posixpath.join(posixpath.dirname(path), posixpath.basename(path).partition(".")[0])


def _of_one_format(place: Place, data: list[Found]) -> list[Found]:
    data = [item for item in data if not _BY_PRODUCTS.fullmatch(item.place.path)] or data
    kinds = {item.format for item in data if item.format}
    if not all(kind.text for kind in kinds):
        data = [item for item in data if not item.place.path.lower().endswith(SIDECARS)]
    if not all(kind.text or kind.gives_way for kind in kinds):
        data = [item for item in data if item.format and not item.format.gives_way]
    examples = {item.format.title: item.place for item in reversed(data) if item.format}
    if len(examples) > 1:
        both = " and ".join(f"{title} ({file})" for title, file in sorted(examples.items()))
        raise DataError(f"{place} mixes formats: {both}. Choose one kind with a glob")
    return data


def _like_shards(rest: list[Found], shards: list[Found]) -> list[str]:
    """Those in a binary format that is read, those named as a shard, and those that begin as one.

    A file with the very stem of a shard is its checksum or metadata.
    """
    stems = {_stem(item.place.path) for item in shards}
    families = set(map(family_of, stems))
    rest = [
        item
        for item in sorted(rest, key=lambda item: -item.size)
        if _stem(path := item.place.path) not in stems
        if not (_NEVER_VECTORS.fullmatch(suffix_of(path)) or _BY_PRODUCTS.fullmatch(path))
    ]
    return [
        item.place.name
        for rank, item in enumerate(rest)
        if (item.format and not item.format.text)
        or (not item.format and family_of(item.place.path) in families)
        or (rank < _MOST_OPENED and _begins_as_shard(item, shards[0].format))
    ]


def _begins_as_shard(item: Found, kind: Format | None) -> bool:
    with open_binary(item.place, item.size) as file:
        head = file.read(8192)
    many_fractions = len(re.findall(rb"\d\.\d{3,}(?:e-?\d+)?[,; \t]+-?(?=\d)", head)) > 100
    return many_fractions or (kind is not None and head.startswith(kind.magic))


def _refuse_two_saves(place: Place, shards: list[Found]) -> None:
    """A set that is saved again in fewer shards leaves the old `00002-of-00003` behind."""
    saves: dict[str, re.Match[str]] = {}
    for item in shards:
        if found := re.fullmatch(r"(.*\D)\d+-of-(\d+)[^/]*", item.place.name):
            first = saves.setdefault(found[1], found)
            if first[2] != found[2]:
                raise DataError(
                    f"{place} holds shards of two saves, such as {first[0]} and {found[0]}, whose "
                    "rows would count twice. Remove the older ones, or give a glob of the newer"
                )
