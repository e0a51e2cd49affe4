"""Proving, before any work, that an output can be written: by the steps that will write it."""

import errno
import os
import secrets
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from snstream.errors import DataError
from snstream.io.storage import files
from snstream.io.storage.marks import TRIAL
from snstream.io.storage.places import Place
from snstream.io.storage.staging import Stage, root_of

_WITHIN = "An output takes shape beside its place, so name one within it"


def check_writable(output: Place, is_folder: bool = False) -> None:
    if output.local:
        _folder_for(output)
    else:
        with trial(output, is_folder):
            pass


@contextmanager
def trial(output: Place, is_folder: bool) -> Iterator[Stage]:
    """A stage where that of the output will lie, which is known to take files."""
    if output.local:
        # A rerun takes the same name, and so removes what a kill has left.
        name = f"{TRIAL}-{zlib.crc32(os.fsencode(output.location)):08x}"
        stage = Stage(Place.of(_folder_for(output)).extended(f"/{name}"))
    elif "/" in output.path:
        stage = Stage(root_of(output).extended(f"/{TRIAL}"))
    else:
        raise DataError(f"cannot write {output}, which is a whole bucket. {_WITHIN}")
    try:
        if output.local:
            os.makedirs(stage.folder.path, exist_ok=True)
        else:
            _try_store(output, stage, is_folder)
        yield stage
    finally:
        with suppress(DataError):
            files.remove(stage.folder)


def _try_store(output: Place, stage: Stage, is_folder: bool) -> None:
    """A policy may allow the output and not its stage, or the other way round."""

    def put(folder: Place, advice: str) -> None:
        try:
            files.put(place := folder.extended(f"/{TRIAL}"), [], stage.folder)
        except DataError as error:
            cause = str(error).partition(f"{place}: ")[2].replace("no such file", "no such bucket")
            raise DataError(f"cannot write {output}: {cause}{advice}") from None

    if is_folder:
        put(output, "")
        with suppress(DataError):
            files.remove_within(output, [TRIAL])
    put(stage.folder, f". {_WITHIN}" if is_folder else "")


def _folder_for(output: Place) -> str:
    """The nearest one above it that exists, once that has taken a file."""
    folder = os.path.dirname(output.location)
    while not os.path.exists(folder):
        folder = os.path.dirname(folder)
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        raise DataError(f"cannot write {output}: {folder} is not a writable folder") from None
    if _is_mounted(output.location):
        advice = _WITHIN if os.path.isdir(output.location) else "Mount the folder that holds it"
        raise DataError(f"cannot replace {output}, which is a mount point. {advice}")
    return folder


def _is_mounted(path: str) -> bool:
    """`ismount` misses a folder that is bound from the same disk. No file can be renamed out of
    one, and Linux says so before it looks for the file."""
    absent = f".{secrets.token_hex(8)}"
    try:
        os.rename(os.path.join(path, absent), os.path.join(os.path.dirname(path), absent))
    except OSError as error:
        return error.errno == errno.EXDEV or os.path.ismount(path)
    return False
