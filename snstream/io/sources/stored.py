"""What the sources that stand for one file or folder have in common."""

import importlib
import posixpath
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

from snstream.errors import DataError
from snstream.io.sources.base import Source
from snstream.io.storage.places import Place
from snstream.io.storage.raw import in_this_process, size_and_stamp

_WORTH_CONVERTING = 64 << 20
"""Fewer bytes are read in a moment, however they are stored."""


class NoRowsError(DataError):
    """An input without rows that does not tell its width. Among shards it is passed over."""

    def __init__(self, name: object, lack: str = "vectors") -> None:
        super().__init__(f"{name} holds no {lack}")


class EmptyFolderError(NoRowsError):
    """Nothing shows that a step has written it, so it may as well be a disk that is not mounted."""


def identify(source: Source, place: Place) -> int:
    """Give a source the name, location, stamp and reach of its file. Returns the file's size."""
    size, source.stamp = size_and_stamp(place)
    source.file = place
    situate(source, place)
    return size


def situate(source: Source, place: Place) -> None:
    """Give a source the name, location and reach of its file or folder."""
    source.name, source.location = place.name, place.location
    source.portable = not (source.resident or in_this_process(place))
    source.remote = source.portable and not place.local


def situate_within(source: Source, table: Place, only: Collection[str]) -> None:
    """Some of a table's files are remembered apart from the whole, by their folders."""
    folders = sorted({posixpath.dirname(path) for path in only})
    source.location = f"{table.location}/{','.join(folders)}"


def advise_converting(source: Source, cause: str) -> None:
    if source.n_rows * source.row_bytes > _WORTH_CONVERTING:
        advice = f"{cause}. `snstream convert` writes a Zarr store that reads faster"
        source.facts = {**source.facts, "advice": advice}


@contextmanager
def damage_named(place: Place, title: str, *errors: type[Exception]) -> Iterator[None]:
    """Turn a decoder's complaints into an error that names the file."""
    caught: tuple[type[Exception], ...] = (OSError, *errors)
    try:
        yield
    except (DataError, MemoryError):
        raise
    except caught as error:
        # Decoders raise OSError too, but only the system's own errors carry a number.
        if isinstance(error, OSError) and error.errno:
            raise DataError(f"cannot read {place}: {error.strerror}") from error
        raise DataError(f"{place} is cut short, damaged or not {title}: {error}") from error


def require(module: str, extra: str, place: Place) -> Any:
    """Import the library that reads a format."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise DataError(f"cannot read {place}: install snstream's `{extra}` extra") from error
