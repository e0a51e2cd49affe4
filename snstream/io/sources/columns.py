"""Which columns of a table hold the vectors, and which one names the rows."""

from __future__ import annotations

import fnmatch
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np

from snstream.errors import DataError
from snstream.io.sources.limits import check_width
from snstream.io.sources.stored import listed

SAMPLE_ROWS = 200
"""How many leading rows are looked at to tell what a column holds."""

_KEYS = (
    "id",
    "ids",
    "uuid",
    "uid",
    "guid",
    "docid",
    "documentid",
    "chunkid",
    "key",
    "slug",
    "word",
)
_INDEX = re.compile(r"|index|idx|row|rowid|rownames?|rownumber|level0|unnamed0|indexlevel\d+")
_FOREIGN_KEY = re.compile(r".*([_ .-](?i:id|idx|index)|[a-z]I[dD])|Unnamed: \d+.*")
_MANY = 8
"""So many like columns are no accident: they are a vector, and the odd one out is not of it."""


class Kind(Enum):
    LIST = auto()
    PRINTED_LIST = auto()
    REAL = auto()
    WHOLE = auto()
    OTHER = auto()


@dataclass(frozen=True)
class Columns:
    """What a reader knows of a table before the vectors are chosen."""

    table: str
    kinds: dict[str, Kind]
    sample: Callable[[str], np.ndarray] = lambda _: np.empty(0)
    """The first values of a numeric column, as float64."""
    index: tuple[str, ...] = ()
    """Columns that the format itself marks as naming the rows."""
    named: bool = True
    """False where the names are only positions."""

    def of_kind(self, *kinds: Kind) -> list[str]:
        return [name for name, kind in self.kinds.items() if kind in kinds]


@dataclass(frozen=True)
class TableLayout:
    vector_columns: tuple[str, ...]
    """One column of lists if `lists`, otherwise a column for each dimension."""
    lists: bool
    id_column: str | None
    side_columns: tuple[str, ...]

    def describe(self) -> dict[str, Any]:
        if self.lists:
            return {"column": self.vector_columns[0], "layout": "one column of lists"}
        return {"column": listed(self.vector_columns, 6), "layout": "a column for each dimension"}


def choose_layout(columns: Columns, column: str | None, id_column: str | None) -> TableLayout:
    if id_column is not None and id_column not in columns.kinds:
        raise _no_such_column(columns, id_column)
    counter = None
    if column is not None:
        chosen = _named_columns(columns, column, id_column)
    elif not (chosen := _list_column(columns, id_column)):
        chosen, counter = _dimensions(columns, id_column)
    check_width(len(chosen), columns.table)
    taken = set(chosen)
    side = tuple(name for name in columns.kinds if name not in taken)
    if id_column is None:
        id_column = evident_id(side, columns.index)
    lists = columns.kinds[chosen[0]] in (Kind.LIST, Kind.PRINTED_LIST)
    return TableLayout(tuple(chosen), lists, counter if id_column is None else id_column, side)


def evident_id(names: Sequence[str], index: Sequence[str] = ()) -> str | None:
    """The column whose name says that it is the key, or else the table's index."""
    bare = {_bare(name): name for name in reversed(names)}
    ranked = [bare[key] for key in _KEYS if key in bare]
    ranked += [name for name in index if name in names and len(index) == 1]
    ranked += [name for name in names if _INDEX.fullmatch(_bare(name))]
    return ranked[0] if ranked else None


def is_id_name(name: str) -> bool:
    bare = _bare(name)
    return bare in _KEYS or bool(_INDEX.fullmatch(bare) or _FOREIGN_KEY.fullmatch(name))


def unique_names(names: Iterable[str]) -> list[str]:
    """Name blank and repeated columns as pandas does."""
    unique: dict[str, None] = {}
    for position, name in enumerate(names):
        name = name or f"Unnamed: {position}"
        unique[f"{name}.{position}" if name in unique else name] = None
    return list(unique)


def _bare(name: str) -> str:
    return re.sub(r"[\s_.:#-]", "", name.lower())


def _named_columns(columns: Columns, column: str, id_column: str | None) -> list[str]:
    items = [column] if column in columns.kinds else column.split(",")
    chosen = [name for item in items for name in _expand(columns, item.strip(), id_column)]
    numeric = {Kind.REAL, Kind.WHOLE}
    allowed = numeric if len(chosen) > 1 else {Kind.LIST, Kind.PRINTED_LIST}
    for name in chosen:
        if columns.kinds[name] not in allowed:
            wanted = "numbers" if len(chosen) > 1 else "lists of numbers"
            raise DataError(f"{columns.table}: column {name!r} does not hold {wanted}")
    if id_column in chosen:
        raise DataError(f"{columns.table}: {id_column!r} cannot be both the id and the vector")
    return list(dict.fromkeys(chosen))


