"""The one way in which anything is written: begin a stage, put parts, and publish.

A stage is a folder in `.NAME.partial`, beside the output. It is named after the work's identity:
the input, its columns and the options. So a rerun of the same work finds it, and other work clears
it away. Threads or workers put *parts* there: files that belong together, and then a *receipt*
with their sizes and checksums. A rerun trusts only those parts that match their receipts.

`publishing.py` makes the finished files the output, which is untouched until then.
"""

import hashlib
import json
import os
import secrets
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import IO, Any, NamedTuple

import google_crc32c
import numpy as np

from snstream.errors import DataError, InvalidRowError, MissingFileError, warn
from snstream.io.storage import files
from snstream.io.storage.places import Place
from snstream.io.storage.retry import retrying

DRAFT = "output"
"""Where in a stage the output itself takes shape."""

_RECEIPTS = "receipts"
_INVITATION = "invitation"
_LOCK, _SPENT_LOCK = ".lock", ".spent"
_SET_ASIDE = "earlier"
_SCRATCH_PREFIX = "snstream-scratch-"
_LAYOUT = 3
"""Raise it when a release can no longer go on from the stages of another."""
_TRIES_TO_LOCK = 100
"""Until a new stage is locked, another run may remove it."""
_ROOM_TO_SPARE = 1.1
"""Sizes are estimated from the first rows, and a disk that is quite full fails other programs."""

Put = Callable[[str, Sequence[Any]], None]
"""Writes one file of a part: its path within the stage, and its buffers."""


class Receipt(NamedTuple):
    files: dict[str, list[int]]
    """The size and the checksum of each."""
    facts: Any
    """What the part's writer has to tell, as JSON would hold it."""


class UnpublishedError(DataError):
    """The earlier output has been given up, so the stage, which has all of the new one, stays."""


def _in_turn(work: Callable[[Any], Any], items: Sequence[Any], footprint: int) -> Iterator[Any]:
    return map(work, items)


