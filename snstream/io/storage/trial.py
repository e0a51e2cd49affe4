"""Proving, before any work, that an output can be written: by the steps that will write it."""

import errno
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from snstream.errors import DataError
from snstream.io.storage import files
from snstream.io.storage.marks import TRIAL
from snstream.io.storage.places import Place
from snstream.io.storage.staging import Stage, trial_stage

_WITHIN = "An output takes shape beside its place, so name one within it"


def check_writable(output: Place, is_folder: bool = False) -> None:
    with trial(output, is_folder):
        pass


@contextmanager
def trial(output: Place, is_folder: bool) -> Iterator[Stage]:
    """An empty stage for the output, which has taken a file. No other stage is touched."""
    if output.local:
        _check_disk(output)
    elif "/" not in output.path:
        raise DataError(f"cannot write {output}, which is a whole bucket. {_WITHIN}")
    with trial_stage(output) as stage:
        if is_folder and not output.local:
            _write(output, output.extended(f"/{TRIAL}"), stage, "")
            with suppress(DataError):
                files.remove_within(output, [TRIAL])
        _write(output, stage.place(TRIAL), stage, f". {_WITHIN}" * (is_folder and not output.local))
        yield stage


def _write(output: Place, place: Place, stage: Stage, advice: str) -> None:
    try:
        files.put(place, [], stage.folder)
    except DataError as error:
        cause = str(error).partition(f"{place}: ")[2].replace("no such file", "no such bucket")
        raise DataError(f"cannot write {output}: {cause}{advice}") from None


def _check_disk(output: Place) -> None:
    folder = os.path.dirname(output.location)
    while not os.path.exists(folder):
        folder = os.path.dirname(folder)
    if not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
        raise DataError(f"cannot write {output}: {folder} is not a writable folder")
    if _is_mounted(output.location):
        advice = _WITHIN if os.path.isdir(output.location) else "Mount the folder that holds it"
        raise DataError(f"cannot replace {output}, which is a mount point. {advice}")


def _is_mounted(path: str) -> bool:
    """`ismount` misses a folder that is bound from the same disk. No file can be renamed out of
    one, and Linux says so before it looks for the file."""
    absent = f".{secrets.token_hex(8)}"
    try:
        os.rename(os.path.join(path, absent), os.path.join(os.path.dirname(path), absent))
    except OSError as error:
        return error.errno == errno.EXDEV or os.path.ismount(path)
    return False