def _expand(columns: Columns, item: str, id_column: str | None) -> list[str]:
    if item in columns.kinds:
        return [item]
    names = list(columns.kinds)
    first, _, last = item.partition(":")
    if first in columns.kinds and last in columns.kinds:
        matched = names[names.index(first) : names.index(last) + 1]
    else:
        matched = [name for name in names if fnmatch.fnmatchcase(name, item)]
    if not (matched := [name for name in matched if name != id_column]):
        raise _no_such_column(columns, item)
    return matched


def _list_column(columns: Columns, id_column: str | None) -> list[str]:
    lists = columns.of_kind(Kind.LIST) or columns.of_kind(Kind.PRINTED_LIST)
    lists = [name for name in lists if name != id_column]
    if lists:
        runs = _numbered_runs(columns.of_kind(Kind.REAL, Kind.WHOLE))
        _refuse_several(columns, lists + [f"{run[0]}:{run[-1]}" for run in runs])
    return lists


def _dimensions(columns: Columns, id_column: str | None) -> tuple[list[str], str | None]:
    """The columns that are dimensions, and the one that only counts the rows, if any."""
    numeric = columns.of_kind(Kind.REAL, Kind.WHOLE)
    names = [name for name in numeric if name != id_column and not _names_rows(columns, name)]
    if columns.named:
        names = _narrow_to_run(columns, names)
    counter = _row_counter(columns, names)
    if counter is not None:
        names.remove(counter)
    if len(names) < min(2, max(len(columns.kinds), 1)):
        raise DataError(
            f"{columns.table} has neither a column of lists of numbers nor several columns of "
            f"numbers. Its columns are {listed(list(columns.kinds))}"
        )
    _refuse_disguised_id(columns, names)
    return names, counter


def _names_rows(columns: Columns, name: str) -> bool:
    if name in columns.index:
        return True
    if not is_id_name(name):
        return False
    if columns.kinds[name] is Kind.WHOLE:
        return True
    # Ids turn into floats beside a missing one; but "key" may also be a term with its weights.
    values = columns.sample(name)
    values = values[~np.isnan(values)]
    return bool(np.all(values == np.round(values)) and np.count_nonzero(values) * 2 >= len(values))


def _numbered_runs(names: Iterable[str]) -> list[list[str]]:
    """Long families such as dim_0, dim_1, ..., in the table's order."""
    families: dict[str, dict[str, int]] = defaultdict(dict)
    for name in names:
        if match := re.fullmatch(r"(.*?)([0-9]+)", name):
            families[match[1]][name] = int(match[2])
    return [
        list(family)
        for family in families.values()
        if len(family) >= _MANY and max(family.values()) - min(family.values()) < 1.1 * len(family)
    ]


def _narrow_to_run(columns: Columns, names: list[str]) -> list[str]:
    runs = _numbered_runs(names)
    if not runs or sum(map(len, runs)) * 2 < len(names):
        return names
    _refuse_several(columns, [f"{run[0]}:{run[-1]}" for run in runs])
    stem = runs[0][0].rstrip("0123456789")
    for name in columns.of_kind(Kind.OTHER):
        if stem and name != stem and name.rstrip("0123456789") == stem:
            raise DataError(f"{columns.table}: column {name!r} does not hold numbers")
    return runs[0]


def _row_counter(columns: Columns, names: list[str]) -> str | None:
    if len(names) < 3:
        return None
    whole = [name for name in names if columns.kinds[name] is Kind.WHOLE]
    for name in dict.fromkeys([names[0], names[-1], *whole[:3]]):
        values = columns.sample(name)
        enough = 2 if len(names) - len(whole) >= _MANY else 5
        if len(values) >= enough and values[0] % 1 == 0 and np.all(np.diff(values) == 1):
            return name
    return None


def _refuse_disguised_id(columns: Columns, names: list[str]) -> None:
    whole = {name for name in names if columns.kinds[name] is Kind.WHOLE}
    n_real = len(names) - len(whole)
    for name in (end for end in (names[0], names[-1]) if end in whole and len(names) > 2):
        values = columns.sample(name)
        odd_one_out = len(whole) <= 3 and n_real >= _MANY and values.any()
        distinct = len(whole) == 1 and len(np.unique(values)) == len(values) >= 5
        rising = len(values) >= 20 and np.all(np.diff(values) > 0)
        if odd_one_out or distinct or rising:
            raise DataError(
                f"{columns.table}: column {name!r} holds whole numbers that look like ids or "
                f"labels, not like a dimension. Set it aside with --id-column {name!r} "
                f"(id_column=), or name the dimensions, as in --column '{names[0]}:{names[-1]}'"
            )


def _refuse_several(columns: Columns, choices: list[str]) -> None:
    if len(choices) > 1:
        raise DataError(
            f"{columns.table} has several columns that could hold the vectors: "
            f"{listed(choices)}. Choose one with --column (column=)"
        )


def _no_such_column(columns: Columns, name: str) -> DataError:
    names = listed(list(columns.kinds))
    return DataError(f"{columns.table} has no column {name!r}. Its columns are {names}")
