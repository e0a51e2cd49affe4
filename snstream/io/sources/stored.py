"""What the sources that stand for one file have in common."""

import importlib
import io
import posixpath
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import IO, Any

import numpy as np

from snstream.errors import DataError
from snstream.io.sources.base import Source
from snstream.io.storage.places import Place
from snstream.io.storage.raw import RawFile, in_this_process, size_and_stamp

CONVERT = "`snstream convert` writes a Zarr store that reads faster"

WORTH_CONVERTING = 64 << 20
"""The bytes from which converting is advised. A safe guess: less is read in a moment anyway."""


class NoRowsError(DataError):
    """An input without rows that does not tell its width. Among shards it is passed over."""

    def __init__(self, name: object) -> None:
        super().__init__(f"{name} holds no vectors")


def identify(source: Source, place: Place) -> int:
    """Give a source the name, location, stamp and reach of its file. Returns the file's size."""
    size, source.stamp = size_and_stamp(place)
    situate(source, place)
    return size


def situate(source: Source, place: Place) -> None:
    """Give a source the name, location and reach of its file or folder."""
    source.name, source.location = place.name, place.location
    source.portable = not (source.resident or in_this_process(place))
    source.remote = source.portable and not place.local


def open_binary(place: Place, size: int | None = None, ahead: int = 1 << 16) -> IO[bytes]:
    """Open a file for a decoder. Remote reads fetch `ahead` bytes or more, and are retried."""
    if place.local:
        return open(place.path, "rb")
    size = size_and_stamp(place)[0] if size is None else size
    return io.BufferedReader(_RemoteFile(place, size), ahead)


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


def identify_table(source: Source, place: Place, version: str, only: Collection[str]) -> None:
    """A table is one part, whose rows grow at its end, so that `update` notices when they shift.

    Some of its files, given as `only`, are remembered apart from the whole, by their folders.
    """
    source.stamp = None if only else version
    if only:
        folders = sorted({posixpath.dirname(path) for path in only})
        source.location = f"{place.location}/{','.join(folders)}"


def abridged(names: Sequence[str], most: int = 20) -> list[str]:
    return [*names[:most], f"... {len(names) - most:,} more"] if len(names) > most else list(names)


def listed(names: Sequence[str], most: int = 12) -> str:
    """Quote names for a message, leaving out the middle of a long list."""
    shown = [repr(name) for name in names]
    if len(shown) > most:
        shown[most - 3 : -2] = [f"... {len(shown) - most + 1} more ..."]
    return ", ".join(shown)


class _RemoteFile(io.RawIOBase):
    def __init__(self, place: Place, size: int) -> None:
        self._raw = RawFile(place)
        self._size, self._position = size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        target = np.frombuffer(buffer, np.uint8)[: max(self._size - self._position, 0)]
        if target.size:
            self._raw.fill(target, self._position)
        self._position += target.size
        return target.size