@dataclass
class Stage:
    """It can be pickled to workers. Writing a part twice does no harm."""

    folder: Place
    resumable: bool = False
    resumed: bool = False
    map: Callable[[Any, Sequence[Any], int], Iterator[Any]] = _in_turn
    """That of the executor whose threads or workers share the publishing."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Stage, (self.folder, self.resumable, self.resumed)

    def invite(self) -> None:
        self._put(_INVITATION, [])

    def answer(self) -> bool:
        """Whether this process finds the invitation, and can put a file beside it."""
        with suppress(DataError):
            files.get(self.place(_INVITATION))
            self._put(f"{_INVITATION}-{secrets.token_hex(8)}", [])
            return True
        return False

    def place(self, name: str) -> Place:
        return self.folder.extended(f"/{name}")

    def write(self, name: str, fill: Callable[[Put], Any]) -> Receipt:
        """Write a part. `fill` puts its files, and returns its facts."""
        written = {}

        def put(file: str, buffers: Sequence[Any]) -> None:
            self._put(file, buffers)
            written[file] = size_and_checksum(buffers)

        receipt = Receipt(written, fill(put))
        if self.resumable:
            self._put(f"{_RECEIPTS}/{name}", [json.dumps(receipt._asdict()).encode()])
        return receipt

    def finished(self, name: str) -> Receipt | None:
        """The receipt of a part that an earlier run left, if its files are still whole."""
        stored = files.read_json(self.place(f"{_RECEIPTS}/{name}")) if self.resumed else {}
        if stored.keys() != set(Receipt._fields):
            return None
        receipt = Receipt(**stored)
        whole = all(self._matches(file, *seal) for file, seal in receipt.files.items())
        return receipt if whole else None

    def once(self, name: str, fill: Callable[[Put], Any]) -> Receipt:
        return self.finished(name) or self.write(name, fill)

    def lack_of_room(self, n_bytes: float) -> str | None:
        """What to say if the stage cannot grow to that size."""
        if not self.folder.local:
            return None
        needed = _ROOM_TO_SPARE * n_bytes - sum(files.sizes_in(self.folder).values())
        free = shutil.disk_usage(self.folder.path).free
        if needed <= free:
            return None
        return (
            f"needs about {needed / 1e9:,.1f} GB in {self.home}, but {free / 1e9:,.1f} GB are free"
        )

    def check_room(self, n_bytes: float) -> None:
        if lack := self.lack_of_room(n_bytes):
            raise DataError(f"regrouping the rows {lack}. Name an output on a larger disk")

    @property
    def home(self) -> str:
        """For messages: the folder of the output, or the temporary one."""
        parent = self.folder.parent
        return (parent.parent if parent.path.endswith(".partial") else parent).location

    def _put(self, file: str, buffers: Sequence[Any]) -> None:
        try:
            files.put(self.place(file), buffers, self.folder)
        except MissingFileError:
            raise DataError(
                f"{self.folder.parent} is not there. All workers must reach the output by the "
                "same path, and each job needs an output of its own"
            ) from None

    def _matches(self, file: str, size: int, checksum: int) -> bool:
        """After a power cut, a file on a disk may be short or hold zeros. Objects come whole."""
        place = self.place(file)
        try:
            if place.local:
                return size_and_checksum([files.get(place)]) == [size, checksum]
            return retrying(place.info, place)["size"] == size
        except MissingFileError:
            return False


def size_and_checksum(buffers: Iterable[Any], checksum: int = 0) -> list[int]:
    size = 0
    for buffer in buffers:
        content = np.frombuffer(buffer, np.uint8)
        size += len(content)
        checksum = google_crc32c.extend(checksum, content)  # type: ignore[arg-type]
    return [size, checksum]


@contextmanager
def staging(output: Place | None, identity: object = None) -> Iterator[Stage]:
    """A stage beside the output, or without one in the temporary folder.

    With an `identity`, whose `repr` must tell all that decides the parts, they outlive an error or
    an interrupt. Without one, only a kill leaves the stage, and the next run removes it.
    """
    resumable = output is not None and identity is not None
    name = secrets.token_hex(12)
    if resumable:
        name = hashlib.sha256(repr((_LAYOUT, identity)).encode()).hexdigest()[:24]
    prefix = _SCRATCH_PREFIX if output is None else ""
    root = Place.of(tempfile.gettempdir()) if output is None else root_of(output)
    folder = root.extended(f"/{prefix}{name}")
    with ExitStack() as afterwards:
        if output is not None and output.local:
            restore(output)
            afterwards.callback(_remove_if_empty, root)
        if folder.local:
            afterwards.enter_context(_holding(folder, _is_private(output)))
        for other in files.names_in(root) - {prefix + name}:
            if other.startswith(prefix):
                _clear_if_abandoned(root.extended(f"/{other}"))
        stage = Stage(folder, resumable, resumable and _has_parts(folder))
        try:
            yield stage
        except UnpublishedError:
            raise
        except BaseException as error:
            with suppress(DataError):  # the first error is the one to tell
                if isinstance(error, InvalidRowError) or not (resumable and _has_parts(folder)):
                    _empty(folder)
            raise
        tidy_away(folder, _empty)


def tidy_away(folder: Place, remove: Callable[[Place], None] = files.remove) -> None:
    """What is left of finished work does no harm, so it fails no job."""
    try:
        remove(folder)
    except DataError as error:
        warn(f"{error}. It is no longer needed")


def clear_stages(output: Place) -> None:
    """Remove what stopped runs have left, for a caller that finds its work done."""
    root = files.beside(output, ".partial")
    with suppress(DataError):
        for name in files.names_in(root):
            _clear_if_abandoned(root.extended(f"/{name}"))
    if output.local:
        _remove_if_empty(root)


def set_aside(output: Place) -> Place:
    """Where an earlier folder waits while it is replaced, on a disk that cannot swap two."""
    return root_of(output).extended(f"/{_SET_ASIDE}")


def restore(output: Place) -> None:
    """Bring back the folder that was set aside just before a kill."""
    earlier = set_aside(output)
    if output.local and earlier.exists() and not output.exists():
        os.rename(earlier.path, output.location)


def root_of(output: Place) -> Place:
    if not output.local and any(sign in output.path for sign in "*?["):
        # Removing such a path would remove all that it matches.
        raise DataError(f"cannot write to {output}: a remote output's name cannot hold *, ? or [")
    return files.beside(output, ".partial")


def _has_parts(folder: Place) -> bool:
    receipts = folder.extended(f"/{_RECEIPTS}")
    return bool(files.names_in(receipts))


def _is_private(output: Place | None) -> bool:
    """Whether others may not read what is replaced. They then must not read its parts either."""
    if output is None:
        return True
    return output.exists() and not os.stat(output.location).st_mode & 0o077


@contextmanager
def _holding(folder: Place, private: bool) -> Iterator[None]:
    """Make a folder and lock it, so that no other run takes it for abandoned."""
    path = os.path.join(folder.path, _LOCK)
    for _ in range(_TRIES_TO_LOCK):
        with ExitStack() as held:
            held.callback(_remove_if_spent, folder)
            try:
                os.makedirs(folder.path, 0o700 if private else 0o777, exist_ok=True)
                file = held.enter_context(open(path, "ab"))
                with suppress(OSError):  # where nothing can be locked, nothing is protected
                    _lock(file, wait=True)
                if not (file.closed or os.path.samestat(os.fstat(file.fileno()), os.stat(path))):
                    continue
            except FileNotFoundError:
                continue
            yield
            return
    raise DataError(f"cannot create {folder.parent}")


def _clear_if_abandoned(folder: Place) -> None:
    with ExitStack() as held:
        try:
            if folder.local:  # Making the lock stops a run that has only just made the folder.
                held.callback(_remove_if_spent, folder)
                _lock(held.enter_context(open(f"{folder.path}/{_LOCK}", "ab")), wait=False)
        except (BlockingIOError, PermissionError):  # it is in use, or another user's
            return
        except OSError:  # it is a file, or nothing can be locked here
            pass
        with suppress(DataError):
            _empty(folder)


def _empty(folder: Place) -> None:
    """Remove a stage but for its lock, which is still open. NFS would keep that as .nfsXXXX."""
    if not (folder.local and os.path.exists(lock := f"{folder.path}/{_LOCK}")):
        files.remove(folder)
        return
    for name in files.names_in(folder) - {_LOCK}:
        files.remove(folder.extended(f"/{name}"))
    with suppress(OSError):
        os.rename(lock, f"{folder.path}/{_SPENT_LOCK}")


def _remove_if_spent(folder: Place) -> None:
    """Another run may have taken the folder over by now, with a lock of its own."""
    with suppress(OSError):
        os.remove(f"{folder.path}/{_SPENT_LOCK}")
        os.rmdir(folder.path)


def _lock(file: IO[bytes], wait: bool) -> None:
    """The lock ends with its process. Windows has none such, and removes no open file."""
    if sys.platform == "win32":
        file.close()
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))


def _remove_if_empty(folder: Place) -> None:
    with suppress(OSError):
        os.rmdir(folder.path)
