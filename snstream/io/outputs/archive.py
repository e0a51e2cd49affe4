"""The container of models and checkpoints: one .npz with a version and a JSON header, no pickle."""

import errno
import io
import json
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from typing import IO, Any

import numpy as np

from snstream.errors import DataError, MissingFileError
from snstream.io.storage.files import get, sole_writer
from snstream.io.storage.places import Place
from snstream.io.storage.publishing import replacing
from snstream.io.storage.raw import open_binary
from snstream.io.storage.retry import retrying

FORMAT_VERSION = 7
# zipfile raises RuntimeError where damage looks like encryption or an unknown compression.
_SIGNS_OF_DAMAGE = (
    *(ValueError, KeyError, TypeError, EOFError, RuntimeError),
    *(SyntaxError, tokenize.TokenError, zipfile.BadZipFile, zlib.error),
)
_LARGEST_PUT = 5 << 30
"""The most that S3 takes in one request."""

Header = dict[str, Any]
Arrays = dict[str, np.ndarray]


class ForeignFileError(DataError):
    """A file that is not of the kind asked for, or is damaged."""


def write_archive(
    place: Place,
    kind: str,
    header: Header,
    arrays: Mapping[str, Any],
    replaces: str | None = None,
) -> None:
    """Replace the file in one step.

    With `replaces`, the header of the earlier file must still name that revision.
    """
    allowed = {replaces}

    def guard() -> dict[str, Any]:
        """Object stores have no locks, but S3 refuses a put whose object has changed since this
        check. That put is tried again like any failure, and the check then names the cause."""
        if replaces is None:
            return {}
        condition = _if_unchanged(place)
        _check_revision(place, kind, allowed)
        allowed.add(header["revision"])  # the put may arrive and its reply be lost
        return condition

    try:
        lock = nullcontext() if replaces is None else sole_writer(place)
        with lock, replacing(place, guard) as file:
            _write(file, kind, header, arrays)
    except DataError:
        raise
    except OSError as error:
        cause = f"{error.strerror or error}; the earlier file, if any, is unchanged"
        raise OSError(error.errno, f"cannot write {place}: {cause}") from None


def archive_bytes(kind: str, header: Header, arrays: Mapping[str, Any]) -> bytes:
    _write(file := io.BytesIO(), kind, header, arrays)
    return file.getvalue()


def _write(file: IO[bytes], kind: str, header: Header, arrays: Mapping[str, Any]) -> None:
    members = {name: array for name, array in arrays.items() if array is not None}
    described = np.frombuffer(json.dumps({"kind": kind, **header}).encode(), np.uint8)
    np.savez(file, format_version=np.int64(FORMAT_VERSION), header=described, **members)


def _if_unchanged(place: Place) -> dict[str, Any]:
    if "s3" not in np.atleast_1d(place.fs.protocol):
        return {}
    place.fs.invalidate_cache()
    try:
        # s3fs passes the condition on only if it uploads in one piece.
        return {"IfMatch": place.fs.info(place.path)["ETag"], "chunksize": _LARGEST_PUT}
    except FileNotFoundError:
        return {"mode": "create"}


def _check_revision(place: Place, kind: str, allowed: set[str | None]) -> None:
    with suppress(MissingFileError):
        if read_archive(place, kind, False)[0].get("revision") not in allowed:
            raise DataError(
                f"{place} was changed by another update after it was loaded, and saving would "
                "lose that update's rows. Load it and update again, or save under another name"
            )


def read_archive(place: Place, kind: str, with_arrays: bool = True) -> tuple[Header, Arrays]:
    # A remote file comes in one request, so that it is whole even if it is replaced meanwhile.
    place.fs.invalidate_cache()
    with (
        retrying(lambda: open_binary(place), place)
        if place.local
        else io.BytesIO(get(place)) as file
    ):
        return parse_archive(file, place, kind, with_arrays)


def parse_archive(
    file: IO[bytes], name: object, kind: str, with_arrays: bool = True
) -> tuple[Header, Arrays]:
    with understanding(name, kind):
        if file.read(2) != b"PK":
            raise ValueError("it is not an .npz archive")
        file.seek(0)
        with np.load(file, allow_pickle=False) as archive:
            header = _header(archive, name, kind)
            return header, {key: archive[key] for key in archive.files if with_arrays}


def stored_version(place: Place, kind: str) -> int:
    return read_archive(place, kind, False)[0]["format_version"]


@contextmanager
def understanding(place: object, kind: str) -> Iterator[None]:
    """Turn whatever a foreign or damaged file raises into one clear error."""
    try:
        yield
    except DataError:
        raise
    except (OSError, *_SIGNS_OF_DAMAGE) as error:
        if isinstance(error, OSError) and error.errno != errno.EINVAL:  # a seek to a damaged offset
            raise
        cause = f"{error.args[0]} is missing" if isinstance(error, KeyError) else error
        raise ForeignFileError(f"{place} is not a whole snstream {kind}: {cause}") from None


def _header(archive: Any, place: object, kind: str) -> Header:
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
    return header | {"format_version": version}
