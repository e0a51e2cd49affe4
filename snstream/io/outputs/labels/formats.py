"""Choosing an output's format by its suffix, and the questions that every format answers."""

import importlib
from typing import Protocol, cast

import pyarrow as pa

from snstream.errors import DataError
from snstream.io.columns.types import check_fits
from snstream.io.outputs.labels.columns import Earlier, Wanted
from snstream.io.outputs.labels.migration import new_names, rename_columns
from snstream.io.outputs.row_tables import RowTable, check_place, suffix_of
from snstream.io.sources.base import Source
from snstream.io.storage.places import Place
from snstream.io.storage.retry import retrying
from snstream.io.storage.staging import Receipt, restore

SUFFIXES = (".zarr", ".parquet", ".csv", ".npy")
_LABELS_ALONE = Wanted()


class LabelFormat(Protocol):
    """What each of the `as_*` modules offers. They load on demand, with their libraries."""

    def stored_columns(self, results: list[str], id_column: str | None) -> list[str]: ...

    def inspect(self, place: Place) -> Earlier: ...

    def count_rows(self, place: Place) -> int | None:
        """The rows that are right, of something that lies at the place."""

    def write(self, place: Place, table: RowTable, parts: list[Receipt], source: Source) -> None:
        """Keep `table.offset` rows of the earlier output, and add the parts."""


def format_of(place: Place) -> LabelFormat:
    suffix = suffix_of(place)
    if suffix and suffix not in SUFFIXES:
        raise DataError(
            f"cannot write labels to {place}: end its name in {', '.join(SUFFIXES)}, "
            "or in / for a folder of Parquet parts"
        )
    return cast(LabelFormat, importlib.import_module(f"{__package__}.as_{suffix[1:] or 'folder'}"))


def check_output(place: Place, wanted: Wanted = _LABELS_ALONE) -> bool:
    """Refuse, before any work, what cannot be written as asked. Is a finished output there?"""
    format_of(place)
    if wanted.top < 1:
        raise DataError(f"top must be at least 1, not {wanted.top}")
    more = [
        name for name, value in wanted._asdict().items() if value != Wanted._field_defaults[name]
    ]
    if suffix_of(place) == ".npy" and more:
        raise DataError(
            f"{place} would hold the labels alone; for {more[0]}, write .zarr, .parquet or .csv"
        )
    return check_place(place, "labels")


def check_extendable(
    place: Place, source: Source, wanted: Wanted = _LABELS_ALONE
) -> pa.DataType | None:
    """Refuse an earlier output whose columns differ from those that `source` would get.

    Returns the type of its ids, if it has one.
    """
    if count_rows(place) is None:
        return None
    kind = format_of(place)
    earlier = retrying(lambda: kind.inspect(place), place)
    columns = kind.stored_columns(list(wanted.types), source.id_column)
    renamed = new_names(earlier.columns, wanted.levels)
    if [renamed.get(name, name) for name in earlier.columns] != columns:
        raise DataError(
            f"{place} cannot be extended: it has the columns {', '.join(earlier.columns)}, "
            f"but the new rows have {', '.join(columns)}"
        )
    if source.id_column is not None and earlier.id_type is not None:
        check_fits(source, source.id_column, earlier.id_type, place)
    return earlier.id_type


def upgrade(place: Place, wanted: Wanted) -> None:
    """Give an output that is about to be extended the present names of its columns."""
    if wanted.levels and (n_rows := count_rows(place)):
        earlier = retrying(lambda: format_of(place).inspect(place), place)
        if renamed := new_names(earlier.columns, wanted.levels):
            rename_columns(place, renamed, n_rows)


def count_rows(place: Place) -> int | None:
    """The rows of the output at `place`, or None if there is none."""
    kind = format_of(place)
    restore(place)
    return retrying(lambda: kind.count_rows(place) if place.exists() else None, place)
