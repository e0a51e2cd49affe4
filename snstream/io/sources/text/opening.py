"""Telling which text format a file holds, and importing it."""

import re
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import chain
from pathlib import Path

from snstream.errors import DataError
from snstream.io.sources.base import Source
from snstream.io.sources.text.decoding import Line, lines_of, open_text
from snstream.io.sources.text.delimited import parse_delimited
from snstream.io.sources.text.dialect import find_dialect
from snstream.io.sources.text.imported import Parsed, TextSource
from snstream.io.sources.text.json_document import NotJsonError, parse_document
from snstream.io.sources.text.json_records import holds_json_lines, parse_json_lines
from snstream.io.sources.text.word_vectors import holds_word_vectors, parse_word_vectors
from snstream.io.storage.places import Place

_HEAD_CHARACTERS = 1 << 18
"""So much tells the delimiter, but at least a few lines, however long."""


def open_any_text(place: Place, column: str | None, id_column: str | None) -> Source:
    with open_text(place) as file:
        is_json = re.match(r'\s*(\{\s*"|\[\s*(\{|\[[^\]]*,))', file.read(4096))
    return (open_json if is_json else open_lines)(place, column, id_column)


def open_json(place: Place, column: str | None, id_column: str | None) -> Source:
    if holds_json_lines(place):
        return TextSource(place, lambda _: parse_json_lines(place), column, id_column)
    with suppress(NotJsonError):
        return TextSource(place, partial(parse_document, place, column, False), column, id_column)
    return TextSource(place, partial(parse_document, place, column, True), column, id_column)


def open_lines(place: Place, column: str | None, id_column: str | None) -> Source:
    """Open delimited text or word vectors."""
    with open_text(place) as file:
        if len(re.findall(r"[\x00-\x08\x0e-\x1a]", text := file.read(4096))) > 2 + len(text) / 32:
            raise DataError(
                f"{place} holds binary data in no format that snstream reads. Save the vectors as "
                ".npy, Parquet or text (for word2vec, with binary=False)"
            )
    try:
        return TextSource(place, partial(_parse_lines, place, False), column, id_column)
    except DataError:
        if not any('\\"' in line.text for line in lines_of(place)):
            raise
    return TextSource(place, partial(_parse_lines, place, True), column, id_column)


def _parse_lines(place: Place, escaped: bool, _: Path) -> Parsed:
    lines = lines_of(place)
    head = list(_first_lines(lines))
    # Excel takes the delimiter from such a first line.
    if stated := head and re.fullmatch(r'"?sep=([^"\n])"?\s*', head[0].text):
        del head[0]
    elif holds_word_vectors(head):
        return parse_word_vectors(place, head, chain(head, lines))
    dialect = find_dialect(place, head, stated[1] if stated else None, escaped)
    return parse_delimited(place, chain(head, lines), dialect)


def _first_lines(lines: Iterator[Line]) -> Iterator[Line]:
    size = 0
    for line in lines:
        yield line
        size += len(line.text) + 64
        if size > _HEAD_CHARACTERS and line.number >= 12:
            return
