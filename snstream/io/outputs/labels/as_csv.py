"""Labels as a UTF-8 CSV file that is safe to open in a spreadsheet."""

import csv
import io
import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from snstream.errors import DataError
from snstream.io.columns.types import as_text, is_number
from snstream.io.outputs.labels.columns import Earlier
from snstream.io.outputs.row_tables import RowTable, column_names
from snstream.io.sources.base import Source
from snstream.io.storage.files import BLOCK_BYTES, copy_bytes
from snstream.io.storage.places import Place
from snstream.io.storage.publishing import replacing
from snstream.io.storage.staging import Receipt

FORMULA = r"^([=+\-@\t\r])"
"""A spreadsheet runs a cell that starts so, unless an apostrophe comes first."""
ESCAPED = r"'\1"


def stored_columns(results: list[str], id_column: str | None) -> list[str]:
    names = column_names(results, id_column, numbered=False)
    return [re.sub(FORMULA, ESCAPED, name) for name in names]


def inspect(place: Place) -> Earlier:
    with place.fs.open(place.path, "rb") as file:
        head = file.read(1 << 16).decode("utf-8-sig", errors="replace")
    return Earlier(next(csv.reader(io.StringIO(head, newline="")), []))


def count_rows(place: Place) -> int:
    return max(0, sum(map(len, _record_ends(place))) - 1)


def write(place: Place, table: RowTable, parts: list[Receipt], source: Source) -> None:
    first = table.schema[0]
    text_ids = not (is_number(first.type) or pa.types.is_decimal(first.type))
    with replacing(place, stage=table.stage) as file:
        if table.offset:
            # Copied as bytes, the old ids are neither retyped nor escaped again.
            copy_bytes(place, 0, _end_of_row(place, table.offset), file)
        else:
            file.write(_header(stored_columns(table.schema.names, None)))
        for part in table.tables(parts):
            if text_ids:
                ids = pc.replace_substring_regex(
                    as_text(part[0].combine_chunks()), FORMULA, ESCAPED
                )
                part = part.set_column(0, first.name, ids)
            arrow_csv.write_csv(part, file, arrow_csv.WriteOptions(include_header=False))


def _header(names: list[str]) -> bytes:
    line = io.StringIO()
    csv.writer(line, lineterminator="\r\n").writerow(names)  # So that both characters get quoted.
    return line.getvalue().removesuffix("\r\n").encode() + b"\n"


def _record_ends(place: Place) -> Iterator[np.ndarray]:
    """The offset after each line end, leaving out those within quotes."""
    offset = quotes = 0
    with place.fs.open(place.path, "rb") as file:
        while block := file.read(BLOCK_BYTES):
            codes = np.frombuffer(block, np.uint8)
            ends, marks = np.flatnonzero(codes == ord("\n")), np.flatnonzero(codes == ord('"'))
            yield offset + 1 + ends[(quotes + np.searchsorted(marks, ends)) % 2 == 0]
            offset, quotes = offset + len(block), quotes + len(marks)


def _end_of_row(place: Place, n_rows: int) -> int:
    """The length of the header and the first `n_rows` rows."""
    for ends in _record_ends(place):
        if n_rows < len(ends):
            return int(ends[n_rows])
        n_rows -= len(ends)
    raise DataError(f"{place} shrank while it was extended")
