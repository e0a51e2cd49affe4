"""Making what a stage holds the output. A reader finds the old one or the new one, never both.

A file is replaced in one step, and so is a folder on a Linux disk. An object store cannot do that
for a folder, so there the mark of a finished one goes first and comes back last.
"""

import ctypes
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import IO, Any

from snstream.errors import DataError
from snstream.io.storage import files
from snstream.io.storage.copies import AT_ONCE, copy_all
from snstream.io.storage.marks import CLAIM, FINISHED, METADATA
from snstream.io.storage.places import Place
from snstream.io.storage.retry import retrying
from snstream.io.storage.staging import (
    DRAFT,
    Put,
    Receipt,
    Stage,
    UnpublishedError,
    restore,
    set_aside,
    staging,
)

_CURRENT_FOLDER, _EXCHANGE = -100, 2
"""AT_FDCWD and RENAME_EXCHANGE of Linux's renameat2."""
_COPIED_BYTES = 256 << 20
"""What a task may hold, where objects must pass through it."""

Guard = Callable[[], dict[str, Any]]
"""Raises if a file must not be replaced. Else it gives the conditions for an upload."""


@contextmanager
def replacing(place: Place, guard: Guard = dict, stage: Stage | None = None) -> Iterator[IO[bytes]]:
    """Open a file that takes the place of the old one only once it is written whole."""
    with ExitStack() as afterwards:
        if not place.local:  # An object appears only once its upload is complete.
            stage = afterwards.enter_context(staging(None))
        elif stage is None:
            stage = afterwards.enter_context(staging(place))
        draft = stage.place(DRAFT).path
        with open(draft, "wb") as file:
            yield file
        if place.local:
            _sync(draft)
            guard()
            files.keep_access(place.location, draft)
            os.replace(draft, place.location)
        else:
            retrying(lambda: place.fs.put_file(draft, place.path, **guard()), place, "write")


def publish_folder(
    stage: Stage, receipts: Iterable[Receipt], marks: Mapping[str, bytes], place: Place
) -> None:
    """Replace the folder by these parts, which lie under `DRAFT`, and the files that finish it."""

    def put_marks(put: Put) -> None:
        for name, content in marks.items():
            put(f"{DRAFT}/{name}", [content])

    names = drafted(stage, [*receipts, stage.write("marks", put_marks)])
    if place.local:
        _swap(stage, names, place)
    else:
        _copy_over(stage, names, place)


def drafted(stage: Stage, receipts: Iterable[Receipt]) -> list[str]:
    """The parts' files within the draft, once it is seen to hold just those, and each whole."""
    draft = stage.place(DRAFT)
    wanted = {
        name.removeprefix(f"{DRAFT}/"): size
        for receipt in receipts
        for name, (size, _) in receipt.files.items()
    }
    found = files.sizes_in(draft)
    for name, size in wanted.items():
        if found.get(name) != size:
            raise DataError(f"{draft}/{name} was lost or cut short after it was written: run again")
    files.remove_within(draft, found.keys() - wanted.keys())
    return list(wanted)


def move_in(stage: Stage, names: list[str], place: Place) -> None:
    """Put these files of the draft into the output, each in one step."""
    draft = stage.place(DRAFT)
    if place.local:
        for name in names:
            _sync(f"{draft.path}/{name}")
            os.replace(f"{draft.path}/{name}", f"{place.path}/{name}")
        return
    batches = [names[low : low + AT_ONCE] for low in range(0, len(names), AT_ONCE)]
    share = stage.map if batches[1:] else Stage.map
    list(share(partial(copy_all, draft, place), batches, _COPIED_BYTES))


def _swap(stage: Stage, names: list[str], place: Place) -> None:
    draft = stage.place(DRAFT).path
    for name in names:
        _sync(f"{draft}/{name}")
    if not place.exists():
        os.rename(draft, place.location)
        return
    for name in ("", *names):
        files.keep_access(f"{place.location}/{name}", f"{draft}/{name}")
    if _exchanged(draft, place.location):
        return
    earlier = set_aside(place).path
    try:
        os.rename(place.location, earlier)
        os.rename(draft, place.location)
    finally:
        restore(place)
    os.rename(earlier, draft)  # Half deleted, it must never be restored.


def _exchanged(first: str, second: str) -> bool:
    """Swap two folders in one step, if the system and the disk can."""
    exchange = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    paths = _CURRENT_FOLDER, os.fsencode(first), _CURRENT_FOLDER, os.fsencode(second)
    return exchange is not None and exchange(*paths, _EXCHANGE) == 0


def _sync(path: str) -> None:
    """Or a power cut could leave the file empty, and yet published."""
    with open(path, "r+b") as file:
        os.fsync(file.fileno())


def _copy_over(stage: Stage, names: list[str], place: Place) -> None:
    """The earlier output goes only once the stage is whole, and a first file has made the way."""
    files.put(stage.place(f"{DRAFT}/{CLAIM}"), [], stage.folder)
    move_in(stage, [CLAIM], place)
    earlier = files.sizes_in(place).keys() - {CLAIM}
    *contents, finishing = _data_first(earlier)
    files.remove_within(place, finishing)
    try:
        for group in reversed(contents):
            files.remove_within(place, group)
        for group in _data_first(names):
            move_in(stage, group, place)
    except DataError as error:
        advice = f"{place} is unfinished, and all of it lies in {stage.place(DRAFT)}: run again"
        raise UnpublishedError(f"{error}. {advice}") from None
    with suppress(DataError):  # Beside the mark of a finished folder it means nothing.
        files.remove_within(place, [CLAIM])


def _data_first(names: Iterable[str]) -> tuple[list[str], ...]:
    """A folder's data, the metadata of its arrays, and the mark that it is finished."""
    data, arrays, finishing = [], [], []
    for name in names:
        if name in (METADATA, FINISHED):
            finishing.append(name)
        elif name.endswith(f"/{METADATA}"):
            arrays.append(name)
        else:
            data.append(name)
    return data, arrays, finishing
