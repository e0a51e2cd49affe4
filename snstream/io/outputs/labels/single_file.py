"""What the formats of one file share."""

import os
from collections.abc import Callable
from typing import IO

from snstream.errors import DataError
from snstream.io.outputs.labels.content import Content
from snstream.io.storage.places import Place, replacing
from snstream.io.storage.retry import retrying

BLOCK_BYTES = 1 << 20


def write_file(place: Place, content: Content, fill: Callable[[IO[bytes]], None]) -> None:
    """Replace the file at `place`, in one step, by what `fill` writes."""
    # The draft lies among the chunks, so that the next run clears what a killed one leaves.
    draft = content.chunks.folder.extended("/output")

    def attempt() -> None:
        with replacing(draft) as file:
            fill(file)

    if place.local:
        attempt()
        os.replace(draft.path, place.location)
    else:
        retrying(attempt, place, "write")
        retrying(lambda: place.fs.cp_file(draft.path, place.path), place, "write")


def copy_bytes(place: Place, start: int, stop: int, file: IO[bytes]) -> None:
    with place.fs.open(place.path, "rb") as earlier:
        earlier.seek(start)
        for low in range(start, stop, BLOCK_BYTES):
            length = min(BLOCK_BYTES, stop - low)
            if file.write(earlier.read(length)) != length:
                raise DataError(f"{place} shrank while it was extended")
