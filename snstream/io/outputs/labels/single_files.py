"""Labels in one file. To extend it, its rows are read and written again before the new ones."""

import csv
import io
import json
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv
import pyarrow.parquet as pq
from numpy.lib import format as npy_format

from snstream.errors import DataError
from snstream.io.columns.types import as_text, is_number
from snstream.io.outputs.labels.columns import Earlier, Origin
from snstream.io.outputs.row_tables import RowTable, described, suffix_of, write_parquet
from snstream.io.sources.arrays.flat_archive import read_line
from snstream.io.sources.arrays.npy import Layout, read_layout
from snstream.io.sources.base import Source
from snstream.io.sources.stored import damage_named
from snstream.io.storage.marks import MARK, check_version
from snstream.io.storage.places import Place
from snstream.io.storage.publishing import replacing
from snstream.io.storage.raw import open_binary, size_and_stamp
from snstream.io.storage.staging import Receipt

_LABEL = np.dtype("<i4")
_FORMULA = r"^([=+\-@\t\r])", r"'\1"
"""A spreadsheet runs a cell that starts so, unless an apostrophe comes first."""


def inspect(place: Place) -> Earlier:
    if suffix_of(place) == ".npy":
        return Earlier(_npy_layout(place).shape[0], ["label"])
    with damage_named(place, "a file of labels", pa.ArrowInvalid), open_binary(place) as file:
        if suffix_of(place) == ".csv":
            names = _csv_names(file)
            return Earlier(sum(map(len, _csv_tables(file, names, {"label": pa.string()}))), names)
        parquet = pq.ParquetFile(file)
    schema = parquet.schema_arrow
    if mark := json.loads((schema.metadata or {}).get(MARK.encode(), "{}")):
        check_version(mark, place)
    types = dict(zip(schema.names, schema.types, strict=True))
    return Earlier(parquet.metadata.num_rows, schema.names, types, Origin.of(mark.get("origin")))


def first_labels(place: Place, n_rows: int) -> np.ndarray:
    if suffix_of(place) == ".npy":
        return next(read_line(place, _npy_layout(place), 0, n_rows)).to_numpy()
    with damage_named(place, "a file of labels", pa.ArrowInvalid), open_binary(place) as file:
        if suffix_of(place) == ".csv":
            found = _csv_tables(file, _csv_names(file), {"label": pa.int32()})
        else:
            found = pq.ParquetFile(file).iter_batches(n_rows, columns=["label"])
        return np.array(next(found)["label"][:n_rows])


def write(
    place: Place, table: RowTable, parts: list[Receipt], source: Source, origin: Origin
) -> None:
    tables = chain(first_rows(place, table.schema, table.offset), table.tables(parts))
    with replacing(place, stage=table.stage) as file:
        if suffix_of(place) == ".parquet":
            schema = table.schema.with_metadata(described("labels", origin=str(origin)))
            write_parquet(file, schema, tables)
        elif suffix_of(place) == ".csv":
            write_csv(file, table.schema.names, tables)
        else:
            shape = (int(table.offset + source.n_rows),)
            header = {"descr": _LABEL.str, "fortran_order": False, "shape": shape}
            npy_format.write_array_header_1_0(file, header)
            file.writelines(each["label"].to_numpy().tobytes() for each in tables)


def first_rows(place: Place, schema: pa.Schema, n_rows: int) -> Iterator[pa.Table]:
    """Of an earlier file, with its columns under the names that they have in `schema`."""
    if not n_rows:
        return
    if suffix_of(place) == ".npy":
        yield from (pa.table({"label": x}) for x in read_line(place, _npy_layout(place), 0, n_rows))
        return
    with damage_named(place, "a file of labels", pa.ArrowInvalid), open_binary(place) as file:
        if suffix_of(place) == ".csv":
            file.readline()
            types = {
                each.name: each.type if _is_plain(each.type) else pa.string() for each in schema
            }
            # Ids that are text stay so, also where the new ones are numbers.
            if file.peek(1)[:1] == b'"':  # type: ignore[attr-defined]
                types[schema[0].name] = pa.string()
            found = _csv_tables(file, schema.names, types)
        else:
            found = pq.ParquetFile(file, pre_buffer=False).iter_batches(use_threads=False)
        for batch in found:
            yield pa.table(batch[:n_rows].columns, names=schema.names)
            if (n_rows := n_rows - len(batch)) <= 0:
                return
    raise DataError(f"{place} shrank while it was extended")


def check_ids_for_csv(source: Source, place: Place) -> None:
    """As they are, a spreadsheet would run such ids. With an apostrophe, they would not join."""
    name = source.id_column
    for piece in () if name is None else source.read_column(name, 0, source.n_rows):
        ids = pa.nulls(0, pa.string()) if _is_plain(piece.type) else as_text(piece)
        if len(ids := ids.filter(pc.match_substring_regex(ids, _FORMULA[0]))):
            raise DataError(
                f"{place} cannot hold the id {ids[0].as_py()!r}, which a spreadsheet would take "
                "for a formula. Write .parquet instead"
            )


def as_in_csv(name: str) -> str:
    return re.sub(*_FORMULA, name)


def _csv_names(file: IO[bytes]) -> list[str]:
    return next(csv.reader([file.readline().decode("utf-8-sig", "replace")]), [])


def _csv_tables(
    file: IO[bytes], names: list[str], types: dict[str, pa.DataType]
) -> Iterator[pa.RecordBatch]:
    """The columns in `types`, of the rows below the header."""
    if file.peek(1):  # type: ignore[attr-defined]
        yield from arrow_csv.open_csv(
            file,
            arrow_csv.ReadOptions(column_names=names, use_threads=False),
            arrow_csv.ParseOptions(newlines_in_values=True),
            arrow_csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=[""],
                strings_can_be_null=True,
                quoted_strings_can_be_null=False,
            ),
        )


def write_csv(file: IO[bytes], names: list[str], tables: Iterable[pa.Table]) -> None:
    header = io.StringIO()
    csv.writer(header, lineterminator="\n").writerow(map(as_in_csv, names))
    file.write(header.getvalue().encode())
    for table in tables:
        for index, column in enumerate(table.columns):
            if not _is_plain(column.type):
                texts = pc.replace_substring_regex(as_text(column.combine_chunks()), *_FORMULA)
                table = table.set_column(index, names[index], texts)
        arrow_csv.write_csv(table, file, arrow_csv.WriteOptions(include_header=False))


def _is_plain(type_: pa.DataType) -> bool:
    return is_number(type_) or pa.types.is_decimal(type_) or pa.types.is_boolean(type_)


def _npy_layout(place: Place) -> Layout:
    layout = read_layout(place, size_and_stamp(place)[0])
    if len(layout.shape) != 1 or layout.dtype != _LABEL:
        raise DataError(f"{place} holds {layout.dtype} of shape {layout.shape}, not int32 labels")
    return layout
