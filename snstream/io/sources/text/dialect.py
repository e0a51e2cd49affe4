"""How a file of delimited text is written, and checks on how the csv module cuts it."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from typing import NamedTuple

from snstream.errors import DataError
from snstream.io.sources.tables.cells import spells_vector
from snstream.io.sources.tables.numbers import looks_numeric
from snstream.io.sources.text.decoding import MAX_LINE, Line
from snstream.io.storage.places import Place

_DELIMITERS = "\t", ";", ",", "|"
_NOT_IN_NAMES = re.compile(r"[\t;,|]|\d\.\d|\d +[-+]?\d")
_TRIAL_RECORDS = 24
"""Each delimiter is tried on so many. They reach well below any title and header."""


class Record(NamedTuple):
    line: int
    content: str | list[str]
    """Its cells; or its text if that has no quotes, since Arrow splits many of those at once."""
    size: int


class Dialect(NamedTuple):
    delimiter: str
    padded: bool = False
    """Spaces stand between a delimiter and a quote."""
    escaped: bool = False
    """A backslash makes plain text of a quote, as in Spark's files."""

    def cells(self, record: Record) -> list[str]:
        content = record.content
        return content.split(self.delimiter) if isinstance(content, str) else content

    def width(self, record: Record) -> int:
        content = record.content
        return content.count(self.delimiter) + 1 if isinstance(content, str) else len(content)

    def is_blank(self, record: Record) -> bool:
        if isinstance(record.content, str):
            return not record.content.strip(f"{self.delimiter} \t")
        return not any(map(str.strip, record.content))

    def records(self, place: Place, lines: Iterator[Line]) -> Iterator[Record]:
        # The csv module's limit is global and too low for a long list, so it is only ever raised.
        csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))
        mark = re.escape(self.delimiter)
        bare_list = re.compile(rf"(^|{mark}) *(\[[-+\d.eE,naif ]*\]) *(?={mark}|$)")
        for number, text in lines:
            if self.delimiter == " ":
                text = re.sub(r"[ \t]{2,}|\t", " ", text).strip(" \n") + "\n"
            if "[" in text and '"' not in text:
                text = bare_list.sub(r'\1"\2"', text)
            if '"' in text or (self.escaped and "\\" in text):
                yield self._quoted(place, Line(number, text), lines)
            else:
                yield Record(number, text.rstrip("\n"), len(text))

    def _quoted(self, place: Place, first: Line, more: Iterator[Line]) -> Record:
        taken: list[str] = []

        def texts() -> Iterator[str]:
            for _, text in chain([first], more):
                taken.append(text)
                # The module would also drop a backslash that escapes nothing.
                yield re.sub(r'(\\[\\",;|\t])|\\', _doubled, text) if self.escaped else text

        try:
            cells = next(self._reader(texts(), strict=True))
            is_escape = not self.escaped and '\\"' in first.text and '\\""' not in first.text
            if is_escape and any('\\"' in cell for cell in cells):
                raise csv.Error("a backslash stands before a quote")
        except csv.Error as error:
            # Within one line a pair of stray quotes is only text. Across lines it swallows rows.
            if len(taken) > 1 or first.text.count('"') % 2 or '\\"' in first.text:
                raise DataError(
                    f"{place}, line {first.number}: a quoted value is not closed as it should be "
                    f"({error}). A quote within a value must be doubled"
                ) from error
            cells = self._with_stray_quotes(first.text)
        if len(taken) > 1 and self._are_rows(taken, cells):
            raise DataError(
                f"{place}, line {first.number}: a quote opens here and closes on line "
                f"{first.number + len(taken) - 1}, but these lines look like rows of their own. "
                "Put values that hold a quote in quotes, and double it"
            )
        return Record(first.number, cells, sum(map(len, taken)))

    def _reader(self, texts: Iterator[str], strict: bool) -> Iterator[list[str]]:
        escape = "\\" if self.escaped else None
        options = {"delimiter": self.delimiter, "skipinitialspace": self.padded, "strict": strict}
        return csv.reader(texts, escapechar=escape, **options)  # type: ignore[arg-type]

    def _with_stray_quotes(self, text: str) -> list[str]:
        """The module drops the quotes of `"Heroes" live`, so such cells are taken as written."""
        cells = next(self._reader(iter([text]), strict=False))
        written = text.rstrip("\n").split(self.delimiter)
        if len(cells) != len(written):
            return cells
        is_quoted = re.compile(r' *"([^"]|"")*" *').fullmatch
        return [c.rstrip() if is_quoted(w) else w for c, w in zip(cells, written, strict=True)]

    def _are_rows(self, texts: Sequence[str], cells: Sequence[str]) -> bool:
        """Whether a record's first and last line each have its width, and values in one column."""
        first, last = (text.split(self.delimiter) for text in (texts[0], texts[-1]))
        if not len(first) == len(last) == len(cells):
            return False
        if any("\n" in cell and spells_vector(cell) for cell in cells):  # as NumPy prints them
            return False
        pairs = [pair for pair in zip(first, last, strict=True) if all(map(is_value, pair))]
        # Prose holds a whole number now and then, but not one beneath another in several columns.
        return len(pairs) > 1 or any(not one.strip().isdecimal() for one, _ in pairs)


