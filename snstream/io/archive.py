"""The container of models and checkpoints: one .npz with a version and a JSON header, no pickle."""

from __future__ import annotations

import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from snstream.errors import DataError
from snstream.io.retry import retrying
from snstream.io.storage import Place, replacing

FORMAT_VERSION = 1

Header = dict[str, Any]
Arrays = dict[str, np.ndarray]


class ForeignFileError(DataError):
    """A file that is not of the kind asked for, or is damaged."""


def write_archive(place: Place, kind: str, header: Header, arrays: Mapping[str, Any]) -> None:
    """Replace the file in one step. Arrays that are None are left out."""
    members = {name: array for name, array in arrays.items() if array is not None}
    text = json.dumps({"kind": kind, **header}).encode()

    def write() -> None:
        with replacing(place) as file:
            version, described = np.int64(FORMAT_VERSION), np.frombuffer(text, np.uint8)
            np.savez(file, format_version=version, header=described, **members)

    if not place.local:
        retrying(write, place, "write")
        return
    try:
        write()
    except OSError as error:
        cause = f"{error.strerror or error}; the earlier file, if any, is unchanged"
        raise OSError(error.errno, f"cannot write {place}: {cause}") from None


def read_archive(place: Place, kind: str, with_arrays: bool = True) -> tuple[Header, Arrays]:
    def read() -> tuple[Header, Arrays]:
        place.fs.invalidate_cache()
        with place.fs.open(place.path, "rb") as file, understanding(place, kind):
            if file.read(2) != b"PK":
                raise ValueError("it is not an .npz archive")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                header = _header(archive, place, kind)
                return header, {name: archive[name] for name in archive.files if with_arrays}

    return retrying(read, place)


@contextmanager
def understanding(place: Place, kind: str) -> Iterator[None]:
    """Turn whatever a foreign or damaged file raises into one clear error."""
    try:
        yield
    except DataError:
        raise
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        cause = f"{error.args[0]} is missing" if isinstance(error, KeyError) else error
        raise ForeignFileError(f"{place} is not a whole snstream {kind}: {cause}") from None


def _header(archive: Any, place: Place, kind: str) -> Header:
    if "format_version" not in archive.files:
        raise KeyError("format_version")
    if (version := int(archive["format_version"])) > FORMAT_VERSION:
        raise DataError(
            f"{place} has format version {version}, but this release reads up to "
            f"{FORMAT_VERSION}: upgrade snstream"
        )
    header = json.loads(archive["header"].tobytes())
    if header["kind"] != kind:
        raise DataError(f"{place} is a {header['kind']}, not a {kind}")
    return header
