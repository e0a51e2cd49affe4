"""CSV and its kin: a column for each dimension, or one column of printed lists."""

import re
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from itertools import chain, starmap

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snstream.errors import DataError
from snstream.io.sources.columns import TableLayout, choose_layout
from snstream.io.sources.tables.cells import decode
from snstream.io.sources.tables.kinds import NUMBERS, Kind
from snstream.io.sources.tables.numbers import parse_numbers
from snstream.io.sources.text.decoding import Line, blocks_of, open_text
from snstream.io.sources.text.header import Head, has_decimal_commas, read_head
from snstream.io.sources.text.parsed import Parsed, ParsedRows, place_of
from snstream.io.sources.text.records import (
    SEPARATOR,
    cells_of,
    is_blank,
    records,
    refuse_other_quoting,
    width_of,
)
from snstream.io.storage.places import Place

_TITLES = {"\t": "TSV", " ": "space-separated text"}
_TOTAL = re.compile(r"(Grand |GRAND )?(Totals?|TOTALS?|Sum|SUM):?")


def parse_delimited(
    place: Place,
    head_lines: Sequence[Line],
    more_lines: Iterable[Line],
    delimiter: str,
    escapes: bool,
    column: str | None,
    id_column: str | None,
) -> Parsed:
    every = records(place, chain(head_lines, more_lines), delimiter, escapes)
    first = _first_records(every, head_lines[-1].number if head_lines else 0)
    found = [record for record in first if not is_blank(record)]
    with closing(_read_again(place, delimiter, escapes)) as again:
        head = read_head(place, found, again)
    layout = choose_layout(head.columns, column, id_column)
    parser = _Parser(place, head, layout, delimiter)
    rows = parser.rows(record for record in chain(first, every) if record.number > head.header_line)
    # Null and sparse rows take more room as numbers than as text.
    blocks = starmap(
        parser.parse, blocks_of(rows, lambda r: max(len(r.text), parser.content.width))
    )
    return Parsed(_TITLES.get(delimiter, "CSV"), layout, blocks, head.columns.of_kind(Kind.WHOLE))


def _first_records(every: Iterator[Line], last_line: int) -> list[Line]:
    """The records up to a line, and on from there while nearly all have been blank."""
    first, n_filled = [], 0
    for record in every:
        first.append(record)
        n_filled += not is_blank(record)
        if record.number >= last_line and n_filled >= 8:
            break
    return first


def _read_again(place: Place, delimiter: str, escapes: bool) -> Generator[Line, None, None]:
    with open_text(place) as text:
        yield from records(place, text.lines(), delimiter, escapes)


class _Parser:
    def __init__(self, place: Place, head: Head, layout: TableLayout, delimiter: str) -> None:
        self.place, self.layout = place, layout
        positions = {name: position for position, name in enumerate(head.columns.kinds)}
        self.has_header = head.columns.named
        self.width = len(positions)
        self.vectors = np.array([positions[name] for name in layout.vector_columns])
        self.side = [positions[name] for name in layout.side_columns]
        self.content = head.columns.contents[layout.vector_columns[0]]
        self.trimmed = {positions[name] for name in head.columns.of_kind(*NUMBERS)}
        self.trimmed.update(self._padded(head.written))
        numbers = [] if layout.lists else [row[at] for row in head.rows for at in self.vectors]
        self.decimal_comma = has_decimal_commas(place, numbers, delimiter)

    def rows(self, found: Iterable[Line]) -> Iterator[Line]:
        """The records that are rows of the table."""
        empty: list[Line] = []
        last = None
        for record in found:
            if is_blank(record):
                # Amid a bare matrix, empty cells are how pandas writes a null row. To drop it
                # would shift the rows below, which only their position identifies.
                if (last or self.has_header) and not self.side and width_of(record) == self.width:
                    empty.append(record)
                continue
            yield from empty
            empty.clear()
            yield (last := self._fitted(record))
        if last and not self.layout.lists and any(map(_TOTAL.fullmatch, cells_of(last))):
            raise DataError(
                f"{self.place}, line {last.number}: the last row looks like a row of totals. "
                "Remove it or, if it is a vector, move it up"
            )

    def parse(self, first: int, block: list[Line]) -> ParsedRows:
        lines = [record.number for record in block]
        cells = pc.split_pattern(pa.array([record.text for record in block]), SEPARATOR).values
        starts = np.arange(len(block)) * self.width
        texts = cells.take(np.add.outer(starts, self.vectors).ravel())

        def locate(cell: int) -> str:
            row, column = divmod(int(cell), len(self.vectors))
            where = place_of(self.place, first + row, lines[row])
            return f"{where}, column {self.layout.vector_columns[column]!r}"

        if self.layout.lists:
            vectors = decode(texts.to_pylist(), self.content, locate)
        else:
            vectors = parse_numbers(texts, locate, decimal_comma=self.decimal_comma)
            vectors = vectors.reshape(len(block), -1)
        side = [self._as_meant(cells.take(starts + at), at) for at in self.side]
        return ParsedRows(lines, vectors, side)

    def _padded(self, written: list[list[str]]) -> list[int]:
        """The side columns whose spaces are layout. Any others belong to their values."""
        header, rows = (written[:1], written[1:]) if self.has_header else ([], written)
        bare = chain(*header, (row[at] for row in rows[:20] for at in self.vectors))
        if any(cell != cell.strip() for cell in bare):
            return self.side
        return [
            at for at in self.side if at and not header and all(row[at][:1] in " " for row in rows)
        ]

    def _as_meant(self, texts: pa.Array, position: int) -> pa.Array:
        return pc.ascii_trim_whitespace(texts) if position in self.trimmed else texts

    def _fitted(self, record: Line) -> Line:
        if width_of(record) == self.width:
            return record
        refuse_other_quoting(self.place, [record])
        shown = record.text[:40].replace(SEPARATOR, " | ")
        raise DataError(
            f"{self.place}, line {record.number}: the table has {self.width} columns, "
            f"but this row has {width_of(record)}: {shown!r}"
        )
