"""The columns that a set holds in the names of its folders, as in `language=en/part-0.parquet`."""

import re
from collections.abc import Sequence
from itertools import takewhile
from urllib.parse import unquote

from snstream.io.sources.base import Source
from snstream.io.sources.whole_rows import WHOLE_NUMBER
from snstream.io.storage.places import Place

Partition = dict[str, str | int | None]

_NULL = "__HIVE_DEFAULT_PARTITION__"


def partitions_of(files: Sequence[Place], given: Sequence[Place]) -> list[Partition]:
    """For each file. Only folders below all that the user `given` have in common count."""
    fixed = (re.split(r"[*?[]", f"{place.path}/")[0].split("/")[:-1] for place in given)
    levels = zip(*fixed, strict=False)
    depth = len(list(takewhile(lambda names: len(set(names)) == 1, levels)))
    found = [_named_in(file.path.split("/")[depth:-1]) for file in files]
    # A column is of numbers only if all of them print back the same: 007 stays text.
    texts = {name for each in found for name, value in each.items() if not _is_whole(value)}
    return [
        {
            name: value if value is None or name in texts else int(value)
            for name, value in each.items()
        }
        for each in found
    ]


def add_partition(source: Source, partition: Partition) -> None:
    """A column within the file goes before a folder of its name."""
    own = {*source.side_columns, *source.dimension_names, source.describe().get("column")}
    source.partition = {name: value for name, value in partition.items() if name not in own}
    source.side_columns += tuple(source.partition)


def _named_in(folders: list[str]) -> dict[str, str | None]:
    pairs = (folder.partition("=") for folder in folders)
    return {
        unquote(name): None if value == _NULL else unquote(value)
        for name, sign, value in pairs
        if name and sign
    }


def _is_whole(value: str | None) -> bool:
    return value is None or bool(re.fullmatch(WHOLE_NUMBER, value))
