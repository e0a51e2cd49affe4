"""Labels as a UTF-8 CSV file that is safe to open in a spreadsheet."""

import csv
import io
import re
from collections.abc import Iterator
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from snstream.errors import DataError
from snstream.io.outputs.column_types import is_number
from snstream.io.outputs.labels.content import Content, Earlier
from snstream.io.outputs.labels.single_file import BLOCK_BYTES, copy_bytes, write_file
from snstream.io.outputs.labels.tables import new_rows, schema_of, table_columns
from snstream.io.storage.places import Place

FORMULA = r"^([=+\-@\t\r])"
"""A spreadsheet runs a cell that starts so, unless an apostrophe comes first."""
ESCAPED = r"'\1"


def stored_columns(columns: list[str], id_column: str | None) -> list[str]:
    return [re.sub(FORMULA, ESCAPED, name) for name in table_columns(columns, id_column)]


def inspect(place: Place) -> Earlier:
    with place.fs.open(place.path, "rb") as file:
        head = file.read(1 << 16).decode("utf-8-sig", errors="replace")
    return Earlier(next(csv.reader(io.StringIO(head, newline="")), []))


def count_rows(place: Place) -> int:
    return max(0, sum(map(len, _record_ends(place))) - 1)


def write(place: Place, content: Content) -> None:
    schema = schema_of(content)
    text_ids = not (is_number(schema[0].type) or pa.types.is_decimal(schema[0].type))
    if text_ids:
        schema = schema.set(0, schema[0].with_type(pa.string()))

    def fill(file: IO[bytes]) -> None:
        if content.keep_rows:
            # Copied as bytes, the old ids are neither retyped nor escaped again.
            copy_bytes(place, 0, _end_of_row(place, content.keep_rows), file)
        else:
            file.write(_header(stored_columns(content.columns, content.source.id_column)))
        for table in new_rows(content, schema):
            if text_ids:
                ids = pc.replace_substring_regex(table[0], FORMULA, ESCAPED)
                table = table.set_column(0, schema[0], ids)
            arrow_csv.write_csv(table, file, arrow_csv.WriteOptions(include_header=False))

    write_file(place, content, fill)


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
