"""CSV and its kin, as tables whose cells are all text."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snstream.errors import DataError
from snstream.io.sources.base import MAX_COLUMNS, check_width
from snstream.io.sources.choosing.names import is_id_name, unique_names
from snstream.io.sources.stored import NoRowsError
from snstream.io.sources.tables.numbers import looks_numeric
from snstream.io.sources.text.blocks import LINE
from snstream.io.sources.text.decoding import Line, blocks_of
from snstream.io.sources.text.dialect import Dialect, Record
from snstream.io.sources.text.header import Header
from snstream.io.sources.text.imported import Parsed
from snstream.io.storage.places import Place

_TITLES = {"\t": "TSV", " ": "space-separated text"}
_TOTAL = re.compile(r"\s*(Grand |GRAND )?(Totals?|TOTALS?|Sum|SUM):?\s*")
_HEAD_RECORDS = 40
"""The header is sought among so many, of which the lower half must be rows."""


def parse_delimited(place: Place, lines: Iterator[Line], dialect: Dialect) -> Parsed:
    records = dialect.records(place, lines)
    first, written = [], {}
    for record in records:
        first.append(record)
        if dialect.width(record) > 2 * MAX_COLUMNS:
            check_width(dialect.width(record), place.name)
        if not dialect.is_blank(record):
            written[record.line] = dialect.cells(record)
        if len(written) == _HEAD_RECORDS:
            break
    if not written:
        raise NoRowsError(place)
    header = Header(place, {line: [x.strip() for x in cells] for line, cells in written.items()})
    if header.line >= max(written):
        raise NoRowsError(f"{place} has no rows below its header on line {header.line}, so it")
    names = unique_names(header.names or map(str, range(header.width)))
    # Spaces around names or numbers are layout. Otherwise they belong to their values.
    layout = chain(written.get(header.line, ()), filter(_is_number, written[max(written)]))
    trim = dialect.padded or any(cell != cell.strip() for cell in layout)
    rows = _rows(place, chain(first, records), dialect, header)
    tables = (_table(block, names, dialect, trim) for block in blocks_of(rows, lambda x: x.size))
    return Parsed(
        _TITLES.get(dialect.delimiter, "CSV"), tables, dialect.delimiter, bool(header.names)
    )


def _is_number(cell: str) -> bool:
    return looks_numeric(cell.strip())


def _rows(
    place: Place, records: Iterable[Record], dialect: Dialect, header: Header
) -> Iterator[Record]:
    # Amid a bare matrix, empty cells are how pandas writes a null row. To drop it would shift the
    # rows below, which only their position identifies.
    is_bare = all(header.has_values) and not any(map(is_id_name, header.names))
    null_rows: list[Record] = []
    last = None
    for record in (record for record in records if record.line > header.line):
        width = dialect.width(record)
        if dialect.is_blank(record):
            if is_bare and (last or header.names) and width == header.width > 1:
                null_rows.append(record)
        elif width == header.width:
            yield from null_rows
            null_rows.clear()
            yield (last := record)
        else:
            raise DataError(
                f"{place}, line {record.line}: the table has {header.width} columns, but this row "
                f"has {width}: {' | '.join(dialect.cells(record))[:40]!r}"
            )
    cells = dialect.cells(last) if last else []
    if last and any(map(_TOTAL.fullmatch, cells)) and sum(map(_is_number, cells)) > 1:
        raise DataError(
            f"{place}, line {last.line}: the last row looks like a row of totals. "
            "Remove it or, if it is a vector, move it up"
        )


def _table(block: list[Record], names: list[str], dialect: Dialect, trim: bool) -> pa.Table:
    whole = [record.content for record in block if isinstance(record.content, str)]
    cut = [record.content for record in block if not isinstance(record.content, str)]
    cells = pa.concat_arrays(
        [
            pc.split_pattern(pa.array(whole, pa.string()), dialect.delimiter).values,
            pa.array(cut, pa.list_(pa.string())).values,
        ]
    )
    cells = pc.ascii_trim_whitespace(cells) if trim else cells
    order = np.argsort([not isinstance(record.content, str) for record in block], kind="stable")
    starts = np.argsort(order) * len(names)
    columns = {name: cells.take(starts + at) for at, name in enumerate(names)}
    return pa.table(columns | {LINE: np.array([record.line for record in block])})
