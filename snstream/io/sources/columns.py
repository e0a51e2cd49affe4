"""Which columns of a table hold the vectors, and which one names the rows."""

import fnmatch
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from snstream.errors import DataError, warn
from snstream.io.sources.limits import check_width
from snstream.io.sources.stored import listed
from snstream.io.sources.tables.guessing import guess_vectors, unreadable
from snstream.io.sources.tables.kinds import LISTS, NUMBERS, Columns
from snstream.io.sources.tables.names import id_candidates, is_id_name, is_index_name


@dataclass(frozen=True)
class TableLayout:
    vector_columns: tuple[str, ...]
    """One column of lists if `lists`, otherwise a column for each dimension."""
    lists: bool
    id_column: str | None
    side_columns: tuple[str, ...]
    named: bool = True
    """False where the names are only positions."""

    @property
    def dimension_names(self) -> tuple[str, ...]:
        return self.vector_columns if self.named and not self.lists else ()

    def describe(self) -> dict[str, Any]:
        if self.lists:
            return {"column": self.vector_columns[0], "layout": "one column of lists"}
        return {"column": listed(self.vector_columns, 6), "layout": "a column for each dimension"}


def choose_layout(columns: Columns, column: str | None, id_column: str | None) -> TableLayout:
    if id_column is not None and id_column not in columns.kinds:
        raise _no_such_column(columns, id_column)
    if column is None:
        chosen, counter = guess_vectors(columns, id_column)
    else:
        chosen = _named_columns(columns, column, id_column)
        counter = None
    check_width(len(chosen), columns.table)
    taken = set(chosen)
    side = tuple(name for name in columns.kinds if name not in taken)
    if id_column is None:
        id_column = _guess_id(columns, side, counter)
    lists = columns.kinds[chosen[0]] in LISTS
    return TableLayout(tuple(chosen), lists, id_column, side, columns.named)


def evident_id(names: Sequence[str], index: Sequence[str] = ()) -> str | None:
    """The column whose name says that it is the key, or else the table's index."""
    ranked = id_candidates(names)
    ranked += [name for name in index if name in names and len(index) == 1]
    ranked += filter(is_index_name, names)
    return ranked[0] if ranked else None


def _guess_id(columns: Columns, side: Sequence[str], counter: str | None) -> str | None:
    # The vectors' own name tells the answer of a batch service from other tables.
    keys = [name for name in id_candidates(list(columns.kinds)) if name in side]
    chosen = keys[0] if keys else evident_id(side, columns.index)
    chosen = counter if chosen is None else chosen
    doubt = ""
    if len(keys) > 1:
        doubt = f"The ids are taken from {chosen!r}, and not from {listed(keys[1:])}"
    elif chosen is None and side and side[0] == next(iter(columns.kinds)) and is_id_name(side[0]):
        doubt = f"No ids are written beside the labels, though {side[0]!r} may hold them"
    if doubt:
        warn(f"{doubt}. Settle it with --id-column (id_column=)")
    return chosen


def _named_columns(columns: Columns, column: str, id_column: str | None) -> list[str]:
    within = [name for name in columns.of_kind(*LISTS) if name.startswith(f"{column}.")]
    if len(within) == 1 and columns.kinds.get(column) not in LISTS:
        return within
    items = [column] if column in columns.kinds else column.split(",")
    chosen = [name for item in items for name in _expand(columns, item.strip(), id_column)]
    allowed, wanted = (NUMBERS, "numbers") if len(chosen) > 1 else (LISTS, "lists of numbers")
    for name in chosen:
        if columns.kinds[name] not in allowed:
            refusal = f"{columns.table}: column {name!r} does not hold {wanted}"
            raise DataError(": ".join(filter(None, [refusal, unreadable(columns, name)])))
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


def _no_such_column(columns: Columns, name: str) -> DataError:
    names = listed(list(columns.kinds))
    return DataError(f"{columns.table} has no column {name!r}. Its columns are {names}")
