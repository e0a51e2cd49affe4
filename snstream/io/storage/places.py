"""Paths and URLs: naming them without credentials, and replacing a file in one step."""

from __future__ import annotations

import glob
import os
import posixpath
import re
import secrets
import stat
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from snstream.errors import DataError

PathLike = str | os.PathLike[str]

_ONE_AT_A_TIME = threading.RLock()
"""One lock serves all file systems, since those of chained URLs can share what lies beneath."""


def without_credentials(text: str) -> str:
    """Strip the user, password and query from every URL in `text`."""
    text = re.sub(r"(?<=://)[^/\s]*@", "", text)
    return re.sub(r"(://[^\s?]*)\?\S*=\S*", r"\1", text)


def layers(fs: Any) -> list[Any]:
    """A file system and those that it wraps, as a cache wraps a store."""
    inner = getattr(fs, "sync_fs", None) or getattr(fs, "fs", None)
    return [fs, *layers(inner)] if isinstance(inner, fsspec.AbstractFileSystem) else [fs]


def is_concurrent(fs: Any) -> bool:
    """Others keep one file position or connection for all threads, as tar and FTP do."""
    return all(type(layer).async_impl for layer in layers(fs))


def turn_at(fs: Any) -> AbstractContextManager[Any]:
    """Held around a request that another thread may be making too."""
    return nullcontext() if isinstance(fs, LocalFileSystem) or is_concurrent(fs) else _ONE_AT_A_TIME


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
        url = self.fs.unstrip_protocol(self.path)
        if isinstance(archive := getattr(self.fs, "of", None), fsspec.core.OpenFile):
            url += f"::{Place(archive.fs, archive.path, '').location}"
        return without_credentials(url)

    @property
    def on_web(self) -> bool:
        return "http" in layers(self.fs)[-1].protocol

    def info(self) -> dict[str, Any]:
        # A cache would answer from a listing of the folder, which a web server may not give.
        fs = self.fs.fs if hasattr(type(self.fs), "clear_expired_cache") else self.fs
        with turn_at(fs):
            fs.invalidate_cache(self.path)
            try:
                return fs.info(self.path)
            except FileNotFoundError as error:
                # fsspec reports every failure of a web server as a missing file.
                cause = error.__cause__
                if self.on_web and cause and getattr(cause, "status", None) not in (404, 410):
                    raise cause from None
                raise

    def exists(self) -> bool:
        if self.on_web:
            with suppress(FileNotFoundError):
                return bool(self.info())
            return False
        with turn_at(self.fs):
            self.fs.invalidate_cache()
            return bool(self.fs.exists(self.path))

    @property
    def parent(self) -> Place:
        path = posixpath.dirname(self.path)
        plain = self.name.endswith("/" + posixpath.basename(self.path))
        return Place(
            self.fs, path, (plain and self.name.rpartition("/")[0]) or without_credentials(path)
        )

    def extended(self, tail: str) -> Place:
        """The place whose path is this one's followed by `tail`, such as ".lock" or "/label"."""
        inner, chain, outer = self.name.partition("::")
        if self.local or "://" not in inner or "[" in inner:
            inner, chain, outer = self.name, "", ""
        name = inner + tail.lstrip("/") if inner.endswith("://") else inner.rstrip("/") + tail
        path = self.fs.root_marker + tail.lstrip("/") if self.path == "/" else self.path + tail
        return Place(self.fs, path, name + chain + outer)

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
