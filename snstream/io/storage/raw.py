"""Reading a file's bytes straight into an array, or mapping a piece of it.

No file is mapped whole, since mapped pages count as resident memory for as long as they are
cached.
"""

from __future__ import annotations

import io
import mmap
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import IO, Any, Self

import numpy as np
from fsspec.spec import AbstractBufferedFile

from snstream.errors import DataError
from snstream.io.storage.places import Place, layers, turn_at
from snstream.io.storage.retry import retrying

_POPULATE_READ = 22
"""Advice that loads a mapping and reports a failing disk as an error, from Linux 5.14 on."""
_HINT_BYTES = 1 << 20
"""Linux cuts a hint down to the disk's largest request, which is often little more than this."""
_STAMPS = ("ETag", "etag", "mtime", "LastModified", "last_modified", "updated", "created")


class RawFile:
    """A local or remote file, open for one thread to read at any offset."""

    def __init__(self, place: Place) -> None:
        self.place = place
        self._file = retrying(lambda: open(place.path, "rb", 0), place) if place.local else None  # noqa: SIM115

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._file is not None:
            self._file.close()

    def fill(self, array: np.ndarray, offset: int) -> None:
        """Fill a C-contiguous array with the bytes from `offset` on."""
        self.fill_each([array], [offset])

    def fill_each(self, arrays: Sequence[np.ndarray], offsets: Sequence[int]) -> None:
        """Fill several arrays, each from its own offset. Remote requests run side by side."""
        targets = [array.reshape(-1).view(np.uint8) for array in arrays]
        if self._file is None:
            retrying(lambda: self._fetch(targets, offsets), self.place)
            return
        for target, offset in zip(targets, offsets, strict=True):
            self._file.seek(offset)
            done = 0
            while done < len(target):
                count = self._file.readinto(target[done:].data)
                if not count:
                    raise DataError(f"{self.place} is cut short before byte {offset + done:,}")
                done += count

    def mapped(self, offset: int, length: int) -> np.ndarray | None:
        """These bytes without a copy, or None where they must be read.

        Only for files that writers replace whole: cutting a mapped file short ends the process.
        """
        if self._file is None or sys.platform != "linux":
            return None
        skip, flags = offset % mmap.ALLOCATIONGRANULARITY, mmap.MAP_SHARED | mmap.MAP_POPULATE
        try:
            # The flag does the waiting, because `madvise` would keep Python's lock meanwhile.
            pages = mmap.mmap(
                self._file.fileno(), skip + length, flags, mmap.PROT_READ, offset=offset - skip
            )
            pages.madvise(_POPULATE_READ)
        except (OSError, ValueError):
            return None
        return np.frombuffer(pages, np.uint8, length, skip)

    def expect(self, offset: int, length: int) -> None:
        """Have the system fetch these bytes from the disk while the caller computes."""
        if self._file is not None and length > 0 and hasattr(os, "posix_fadvise"):
            with suppress(OSError):
                for low in range(offset, offset + length, _HINT_BYTES):
                    size = min(_HINT_BYTES, offset + length - low)
                    os.posix_fadvise(self._file.fileno(), low, size, os.POSIX_FADV_WILLNEED)

    def _fetch(self, targets: list[np.ndarray], offsets: Sequence[int]) -> None:
        ranges = [(at, at + len(target)) for target, at in zip(targets, offsets, strict=True)]
        replies = _fetch_ranges(self.place.fs, [self.place.path] * len(ranges), ranges)
        for target, reply in zip(targets, replies, strict=True):
            target[:] = np.frombuffer(reply, np.uint8)


class _RemoteFile(AbstractBufferedFile):
    """Unlike those of `fs.open`, its requests are retried, and may come from several threads."""

    place: Place

    def _fetch_range(self, start: int, end: int) -> bytes:
        ranges = [(start, min(end, self.size))]
        return retrying(lambda: _fetch_ranges(self.fs, [self.path], ranges)[0], self.place)


def open_binary(place: Place, size: int | None = None, ahead: int = 1 << 16) -> IO[bytes]:
    """Open a file for a decoder. Remote reads fetch `ahead` bytes or more."""
    if place.local:
        return open(place.path, "rb")
    size = size_and_stamp(place)[0] if size is None else size
    file = _RemoteFile(place.fs, place.path, cache_type="none", size=size)
    file.place = place
    return io.BufferedReader(file, ahead)


def read_ranges(folder: Place, names: list[str], ranges: list[Any]) -> list[bytes]:
    """One range of bytes from each of these files. Remote requests run side by side."""
    paths = [f"{folder.path}/{name}" for name in names]
    return retrying(lambda: _fetch_ranges(folder.fs, paths, ranges), folder)


def _fetch_ranges(fs: Any, paths: list[str], ranges: list[Any]) -> list[bytes]:
    starts, ends = ([span[side] for span in ranges] for side in (0, 1))
    if len(layers(fs)) > 1:  # Caches of whole files have no working `cat_ranges`.
        replies = list(map(partial(read_range, fs), paths, starts, ends))
    else:
        with turn_at(fs):
            replies = fs.cat_ranges(paths, starts, ends)
    for reply, (start, end) in zip(replies, ranges, strict=True):
        if isinstance(reply, BaseException):
            raise reply
        if len(reply) != end - start:
            raise OSError(f"asked for {end - start:,} bytes and got {len(reply):,}")
    return replies


def read_range(fs: Any, path: str, start: int | None = None, end: int | None = None) -> bytes:
    """Bytes through an open file, which all file systems offer. `start` may count from the end."""
    with turn_at(fs), fs.open(path, "rb") as file:
        first = start or 0
        file.seek(first, os.SEEK_END if first < 0 else os.SEEK_SET)
        return file.read(-1 if end is None else end - first)


def size_and_stamp(place: Place) -> tuple[int, str | None]:
    """A file's length, and a text that changes with its content where the store gives one."""
    info = retrying(place.info, place)
    if info.get("size") is None:
        raise DataError(f"the server does not tell the size of {place}; download it first")
    return int(info["size"]), stamp_in(info)


def stamp_in(info: dict[str, Any]) -> str | None:
    mark = next((info[key] for key in _STAMPS if info.get(key)), None)
    return None if mark is None else f"{info['size']}:{mark}"


def in_this_process(place: Place) -> bool:
    """Whether the place lies in fsspec's memory file system, which no other process sees."""
    return "memory" in np.atleast_1d(place.fs.protocol)
