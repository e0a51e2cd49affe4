"""word2vec, fastText and GloVe text: a word and its numbers on each line."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import takewhile
from statistics import mode

import pyarrow as pa

from snstream.errors import DataError
from snstream.io.sources.tables.numbers import MISSING, looks_numeric, parse_lists
from snstream.io.sources.text.blocks import LINE
from snstream.io.sources.text.decoding import Line, blocks_of
from snstream.io.sources.text.imported import Parsed
from snstream.io.storage.places import Place

_GAP = re.compile(r"[ \t]+")
"""Words may hold any other kind of space."""


def holds_word_vectors(head: Sequence[Line]) -> bool:
    rows = _first_rows(head)
    if _stated_shape(rows):
        return True
    # With tabs, or with one mark in all first words, it is delimited text with printed vectors.
    marked = any(all(mark in row[0] for row in rows) for mark in ",;|")
    if not rows or marked or all("\t" in line.text for line in head if line.text.strip()):
        return False
    worded = [len(row) > 2 and all(map(_is_value, row[1:9])) for row in rows]
    starts_with_word = 2 * sum(not _is_value(row[0]) for row in rows) > len(rows)
    return starts_with_word and worded[0] and 2 * sum(worded) > len(rows)


def parse_word_vectors(place: Place, head: Sequence[Line], lines: Iterable[Line]) -> Parsed:
    rows = _first_rows(head)
    filled = (line for line in lines if line.text.strip(" \t\n"))
    if shape := _stated_shape(rows):
        next(filled)
        return Parsed("word2vec text", _tables(place, filled, *shape))
    width = mode(len(list(takewhile(_is_value, reversed(row[1:])))) for row in rows)
    return Parsed("GloVe text", _tables(place, filled, None, width))


def _tables(
    place: Place, lines: Iterable[Line], n_rows: int | None, width: int
) -> Iterator[pa.Table]:
    count = 0
    for block in blocks_of(lines, lambda line: len(line.text)):
        count += len(block)
        yield _table(place, block, width)
    if n_rows not in (None, count):
        raise DataError(
            f"{place} has {count:,} vectors, but its first line promises {n_rows:,}. "
            "If it was shortened on purpose, correct or remove that line"
        )


def _table(place: Place, block: list[Line], width: int) -> pa.Table:
    words, values = zip(*(_split(line.text, width) for line in block), strict=True)
    lists = parse_lists(pa.array(values), lambda row: f"{place}, line {block[row].number}")
    return pa.table({"word": words, "vector": lists, LINE: [line.number for line in block]})


def _split(text: str, width: int) -> tuple[str, str]:
    text = text.strip(" \t\n")
    if text.count(" ") == width and "\t" not in text and "  " not in text:
        word, _, values = text.partition(" ")
        return word, values
    # Some GloVe words, such as ". . .", have spaces in them.
    parts = _GAP.split(text)
    n_word = len(parts) - width
    if n_word < 1 or (n_word > 1 and _is_value(parts[n_word - 1])):
        n_word = 1
    return " ".join(parts[:n_word]), " ".join(parts[n_word:])


def _stated_shape(rows: list[list[str]]) -> tuple[int, int] | None:
    """The row and column counts on word2vec's first line."""
    if rows and (match := re.fullmatch(r"(\d{1,18}) (\d{1,18})", " ".join(rows[0]))):
        is_stated = len(rows[1]) > 2 if rows[1:] else match[1] == "0"
        return (int(match[1]), int(match[2])) if is_stated else None
    return None


def _first_rows(head: Sequence[Line]) -> list[list[str]]:
    return [_GAP.split(text) for line in head[:20] if (text := line.text.strip(" \t\n"))]


def _is_value(text: str) -> bool:
    return ("," not in text and looks_numeric(text)) or text.lower() in MISSING
