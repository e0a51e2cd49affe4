"""Choosing an output's format by its suffix, and the questions that every format answers."""

from typing import Protocol

import numpy as np

from snstream.errors import DataError
from snstream.io.columns.types import check_fits
from snstream.io.outputs import migrations
from snstream.io.outputs.labels import folder, single_files
from snstream.io.outputs.labels.columns import LABELS_ALONE, Earlier, Origin, Wanted
from snstream.io.outputs.row_tables import RowTable, check_place, column_names, suffix_of
from snstream.io.sources.base import Source
from snstream.io.storage.places import Place
from snstream.io.storage.retry import retrying
from snstream.io.storage.staging import Receipt, restore

SUFFIXES = (".zarr", ".parquet", ".csv", ".npy")


class LabelFormat(Protocol):
    def inspect(self, place: Place) -> Earlier | None:
        """What lies at the place. None if it is unfinished."""

    def first_labels(self, place: Place, n_rows: int) -> np.ndarray:
        """Up to so many, as far as they are quick to read."""

    def write(
        self, place: Place, table: RowTable, parts: list[Receipt], source: Source, origin: Origin
    ) -> None:
        """Keep `table.offset` rows of the earlier output, and add the parts."""


def format_of(place: Place) -> LabelFormat:
    if (suffix := suffix_of(place)) == ".zarr":
        from snstream.io.outputs.labels import zarr_group

        return zarr_group
    if suffix and suffix not in SUFFIXES:
        raise DataError(
            f"cannot write labels to {place}: end its name in {', '.join(SUFFIXES)}, "
            "or in / for a folder of Parquet parts"
        )
    return single_files if suffix else folder


def check_output(place: Place, wanted: Wanted = LABELS_ALONE) -> bool:
    """Refuse, before any work, what cannot be written as asked. Is a finished output there?"""
    format_of(place)
    if wanted.top < 1:
        raise DataError(f"top must be at least 1, not {wanted.top}")
    more = [
        name for name in Wanted._fields if getattr(wanted, name) != Wanted._field_defaults[name]
    ]
    if suffix_of(place) == ".npy" and more:
        raise DataError(
            f"{place} would hold the labels alone; for {more[0]}, write .zarr, .parquet or .csv"
        )
    return check_place(place, "labels")


def earlier_at(place: Place) -> Earlier | None:
    kind = format_of(place)
    restore(place)
    return retrying(lambda: kind.inspect(place) if place.exists() else None, place)


def inputs_of(place: Place, source: Source, wanted: Wanted) -> dict[str, str]:
    """The columns of the input that the output holds, by the names that they have there."""
    return {name: own for name, own in _names(place, source, wanted).items() if own is not None}


def _names(place: Place, source: Source, wanted: Wanted) -> dict[str, str | None]:
    suffix, ids = suffix_of(place), source.id_column
    if suffix != ".zarr":
        return column_names(wanted.types, ids, not suffix, wanted.columns)
    copied = [name for name in wanted.columns if name != ids]
    names = column_names([*(["id"] if ids else []), *wanted.types], None, False, copied)
    names = {name.replace("/", "_"): own for name, own in names.items()}
    return names | ({"id": ids} if ids else {})


def check_extendable(place: Place, earlier: Earlier, source: Source, wanted: Wanted) -> None:
    """Refuse an earlier output whose columns differ from those that `source` would get."""
    suffix, columns = suffix_of(place), list(_names(place, source, wanted))
    if suffix in (".npy", ".csv"):
        columns = ["label"] if suffix == ".npy" else list(map(single_files.as_in_csv, columns))
    renamed = migrations.level_names(earlier.columns, wanted.levels)
    if [renamed.get(name, name) for name in earlier.columns] != columns:
        raise DataError(
            f"{place} cannot be extended: it has the columns {', '.join(earlier.columns)}, "
            f"but the new rows have {', '.join(columns)}"
        )
    for name, own in inputs_of(place, source, wanted).items():
        if name in earlier.types and own == source.id_column:
            check_fits(source, own, earlier.types[name], place)
