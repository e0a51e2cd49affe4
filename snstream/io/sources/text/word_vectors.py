"""word2vec, fastText and GloVe text: a word and its numbers on each line."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, takewhile

import pyarrow as pa

from snstream.errors import DataError
from snstream.io.sources.columns import choose_layout
from snstream.io.sources.limits import check_width
from snstream.io.sources.tables.kinds import Columns, Kind, Profile
from snstream.io.sources.tables.numbers import MISSING, looks_numeric, parse_lists
from snstream.io.sources.text.decoding import Line, blocks_of
from snstream.io.sources.text.parsed import Parsed, ParsedRows, place_of
from snstream.io.storage.places import Place

# Words may hold any other kind of space.
_GAP = re.compile(r"[ \t]+")


def holds_word_vectors(head: Sequence[Line]) -> bool:
    if _stated_shape(head):
        return True
    rows = _first_rows(head)
    worded = [len(row) > 2 and all(map(_is_value, row[1:9])) for row in rows]
    starts_with_word = sum(not _is_value(row[0]) for row in rows) * 2 > len(rows)
    return starts_with_word and worded[0] and sum(worded) * 2 > len(rows)


def marks_are_words(head: Sequence[Line], mark: str) -> bool:
    """Whether a would-be delimiter lies only in the words of some lines, as in "," or "1,000"."""
    rows = _first_rows(head)
    values = [value for row in rows for value in row[1:]]
    plain = all(_is_value(value) and mark not in value for value in values)
    return mark != "\t" and plain and not all(mark in row[0] for row in rows)


def parse_word_vectors(
    place: Place,
    head: Sequence[Line],
    more_lines: Iterable[Line],
    column: str | None,
    id_column: str | None,
) -> Parsed:
    kinds = {"word": Profile(Kind.OTHER), "vector": Profile(Kind.LIST)}
    layout = choose_layout(Columns(place.name, kinds), column, id_column)
    lines = _filled(chain(head, more_lines))
    if shape := _stated_shape(head):
        next(lines)
        n_rows, width = shape
    else:
        n_rows = None
        width = Counter(map(_count_values, _first_rows(head))).most_common(1)[0][0]
    check_width(width, place.name)
    title = "word2vec text" if shape else "GloVe text"
    return Parsed(title, layout, _blocks(place, lines, width, n_rows), width=width)


def _blocks(
    place: Place, lines: Iterable[Line], width: int, n_rows: int | None
) -> Iterator[ParsedRows]:
    count = 0
    for first, block in blocks_of(lines, lambda line: len(line.text)):
        yield _parse(place, block, width, first)
        count += len(block)
    if n_rows is not None and count != n_rows:
        raise DataError(
            f"{place} has {count:,} vectors, but its first line promises {n_rows:,}. "
            "If it was shortened on purpose, correct or remove that line"
        )


def _parse(place: Place, block: list[Line], width: int, first: int) -> ParsedRows:
    numbers = [line.number for line in block]
    words, values = zip(*(_split(line.text, width) for line in block), strict=True)
    lists = parse_lists(pa.array(values), lambda i: place_of(place, first + i, numbers[i]))
    return ParsedRows(numbers, lists, [pa.array(words)])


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


def _stated_shape(head: Sequence[Line]) -> tuple[int, int] | None:
    """The row and column counts on word2vec's first line."""
    first, *rest = [*_filled(head[:20])] or [Line(0, "")]
    match = re.fullmatch(r"\s*(\d{1,18})\s+(\d{1,18})\s*", first.text)
    if match and (len(_GAP.split(rest[0].text.strip())) > 2 if rest else match[1] == "0"):
        return int(match[1]), int(match[2])
    return None


def _first_rows(head: Sequence[Line]) -> list[list[str]]:
    return [_GAP.split(line.text.strip(" \t\n")) for line in _filled(head[:20])]


def _count_values(parts: list[str]) -> int:
    return sum(1 for _ in takewhile(_is_value, reversed(parts[1:])))


def _is_value(text: str) -> bool:
    return looks_numeric(text) or text.lower() in MISSING


def _filled(lines: Iterable[Line]) -> Iterator[Line]:
    return (line for line in lines if line.text.strip(" \t\n"))
