"""Which of the files in a folder or glob are its shards, and when to say so."""

import glob
import posixpath
import re

from snstream.errors import DataError, warn
from snstream.io.sources.formats import FORMATS, suffix_of
from snstream.io.sources.listing import Found
from snstream.io.sources.stored import listed
from snstream.io.storage.places import Place

SIDECARS = (".txt", ".json")
"""Notes, labels and metadata lie beside binary shards in these."""
_BY_PRODUCTS = re.compile(r"(\w+_)?model\b.*\.safetensors|.*\.ibin")
"""A model's weights, and a benchmark's lists of neighbours."""
_NEVER_VECTORS = re.compile(
    r"\.(md|rst|html?|pdf|png|jpe?g|gif|svg|webp|mp[34]|wav|py|ipynb|sh|log|ya?ml|toml|ini|cfg)"
)
_SMALL_BYTES = 1024
"""No smaller file is taken for a shard by its size alone. A safe guess."""


def sift(place: Place, found: list[Found]) -> tuple[list[Found], list[Found]]:
    """Part the shards, which are of one format, from the rest."""
    visible = [item for item in found if not item.clutter]
    data = _of_one_format(place, [item for item in visible if item.format])
    if not data and glob.has_magic(place.path) and not place.exists():
        data = visible  # A glob chooses its files, whatever their suffix.
    if not data:
        suffixes = ", ".join(known.suffixes[0] for known in FORMATS)
        raise DataError(f"{place} holds no data files ({suffixes})")
    taken = {item.place.path for item in data}
    rest = [item for item in found if item.place.path not in taken]
    if doubtful := _like_shards([item for item in rest if not item.clutter], data):
        warn(
            f"{place} also holds {listed(doubtful, 6)}, which could be data but are not read. "
            "Settle it with a glob or a list of the files to read"
        )
    return data, rest


def family_of(path: str) -> str:
    """What the shards of one set have in common: the path without numbers, ids and partitions."""
    stem = posixpath.join(posixpath.dirname(path), posixpath.basename(path).partition(".")[0])
    return re.sub(r"=[^/]*|[0-9a-f]{8}[0-9a-f-]*|\d+", "0", stem)


def _of_one_format(place: Place, data: list[Found]) -> list[Found]:
    data = [i for i in data if not _BY_PRODUCTS.fullmatch(posixpath.basename(i.place.path))] or data
    kinds = {item.format for item in data if item.format}
    if not all(kind.text for kind in kinds):
        data = [item for item in data if not item.place.path.endswith(SIDECARS)]
    if not all(kind.text or kind.gives_way for kind in kinds):
        data = [item for item in data if item.format and not item.format.gives_way]
    examples = {item.format.title: item.place for item in reversed(data) if item.format}
    if len(examples) > 1:
        both = " and ".join(f"{title} ({file})" for title, file in sorted(examples.items()))
        raise DataError(f"{place} mixes formats: {both}. Choose one kind with a glob")
    return data


def _like_shards(rest: list[Found], data: list[Found]) -> list[str]:
    """Those in a binary format that is read, those as large as a shard, and those named as one."""
    if not rest:
        return []
    large = max(sorted(item.size for item in data)[len(data) // 2] / 2, _SMALL_BYTES)
    families = {family_of(item.place.path) for item in data}
    return [
        item.place.name
        for item in rest
        if not _NEVER_VECTORS.fullmatch(suffix_of(item.place.path))
        if item.size >= large
        or (not item.format.text if item.format else family_of(item.place.path) in families)
    ]
