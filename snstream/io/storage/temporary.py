"""Temporary folders: for the decoded copies of slow formats, and for work without an output."""

from __future__ import annotations

import errno
import os
import secrets
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from snstream.errors import DataError
from snstream.io.storage.places import Place


@contextmanager
def temporary_folder(owner: object, original: Place) -> Iterator[Path]:
    """A folder to fill. If that succeeds, it lasts until `owner` or the process is gone."""
    folder = Path(tempfile.mkdtemp(prefix="snstream-"))
    remove = weakref.finalize(owner, _remove, folder, os.getpid())
    try:
        yield folder
    except BaseException as error:
        remove()
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise DataError(
                f"no room in {folder.parent} for a decoded copy of {original}. "
                "Set TMPDIR to a folder on a larger disk"
            ) from error
        raise


def _remove(folder: Path, process: int) -> None:
    # A forked child inherits the finaliser, but the folder is still its parent's.
    if os.getpid() == process:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def scratch_folder() -> Iterator[Place]:
    """It is locked while in use, so that the next one can clear away what a killed process left."""
    parent = Path(tempfile.gettempdir())
    for left in parent.glob("snstream-scratch-*/"):
        with suppress(OSError), _holding(left, wait=False):  # it is in use, or another user's
            pass
    with _holding(folder := parent / f"snstream-scratch-{secrets.token_hex(8)}"):
        folder.mkdir(0o700)
        yield Place.of(folder)


@contextmanager
def _holding(folder: Path, wait: bool = True) -> Iterator[None]:
    """Lock a folder, and then remove it."""
    lock = folder.with_suffix(".lock")
    (held := FileLock(lock, blocking=wait)).acquire()
    try:
        yield
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        held.release()
        lock.unlink(missing_ok=True)
