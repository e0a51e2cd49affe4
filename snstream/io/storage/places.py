"""Paths and URLs: naming them without credentials, and replacing a file in one step."""

from __future__ import annotations

import glob
import os
import re
import secrets
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from snstream.errors import DataError

PathLike = str | os.PathLike[str]


def without_credentials(text: str) -> str:
    """Strip the user, password and query from every URL in `text`."""
    text = re.sub(r"(?<=://)[^/\s]*@", "", text)
    return re.sub(r"(://[^\s?]*)\?\S*=\S*", r"\1", text)


@dataclass(frozen=True, repr=False)
class Place:
    """A path on some file system. It can be pickled, and prints without credentials."""

    fs: Any
    path: str
    name: str

    @classmethod
    def of(cls, target: PathLike | Place, storage_options: dict[str, Any] | None = None) -> Place:
        if isinstance(target, Place):
            return target
        text = os.fspath(target)
        name = without_credentials(text)
        try:
            options = (storage_options or {}) if "://" in text else {}
            fs, path = fsspec.core.url_to_fs(text, **options)
        except ImportError as error:
            hint = "install snstream's `s3` extra" if text.startswith("s3") else str(error)
            raise DataError(f"cannot open {name}: {hint}") from error
        return cls(fs, path.rstrip("/") or "/", name)

    @property
    def local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def location(self) -> str:
        """The absolute path or URL, without credentials."""
        if self.local:
            return os.path.realpath(self.path)
        return without_credentials(self.fs.unstrip_protocol(self.path))

    def exists(self) -> bool:
        self.fs.invalidate_cache()
        return bool(self.fs.exists(self.path))

    def extended(self, tail: str) -> Place:
        """The place whose path is this one's followed by `tail`, such as ".lock" or "/label"."""
        return Place(self.fs, self.path + tail, self.name.rstrip("/") + tail)

    def __str__(self) -> str:
        return self.name

    __repr__ = __str__


@contextmanager
def replacing(place: Place) -> Iterator[IO[bytes]]:
    """Open a file that takes the place of the old one only once it is written whole."""
    if not place.local:
        # An object appears only once its upload is complete.
        with _draft(Path(tempfile.gettempdir(), "snstream-upload"), 0o600) as (draft, file):
            yield file
            file.flush()
            place.fs.put_file(str(draft), place.path)
        return
    target = Path(place.location)
    target.parent.mkdir(parents=True, exist_ok=True)
    with _draft(target, 0o666) as (draft, file):
        yield file
        file.flush()
        os.fsync(file.fileno())
        with suppress(OSError):  # a file that was kept private stays so
            draft.chmod(stat.S_IMODE(target.stat().st_mode))
        if sys.platform == "win32":  # it renames no open file
            file.close()
        draft.replace(target)


@contextmanager
def _draft(target: Path, mode: int) -> Iterator[tuple[Path, IO[bytes]]]:
    """A new file beside `target`, locked for as long as its writer lives."""
    _remove_abandoned_drafts(target)
    while True:
        draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
        try:
            with open(draft, "xb", opener=lambda path, flags: os.open(path, flags, mode)) as file:
                with suppress(OSError):  # where nothing can be locked, no draft is removed either
                    _lock(file, wait=True)
                if draft.exists():  # until it was locked, another writer could remove it
                    yield draft, file
                    return
        finally:
            draft.unlink(missing_ok=True)


def _remove_abandoned_drafts(target: Path) -> None:
    for draft in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.partial"):
        with suppress(OSError), draft.open("r+b") as file:
            _lock(file, wait=False)
            if sys.platform == "win32":  # it has no such lock, but removes no open file
                file.close()
            draft.unlink()


def _lock(file: IO[bytes], wait: bool) -> None:
    """Without `wait`, raise OSError if another writer has the file."""
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
