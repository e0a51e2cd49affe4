"""CSV and its kin: a column for each dimension, or one column of printed lists."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snstream.errors import DataError
from snstream.io.sources.columns import Kind, TableLayout, choose_layout
from snstream.io.sources.tables.numbers import parse_lists, parse_numbers
from snstream.io.sources.text.decoding import Line, blocks_of, length_of
from snstream.io.sources.text.header import Head, has_decimal_commas, read_head
from snstream.io.sources.text.records import (
    SEPARATOR,
    cells_of,
    head_records,
    is_blank,
    records,
    width_of,
)
from snstream.io.sources.text.spill import Block, Parsed, place_of
from snstream.io.storage.places import Place

_TITLES = {"\t": "TSV", " ": "space-separated text"}
_TOTAL = re.compile(r"(Grand |GRAND )?(Totals?|TOTALS?|Sum|SUM):?")


def parse_delimited(
    place: Place,
    head_lines: Sequence[Line],
    more_lines: Iterable[Line],
    delimiter: str,
    column: str | None,
    id_column: str | None,
) -> Parsed:
    found = head_records(place, head_lines, delimiter)
    if not found:
        # Where a broken record is the cause, this reports it.
        found = [r for r in records(place, head_lines, delimiter) if not is_blank(r)]
    head = read_head(place, found)
    layout = choose_layout(head.columns, column, id_column)
    parser = _Parser(place, head, layout, delimiter)
    every = records(place, chain(head_lines, more_lines), delimiter)
    rows = parser.rows(record for record in every if record.number > head.header_line)
    blocks = map(parser.parse, blocks_of(rows, length_of))
    return Parsed(_TITLES.get(delimiter, "CSV"), layout, blocks, head.columns.of_kind(Kind.WHOLE))


class _Parser:
    def __init__(self, place: Place, head: Head, layout: TableLayout, delimiter: str) -> None:
        self.place, self.layout, self.n_rows = place, layout, 0
        positions = {name: position for position, name in enumerate(head.columns.kinds)}
        self.has_header = head.columns.named
        self.width = len(positions)
        self.vectors = np.array([positions[name] for name in layout.vector_columns])
        self.side = [positions[name] for name in layout.side_columns]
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

    def parse(self, block: list[Line]) -> Block:
        lines, first = [record.number for record in block], self.n_rows
        self.n_rows += len(block)
        cells = pc.split_pattern(pa.array([record.text for record in block]), SEPARATOR).values
        starts = np.arange(len(block)) * self.width
        texts = cells.take(np.add.outer(starts, self.vectors).ravel())

        def locate(cell: int) -> str:
            row, column = divmod(int(cell), len(self.vectors))
            where = place_of(self.place, first + row, lines[row])
            return f"{where}, column {self.layout.vector_columns[column]!r}"

        if self.layout.lists:
            vectors = parse_lists(texts, locate)
        else:
            vectors = parse_numbers(texts, locate, decimal_comma=self.decimal_comma)
            vectors = vectors.reshape(len(block), -1)
        side = [pc.ascii_trim_whitespace(cells.take(starts + position)) for position in self.side]
        return Block(lines, vectors, side)

    def _fitted(self, record: Line) -> Line:
        if width_of(record) == self.width:
            return record
        shown = record.text[:40].replace(SEPARATOR, " | ")
        raise DataError(
            f"{self.place}, line {record.number}: the table has {self.width} columns, "
            f"but this row has {width_of(record)}: {shown!r}"
        )
