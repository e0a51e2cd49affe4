"""From a file's bytes to its text."""

import codecs
import io
import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, TextIO, TypeVar

from xopen import xopen

from snstream.errors import DataError
from snstream.io.sources.base import PIECE_BYTES
from snstream.io.sources.stored import damage_named
from snstream.io.storage.places import Place
from snstream.io.storage.raw import open_binary

T = TypeVar("T")

BLOCK_CHARACTERS = 8 << 20
"""How much text is parsed at a time. As Python's objects it takes several times more."""
MAX_LINE = 16 << 20
"""The most characters in a line, which leaves 256 for each number of the widest vector."""

UNDECODED = "\ufdd0"
"""Stands for bytes that are not Unicode. Numbers are alike in all code pages, so such a file is
refused only where its other text is needed. Unicode reserves this character for such uses."""
codecs.register_error("snstream", lambda error: (UNDECODED, error.end))  # type: ignore[attr-defined]


class Line(NamedTuple):
    number: int
    """Counted from 1, as editors do."""
    text: str


@contextmanager
def open_text(place: Place) -> Iterator[TextIO]:
    """The file inflated and decoded, with "\\n" for every line end."""
    # The libraries that inflate share no narrower class of error.
    with damage_named(place, "text", Exception), open_binary(place, ahead=PIECE_BYTES) as raw:
        file: Any = xopen(raw, "rb", threads=0)
        yield io.TextIOWrapper(file, json.detect_encoding(file.peek(4)), "snstream")


def lines_of(place: Place) -> Iterator[Line]:
    with open_text(place) as file:
        for number, text in enumerate(iter(partial(file.readline, MAX_LINE + 1), ""), 1):
            if len(text) > MAX_LINE:
                raise DataError(
                    f"{place}, line {number} is longer than the limit of {MAX_LINE:,} characters. "
                    "Each line must hold one vector"
                )
            # Files that were joined end to end keep their byte-order marks.
            yield Line(number, text.removeprefix("\ufeff"))


def not_unicode(what: object) -> DataError:
    return DataError(
        f"{what} is not UTF-8 or UTF-16, and a file does not tell its code page. Save it as UTF-8"
    )


def blocks_of(items: Iterable[T], size: Callable[[T], int]) -> Iterator[list[T]]:
    """Group items into lists that hold about a block of text."""
    block, total = [], 0
    for item in items:
        block.append(item)
        total += size(item) + 64  # Even an empty item takes memory.
        if total >= BLOCK_CHARACTERS:
            yield block
            block, total = [], 0
    if block:
        yield block
