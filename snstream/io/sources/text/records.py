"""Splitting delimited text into records, and finding its delimiter."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import filterfalse

from snstream.errors import DataError
from snstream.io.sources.limits import MAX_COLUMNS, MAX_LINE
from snstream.io.sources.tables.cells import is_encoded
from snstream.io.sources.tables.numbers import is_printed_list, looks_numeric
from snstream.io.sources.text.decoding import Line
from snstream.io.storage.places import Place

SEPARATOR = "\x1f"
"""Stands between the unquoted cells of a record, so that Arrow can split many at once."""

SPACE = " "
_DELIMITERS = ("\t", ";", ",", "|")
_NOT_IN_NAMES = re.compile(r"[\t;,|]|\d\.\d|\d +[-+]?\d")
_HIDDEN = "\udc00\udc01\udc02"
"""Stand for an escaped backslash, quote and delimiter while a record is split. Decoded text
never holds them."""
_OTHER_QUOTING = re.compile(
    rf"\\{SEPARATOR}(?![-+]?\d*[.,]\d)"
    rf"|(^|{SEPARATOR}) *'[^'{SEPARATOR}]*{SEPARATOR}[^']*' *({SEPARATOR}|$)"
)
"""What is left of a value whose delimiter had a backslash before it, or single quotes around it."""


class EscapesFoundError(Exception):
    """A record makes sense only with escapes, so the file must be read again from its start."""


def records(place: Place, lines: Iterable[Line], delimiter: str, escapes: bool) -> Iterator[Line]:
    """Yield each record that is not blank, with SEPARATOR between its cells.

    With `escapes`, a backslash makes plain text of a mark after it, as in Spark's files.
    """
    if not escapes:
        return _records(place, lines, delimiter)
    marks = f'\\"{delimiter}'
    escape = re.compile(rf"\\([{re.escape(marks)}])")
    hide = partial(escape.sub, lambda match: _HIDDEN[marks.index(match[1])])
    found = _records(place, (Line(number, hide(text)) for number, text in lines), delimiter)
    shown = str.maketrans(_HIDDEN, marks)
    return (Line(number, text.translate(shown)) for number, text in found)


def refuse_other_quoting(place: Place, found: Sequence[Line]) -> None:
    """Refuse records that all seem to have been split within a value."""
    if found and all(_OTHER_QUOTING.search(record.text) for record in found):
        raise DataError(
            f"{place}, line {found[0].number}: a delimiter within a value seems to have a "
            "backslash before it or single quotes around it. Put such values in double quotes"
        )


def _records(place: Place, lines: Iterable[Line], delimiter: str) -> Iterator[Line]:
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
        if '\\"' in text and _needs_escapes(text, delimiter):
            raise EscapesFoundError
        if '"' in text:
            yield Line(number, _unquoted(place, Line(number, text), remaining, delimiter))
        elif delimiter in text or not text.isspace():
            yield Line(number, text.rstrip("\n").replace(delimiter, SEPARATOR))


def _needs_escapes(text: str, delimiter: str) -> bool:
    """Whether a line is better formed if backslashes escape than if they do not."""
    mark = re.escape(delimiter)
    quoted = r' *"(?:[^"]++|"")*+'
    cell = rf'(?:{quoted}" *|[^"{mark}]*+)'
    # A value may go on in the next line, but one that is closed is the likelier.
    forms = rf"(?:{cell}{mark})*+{cell}\n?", rf"(?:{cell}{mark})*+{quoted}"
    escaped = re.sub(r'\\[\\"]', "_", text)
    with_them, without = ([bool(re.fullmatch(f, line)) for f in forms] for line in (escaped, text))
    return with_them > without


def _head_records(
    place: Place, head: Sequence[Line], delimiter: str, escapes: bool = False
) -> list[Line]:
    """The records in the first lines of a file, which may end within one."""
    found: list[Line] = []
    try:
        with suppress(DataError):
            found.extend(filterfalse(is_blank, records(place, head, delimiter, escapes)))
            return found
    except EscapesFoundError:
        return _head_records(place, head, delimiter, escapes=True)
    # One stray quote must not hide the lines below it.
    last = found[-1].number if found else 0
    rest = [line for line in head if line.number > last and '"' not in line.text]
    return found if len(found) >= 8 else found + _head_records(place, rest, delimiter)


def find_delimiter(place: Place, head: Sequence[Line]) -> str:
    """The delimiter that splits a header and the rows alike, and leaves the most numbers."""
    found = {mark: _head_records(place, head, mark) for mark in _DELIMITERS}
    merits = {mark: (_has_header(found[mark]), _score(found[mark])) for mark in _DELIMITERS}
    best = max(merits, key=merits.__getitem__)
    if any(merits[best]):
        return best
    # Spaces are the last resort, since they also lie within text and printed lists.
    if _score(_head_records(place, head, SPACE)):
        return SPACE
    return max(_DELIMITERS, key=lambda mark: sum(mark in line.text for line in head))


def usual_width(found: Sequence[Line]) -> int:
    """The number of cells in the records that hold most of the text."""
    weights: Counter[int] = Counter()
    for record in found:
        weights[width_of(record)] += len(record.text) if re.search(r"\d", record.text) else 1
    return weights.most_common(1)[0][0]


def width_of(record: Line) -> int:
    return record.text.count(SEPARATOR) + 1


def cells_of(record: Line) -> list[str]:
    return [cell.strip() for cell in record.text.split(SEPARATOR, 2 * MAX_COLUMNS)]


def is_blank(record: Line) -> bool:
    return not record.text.strip(f"{SEPARATOR} \t")


def _has_header(found: Sequence[Line]) -> bool:
    width = usual_width(found) if found else 0
    first = next((record for record in found[:5] if width_of(record) == width), None)
    return width > 1 and first is not None and not _NOT_IN_NAMES.search(first.text)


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
    return sum(map(_readable_length, cells)) * width / len(cells)


def _readable_length(cell: str) -> int:
    if looks_numeric(cell) or is_printed_list(cell):
        return len(cell)
    # Marks count for nothing, or a wrong delimiter would gain by leaving the right one in place.
    return len(re.sub(r"[|;, ]", "", cell)) if is_encoded(cell) else 0


def _unquoted(place: Place, first: Line, remaining: Iterator[Line], delimiter: str) -> str:
    taken = [first.text]

    def texts() -> Iterator[str]:
        yield first.text
        for line in remaining:
            taken.append(line.text.replace(SEPARATOR, " "))
            if '\\"' in line.text and _needs_escapes(f'"{line.text}', delimiter):
                raise EscapesFoundError
            yield taken[-1]

    is_open = first.text.count('"') % 2 == 1
    try:
        cells = _split(texts(), delimiter, is_open or _pads_quotes(first.text, delimiter))
    except csv.Error as error:
        # Within one line a stray quote is only text. Across lines it would swallow rows.
        if len(taken) == 1 and not is_open:
            return SEPARATOR.join(_with_stray_quotes(first.text, delimiter))
        raise DataError(
            f"{place}, line {first.number}: a quoted value is not closed as it should be "
            f"({error}). A quote within a value must be doubled"
        ) from error
    if len(taken) > 1 and _are_rows(taken, delimiter, cells):
        raise DataError(
            f"{place}, line {first.number}: a quote opens here and closes on line "
            f"{first.number + len(taken) - 1}, but these lines look like rows of their own. "
            "Put values that hold a quote in quotes, and double it"
        )
    if is_open and not _pads_quotes("".join(taken), delimiter):
        with suppress(csv.Error):
            cells = _split(taken, delimiter, padded=False)
    return SEPARATOR.join(cells)


def _split(texts: Iterable[str], delimiter: str, padded: bool, strict: bool = True) -> list[str]:
    return next(csv.reader(texts, delimiter=delimiter, skipinitialspace=padded, strict=strict))


def _pads_quotes(text: str, delimiter: str) -> bool:
    """Whether spaces stand before an opening quote. Other spaces belong to their value."""
    mark = re.escape(delimiter)
    opening = rf'(^|{mark}) +(("")*"(?!")|""(?={mark}|$))'
    # A long list is slow to search, and seldom has such a quote behind it.
    last = text.rfind(' "')
    end = text.find(delimiter, last + 2) + 1 or len(text)
    return last >= 0 and re.search(opening, text[:end]) is not None


def _with_stray_quotes(text: str, delimiter: str) -> list[str]:
    cells = _split([text], delimiter, padded=True, strict=False)
    written = text.rstrip("\n").split(delimiter)
    if len(cells) != len(written):
        return cells
    quoted = [re.fullmatch(r' *"([^"]|"")*" *', cell) for cell in written]
    return [c.rstrip() if q else w for c, w, q in zip(cells, written, quoted, strict=True)]


def _are_rows(texts: Sequence[str], delimiter: str, record: Sequence[str]) -> bool:
    """Whether the lines of one record each have its width, and vectors in the same column."""
    split = [text.split(delimiter) for text in texts]
    if not len(split[0]) == len(split[-1]) == len(record):
        return False
    if any("\n" in cell and is_printed_list(cell) for cell in record):
        return False
    rows = (cells for cells in split if len(cells) == len(record))
    columns = [[cell.strip() for cell in column] for column in zip(*rows, strict=True)]
    # Prose holds a whole number now and then, but not one beneath another in several columns.
    numeric = sum(all(map(looks_numeric, column)) for column in columns)
    filled = ([cell for cell in column if cell] for column in columns)
    return numeric > 1 or any(len(cells) > 1 and all(map(_is_of_vector, cells)) for cells in filled)


def _is_of_vector(cell: str) -> bool:
    return not cell.isdecimal() and _readable_length(cell) > 0