def find_dialect(place: Place, head: Sequence[Line], stated: str | None, escaped: bool) -> Dialect:
    """The delimiter that cuts a header and the rows alike, and leaves the most numbers."""
    dialects = [Dialect(x, _is_padded(head, x), escaped) for x in stated or (*_DELIMITERS, " ")]
    merits = {dialect: _merit(dialect, place, head) for dialect in dialects}
    # Spaces are the last resort, since they also lie within text and printed lists.
    best = max(dialects[:4], key=merits.__getitem__)
    if stated or any(merits[best]):
        return best
    if merits[dialects[-1]][1]:
        return dialects[-1]
    return max(dialects[:4], key=lambda own: sum(own.delimiter in line.text for line in head))


def usual_width(rows: Sequence[list[str]]) -> int:
    """The number of cells in the records that hold most of the text."""
    weights: Counter[int] = Counter()
    for cells in rows:
        text = " ".join(cells)
        weights[len(cells)] += len(text) if re.search(r"\d", text) else 1
    return max(weights, key=weights.__getitem__, default=0)


def is_value(cell: str) -> bool:
    return looks_numeric(cell := cell.strip()) or spells_vector(cell)


def _doubled(backslash: re.Match[str]) -> str:
    return backslash[1] or "\\\\"


def _is_padded(head: Sequence[Line], delimiter: str) -> bool:
    after = [line.text.partition(delimiter)[2] for line in head if delimiter in line.text]
    has_quotes = any(f'{delimiter} "' in line.text for line in head)
    return has_quotes and 2 * sum(text.startswith(" ") for text in after) > len(after)


def _merit(dialect: Dialect, place: Place, head: Sequence[Line]) -> tuple[bool, float]:
    rows = []
    with suppress(DataError):  # If this is the right one, the reading will name the fault.
        filled = (x for x in dialect.records(place, iter(head)) if not dialect.is_blank(x))
        for record in islice(filled, _TRIAL_RECORDS):
            rows.append(dialect.cells(record))
    width = usual_width(rows)
    alike = [cells for cells in rows if len(cells) == width]
    values = [cell.strip() for cells in alike[-3:] for cell in cells[:200] if is_value(cell)]
    if width <= 1:  # A line that is not cut at all counts only as a list in brackets.
        return False, 0.1 * sum(value[0] in "[({" for value in values)
    has_header = not any(map(_NOT_IN_NAMES.search, alike[0]))
    # Marks within a cell count for nothing, or a wrong delimiter would gain by leaving them there.
    unmarked = (x if looks_numeric(x) else re.sub(r"[|;, ]", "", x) for x in values)
    return has_header, sum(map(len, unmarked)) * max(width / 200, 1)
