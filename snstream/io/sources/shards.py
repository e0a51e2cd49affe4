"""Seeing that shards agree: in their dimensions, their vector column and their ids."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from snstream.errors import DataError, warn
from snstream.io.sources.base import Rows, Source
from snstream.io.sources.dimensions import bare
from snstream.io.sources.sifting import family_of
from snstream.io.sources.stored import listed
from snstream.io.sources.views import View

if TYPE_CHECKING:
    import pyarrow as pa

_ROLES = re.compile(r"img|image|te?xt|caption|audio|video|title|body|quer(?:y|ie)|base|groundtruth")


class Aligned(View):
    """A shard with its dimensions in another `order`, and its ids under the name `id_column`."""

    def __init__(self, whole: Source, order: np.ndarray | None, id_column: str | None) -> None:
        super().__init__(whole)
        self._order, self.id_column = order, id_column
        if order is not None:
            self.dimension_names = tuple(whole.dimension_names[place] for place in order)
        self._renamed = {}
        if id_column and whole.id_column and id_column not in whole.side_columns:
            self._renamed[id_column] = whole.id_column
        self.side_columns = (*self._renamed, *whole.side_columns)

    def convert(self, rows: Rows, first: int) -> Rows:
        return rows if self._order is None else rows.take(self._order, axis=1)

    def read_column(self, name: str, start: int, stop: int) -> Iterator[pa.Array]:
        return self.whole.read_column(self._renamed.get(name, name), start, stop)

    def read_table(self, start: int, stop: int, size: int) -> Iterator[pa.Table]:
        return self.whole.read_table(start, stop, size)


def agreeing(parts: list[Source]) -> list[Source]:
    """The shards, each made like the first, or an error."""
    filled = [part for part in parts if part.n_rows]
    if len(filled) < 2 or len({part.n_columns for part in filled}) > 1:  # A chain names widths.
        return parts
    _agree_on_types(filled)
    _check_same_column(filled)
    named = next((part for part in filled if part.dimension_names), filled[0])
    id_column = _common_id(filled)
    return [_aligned(part, named, id_column) if part.n_rows else part for part in parts]


def warn_if_stacked(name: str, parts: list[Source]) -> None:
    """Sets that describe the same items, as their images and texts do, are not shards of one."""
    families: dict[str, list[Source]] = defaultdict(list)
    for part in filter(lambda part: part.n_rows, parts):
        families[family_of(part.name)].append(part)
    by_sizes: dict[tuple[int, ...], str] = {}
    first = next(iter(families), "")
    for family, own in families.items():
        twin = by_sizes.setdefault(tuple(part.n_rows for part in own), family)
        if _roles_differ(first, family):
            twin = first
        elif twin == family or not _run_in_parallel(families[twin][0], own[0]):
            continue
        warn(
            f"{name} seems to hold separate sets, such as {families[twin][0].name} and "
            f"{own[0].name}, whose rows are stacked. To read one, give its folder or a glob; "
            "to read all without this warning, list them"
        )
        return


def _roles_differ(first: str, second: str) -> bool:
    words = [set(re.findall("[a-z]+", family.lower())) for family in (first, second)]
    own = (words[0] - words[1], words[1] - words[0])
    return all(any(_ROLES.fullmatch(word.removesuffix("s")) for word in side) for side in own)


def _run_in_parallel(first: Source, second: Source) -> bool:
    """Of two sets with equal numbers of rows. Names such as a, b or xaa only count shards."""
    if first.id_column and second.id_column:
        return _first_ids(first) == _first_ids(second)
    words = [set(re.findall("[a-z]{4,}", family_of(part.name).lower())) for part in (first, second)]
    folders = {family_of(part.name).rpartition("/")[0] for part in (first, second)}
    return words[0] != words[1] or len(folders) > 1


def _first_ids(part: Source) -> list[object]:
    pieces = part.read_column(part.id_column or "", 0, min(part.n_rows, 8))
    return [value for piece in pieces for value in piece.to_pylist()]


def _aligned(part: Source, named: Source, id_column: str | None) -> Source:
    order = _order(part, named)
    alike = order is None and id_column in (None, part.id_column)
    return part if alike else Aligned(part, order, id_column)


def _order(part: Source, named: Source) -> np.ndarray | None:
    """Where each of the dimensions of `named` lies in `part`. None if they lie alike."""
    wanted, own = named.dimension_names, part.dimension_names
    if not own or own == wanted:
        return None
    for spelling in (str, bare):
        places = {spelling(name): place for place, name in enumerate(own)}
        if len(places) == len(own) and places.keys() == set(map(spelling, wanted)):
            return np.array([places[spelling(name)] for name in wanted])
    raise DataError(
        f"{part.name} has the dimensions {listed([n for n in own if n not in wanted], 6)} in "
        f"place of {listed([n for n in wanted if n not in own], 6)}, which {named.name} has. "
        "Give the columns the same names"
    )


def _check_same_column(parts: list[Source]) -> None:
    """Columns of other names may hold the vectors of another model, or of another field."""
    chosen: dict[str, tuple[str, Source]] = {}
    for part in parts:
        if column := part.describe().get("column"):
            chosen.setdefault("" if part.dimension_names else bare(column), (column, part))
    if len(chosen) < 2:
        return
    (column, part), (other, other_part) = list(chosen.values())[:2]
    message = f"the vectors are {column!r} in {part.name}, but {other!r} in {other_part.name}"
    if any(name in part.side_columns for name, _ in chosen.values() for part in parts):
        raise DataError(f"{message}. Choose one with --column (column=)")
    warn(f"{message}. They are read as one set; --column insists on one")


def _common_id(parts: list[Source]) -> str | None:
    """The name under which the ids of all shards go, or None."""
    names = list(dict.fromkeys(part.id_column for part in parts if part.id_column))
    for name in names:
        if all(name in part.side_columns for part in parts):
            return name
    if not names:
        return None
    if lacking := next((part for part in parts if not part.id_column), None):
        message = f"{lacking.name} has no ids, so the {names[0]!r} of other shards is left out"
        warn(f"{message}. Name a column that all have with --id-column")
        return None
    if len(set(map(bare, names))) > 1:
        message = f"the shards call their ids {listed(names)}; all are written as {names[0]!r}"
        warn(f"{message}. --id-column insists on one")
    return names[0]


def _agree_on_types(parts: list[Source]) -> None:
    """Text shards give a column as integers only if every one of them can."""
    claims = [part.whole_columns for part in parts if hasattr(part, "whole_columns")]
    common = set.intersection(*claims) if claims else set()
    for claim in claims:
        claim.intersection_update(common)
