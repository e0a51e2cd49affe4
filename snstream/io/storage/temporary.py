"""Temporary folders for the decoded copies of slow formats, which last as long as their source."""

from __future__ import annotations

import errno
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from snstream.errors import DataError


@contextmanager
def temporary_folder(owner: object, original: object) -> Iterator[Path]:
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
