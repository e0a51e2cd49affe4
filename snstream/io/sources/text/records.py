"""Splitting delimited text into records, and finding its delimiter."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

from snstream.errors import DataError
from snstream.io.sources.limits import MAX_COLUMNS, MAX_LINE
from snstream.io.sources.tables.numbers import is_printed_list, looks_numeric
from snstream.io.sources.text.decoding import Line
from snstream.io.storage.places import Place

SEPARATOR = "\x1f"
"""Stands between the unquoted cells of a record, so that Arrow can split many at once."""

SPACE = " "
_DELIMITERS = ("\t", ";", ",", "|")


def records(place: Place, lines: Iterable[Line], delimiter: str) -> Iterator[Line]:
    """Yield each record that is not blank, with SEPARATOR between its cells."""
    # The csv module's limit is global and too low for a long list, so it is only ever raised.
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))
    mark = re.escape(delimiter)
    bare_list = re.compile(rf"(^|{mark}) *(\[[-+\d.eE,naif ]*\]) *(?={mark}|$)")
    remaining = iter(lines)
    for number, text in remaining:
        text = text.replace(SEPARATOR, " ")
        if delimiter == SPACE:
            text = re.sub(r"[ \t]{2,}|\t", " ", text).strip(" \n") + "\n"
        if "[" in text and '"' not in text:
            text = bare_list.sub(r'\1"\2"', text)
        if '"' in text:
            yield Line(number, _unquoted(place, Line(number, text), remaining, delimiter))
        elif delimiter in text or not text.isspace():
            yield Line(number, text.rstrip("\n").replace(delimiter, SEPARATOR))


def head_records(place: Place, head: Sequence[Line], delimiter: str) -> list[Line]:
    """The records in the first lines of a file, which may end within one."""
    found: list[Line] = []
    with suppress(DataError):
        found.extend(record for record in records(place, head, delimiter) if not is_blank(record))
    return found


def find_delimiter(place: Place, head: Sequence[Line]) -> str:
    """The delimiter under which most of the text reads as numbers."""
    scores = {mark: _score(head_records(place, head, mark)) for mark in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    if scores[best]:
        return best
    # Spaces are the last resort, since they also lie within text and printed lists.
    if _score(head_records(place, head, SPACE)):
        return SPACE
    return max(_DELIMITERS, key=lambda mark: sum(mark in line.text for line in head))


def usual_width(found: Sequence[Line]) -> int:
    """The number of cells in the records that hold most of the text."""
    weights: Counter[int] = Counter()
    for record in found:
        weights[width_of(record)] += len(record.text) if _has_digit(record) else 1
    return weights.most_common(1)[0][0]


def width_of(record: Line) -> int:
    return record.text.count(SEPARATOR) + 1


def cells_of(record: Line) -> list[str]:
    return [cell.strip() for cell in record.text.split(SEPARATOR, 2 * MAX_COLUMNS)]


def is_blank(record: Line) -> bool:
    return not record.text.strip(f"{SEPARATOR} \t")


def _has_digit(record: Line) -> bool:
    return re.search(r"\d", record.text) is not None


def _score(found: Sequence[Line]) -> float:
    if not found:
        return 0
    width = usual_width(found)
    alike = [record for record in found if width_of(record) == width]
    cells = [
        cell for record in alike[:: len(alike) // 5 + 1] + alike[-1:] for cell in cells_of(record)
    ]
    if width == 1:
        # A line that is not split at all counts only as a list in brackets.
        return sum(0.5 for cell in cells if cell[:1] in "[({" and is_printed_list(cell))
    readable = sum(len(cell) for cell in cells if looks_numeric(cell) or is_printed_list(cell))
    return readable * width / len(cells)


def _unquoted(place: Place, first: Line, remaining: Iterator[Line], delimiter: str) -> str:
    def texts() -> Iterator[str]:
        yield first.text
        yield from (line.text.replace(SEPARATOR, " ") for line in remaining)

    reader = csv.reader(texts(), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        return SEPARATOR.join(next(reader))
    except csv.Error as error:
        # Within one line a stray quote is only text. Across lines it would swallow rows.
        if reader.line_num == 1 and first.text.count('"') % 2 == 0:
            lenient = csv.reader([first.text], delimiter=delimiter, skipinitialspace=True)
            return SEPARATOR.join(next(lenient))
        raise DataError(
            f"{place}, line {first.number}: a quoted value is not closed as it should be "
            f"({error}). A quote within a value must be doubled"
        ) from error
