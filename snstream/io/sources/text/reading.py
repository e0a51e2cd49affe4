"""Telling which text format a file holds, and parsing it into a source."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial

from snstream.io.sources.base import Source
from snstream.io.sources.text.decoding import BLOCK_CHARACTERS, Line, open_text
from snstream.io.sources.text.delimited import parse_delimited
from snstream.io.sources.text.json_rows import parse_json
from snstream.io.sources.text.parsed import Parsed
from snstream.io.sources.text.records import SPACE, EscapesFoundError, find_delimiter
from snstream.io.sources.text.spill import SpilledSource
from snstream.io.sources.text.word_vectors import (
    holds_word_vectors,
    marks_are_words,
    parse_word_vectors,
)
from snstream.io.storage.places import Place


def open_json(place: Place, column: str | None, id_column: str | None) -> Source:
    return SpilledSource(place, lambda: nullcontext(parse_json(place, column, id_column)))


def open_lines(place: Place, column: str | None, id_column: str | None) -> Source:
    """Open delimited text or word vectors."""
    try:
        return SpilledSource(place, partial(_parsing, place, column, id_column, escapes=False))
    except EscapesFoundError:
        return SpilledSource(place, partial(_parsing, place, column, id_column, escapes=True))


@contextmanager
def _parsing(
    place: Place, column: str | None, id_column: str | None, escapes: bool
) -> Iterator[Parsed]:
    with open_text(place) as text:
        lines = text.lines()
        head = _head(lines)
        delimiter = _stated_delimiter(head) or find_delimiter(place, head)
        spaced = delimiter == SPACE or len(head) == 1 or marks_are_words(head, delimiter)
        if spaced and holds_word_vectors(head):
            yield parse_word_vectors(place, head, lines, column, id_column)
        else:
            yield parse_delimited(place, head, lines, delimiter, escapes, column, id_column)


def open_any_text(place: Place, column: str | None, id_column: str | None) -> Source:
    with open_text(place) as text:
        is_json = re.match(r'\s*(\{\s*"|\[\s*(\{|\[[^\]]*,))', text.read(4096))
    return (open_json if is_json else open_lines)(place, column, id_column)


def _head(lines: Iterator[Line]) -> list[Line]:
    head, size = [], 0
    for line in lines:
        head.append(line)
        size += len(line.text) + 64
        if size > 8 * BLOCK_CHARACTERS or (size > BLOCK_CHARACTERS // 2 and len(head) >= 8):
            break
    return head


def _stated_delimiter(head: list[Line]) -> str | None:
    """Take off the first line that tells Excel the delimiter."""
    if head and (match := re.fullmatch(r'"?sep=([^"\n])"?\s*', head[0].text)):
        del head[0]
        return match[1]
    return None
