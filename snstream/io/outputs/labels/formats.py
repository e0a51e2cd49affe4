"""Choosing an output's format by its suffix, and the questions that every format answers."""

import importlib
import posixpath
from typing import Protocol, cast

from snstream.errors import DataError
from snstream.io.outputs.labels.content import Content, Earlier, result_columns
from snstream.io.sources.base import Source
from snstream.io.storage import folders
from snstream.io.storage.places import Place
from snstream.io.storage.retry import retrying

SUFFIXES = (".zarr", ".parquet", ".csv", ".npy")


class Format(Protocol):
    """What each of the `as_*` modules offers. They load on demand, with their libraries."""

    def stored_columns(self, columns: list[str], id_column: str | None) -> list[str]: ...
    def inspect(self, place: Place) -> Earlier: ...
    def count_rows(self, place: Place) -> int: ...
    def write(self, place: Place, content: Content) -> None: ...


def format_of(place: Place) -> Format:
    return cast(Format, importlib.import_module(f"{__package__}.as_{_suffix(place)[1:]}"))


def check_output(place: Place, top: int = 1, outliers: bool = False) -> None:
    """Refuse an output that cannot be written as asked, before any work is spent on it."""
    suffix = _suffix(place)
    if top < 1:
        raise DataError(f"top must be at least 1, not {top}")
    if suffix == ".npy" and (top > 1 or outliers):
        raise DataError(
            f"{place} would hold the labels alone; for {'top' if top > 1 else 'outliers'}, "
            "write .zarr, .parquet or .csv"
        )
    folders.restore(place)
    if suffix == ".zarr":
        folders.check_replaceable(place, "labels")
    elif retrying(place.exists, place) and place.fs.isdir(place.path):
        raise DataError(f"{place} is a folder, so it is left as it is")


def check_extendable(place: Place, source: Source, top: int = 1, outliers: bool = False) -> None:
    """Refuse an earlier output whose columns differ from those that `source` would get."""
    if not _finished(place):
        return
    kind = format_of(place)
    earlier = retrying(lambda: kind.inspect(place), place)
    wanted = kind.stored_columns(result_columns(top, outliers), source.id_column)
    if earlier.columns != wanted:
        raise DataError(
            f"{place} cannot be extended: it has the columns {', '.join(earlier.columns)}, "
            f"but the new rows have {', '.join(wanted)}"
        )
    if source.id_column is not None and earlier.id_type is not None:
        from snstream.io.outputs.column_types import check_fits

        check_fits(source, source.id_column, earlier.id_type, place)


def count_rows(place: Place) -> int | None:
    """The rows of the finished output at `place`, or None if there is none."""
    kind = format_of(place)
    return retrying(lambda: kind.count_rows(place), place) if _finished(place) else None


def _finished(place: Place) -> bool:
    if _suffix(place) != ".zarr":
        return retrying(place.exists, place)
    folders.restore(place)
    return retrying(place.extended(folders.METADATA).exists, place)


def _suffix(place: Place) -> str:
    suffix = posixpath.splitext(place.path)[1].lower()
    if suffix not in SUFFIXES:
        raise DataError(f"cannot write labels to {place}: end its name in {', '.join(SUFFIXES)}")
    return suffix
