"""Paths and URLs: their file systems, and names for them without credentials."""

from __future__ import annotations

import os
import posixpath
import re
import threading
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any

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
