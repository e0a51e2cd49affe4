"""Results for some or all rows, with their ids. Labels, duplicates and samples are such tables.

Each task writes its own part, with ids that it reads itself. A folder of Parquet is just those
parts. For a single file or a table in memory, the driver joins them.
"""

import json
import posixpath
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import IO, Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from snstream.errors import DataError
from snstream.io.columns.types import common_type, read_as
from snstream.io.sources.base import Source
from snstream.io.sources.opening import check_lined_up
from snstream.io.sources.whole_rows import serialized
from snstream.io.storage import files, marks
from snstream.io.storage.places import Place
from snstream.io.storage.publishing import publish_folder, replacing
from snstream.io.storage.retry import retrying
from snstream.io.storage.staging import DRAFT, Put, Receipt, Stage

Columns = Mapping[str, np.ndarray]

ROW = "row"


def suffix_of(place: Place) -> str:
    """It is empty for a folder of Parquet parts."""
    suffix = posixpath.splitext(place.path)[1].lower()
    known = suffix in (".zarr", ".parquet", ".csv", ".npy")
    return "" if place.name.endswith("/") and not known else suffix


def check_place(place: Place, kind: str) -> bool:
    """Refuse what an output of this kind must not replace. Is a finished one there?"""
    if suffix_of(place) in ("", ".zarr"):
        return marks.check_replaceable(place, kind)
    if (exists := retrying(place.exists, place)) and place.fs.isdir(place.path):
        raise DataError(f"{place} is a folder, so it is left as it is")
    return exists


def check_parquet(place: Place, kind: str) -> bool:
    if suffix_of(place) not in ("", ".parquet"):
        raise DataError(
            f"cannot write {place}: end its name in .parquet, or in / for a folder of parts"
        )
    return check_place(place, kind)


def check_joinable(source: Source, *columns: str | None) -> None:
    """With none of the input's `columns`, results can be matched with it only by position."""
    if not any(columns):
        check_lined_up(source, None, "results without ids", "Give X a column of ids")


def column_names(
    results: Iterable[str], id_column: str | None, numbered: bool, copied: Iterable[str] = ()
) -> dict[str, str | None]:
    """Each column's name, with that of the input's column which it holds, if any.

    Those keep the user's name, unless that is blank or taken. Spark and DuckDB ignore its case.
    """
    number: dict[str, str | None] = {ROW: None} if numbered else {}
    names = number | dict.fromkeys(results)
    if id_column is not None:
        names = (
            number | {"id" if id_column.lower() in ("", *names) else id_column: id_column} | names
        )
    for column in (column for column in copied if column not in names.values()):
        name = column
        while name.lower() in map(str.lower, ["", *names]):
            name = f"input_{name}"
        names[name] = column
    return names


def part_name(first_row: int) -> str:
    """Padded, so that the names sort in the order of the rows both as text and by value."""
    return f"part-{first_row:012}.parquet"


def described(kind: str, **facts: Any) -> dict[str, str]:
    return {marks.MARK: json.dumps({"kind": kind, "version": marks.VERSION, **facts})}


@dataclass(frozen=True)
class RowLayout:
    schema: pa.Schema
    source: Source | None
    inputs: Mapping[str, str]
    """The source's column for each that comes from there."""
    numbered: bool
    offset: int
    """The number, in the output, of the source's first row."""

    @classmethod
    def of(
        cls,
        kind: str,
        source: Source | None,
        results: Mapping[str, Any],
        numbered: bool = False,
        copied: Sequence[str] = (),
        types: Mapping[str, pa.DataType] = {},
        offset: int = 0,
    ) -> Self:
        """`results` has the dtype of each result. Columns that are not in `types` get their own."""
        names = column_names(
            results, None if source is None else source.id_column, numbered, copied
        )
        known = {name: pa.from_numpy_dtype(x) for name, x in {ROW: np.int64, **results}.items()}
        inputs = {name: column for name, column in names.items() if column is not None}
        for name, column in inputs.items():
            assert source is not None
            known[name] = types.get(name) or common_type(source, column)
        schema = pa.schema([(name, known[name]) for name in names], described(kind))
        return cls(schema, source if inputs else None, inputs, numbered, offset)

    def table(self, rows: range, results: Columns, chosen: np.ndarray | None = None) -> pa.Table:
        """With the results for these rows of the source, or for the `chosen` among them."""
        numbers = np.arange(rows.start, rows.stop) if chosen is None else chosen
        columns = {ROW: self.offset + numbers, **results}
        columns |= {name: self._read(name, rows, numbers) for name in self.inputs}
        return pa.table([columns[name] for name in self.schema.names], schema=self.schema)

    def _read(self, name: str, rows: range, numbers: np.ndarray) -> pa.ChunkedArray:
        source, kind = self.source, self.schema.field(name).type
        assert source is not None
        pieces, first = [], rows.start
        for piece in read_as(source, self.inputs[name], kind, rows):
            low, high = np.searchsorted(numbers, [first, first + len(piece)])
            whole = high - low == len(piece)
            pieces.append(piece if whole else piece.take(numbers[low:high] - first))
            first += len(piece)
        if first != rows.stop:
            raise DataError(f"{source.name} has a column that is shorter than its vectors")
        return pa.chunked_array(pieces, kind).combine_chunks()


@dataclass(frozen=True)
class RowTable:
    stage: Stage
    place: Place | None
    kind: str
    layout: RowLayout
    left_to_writer: Mapping[str, str] = field(default_factory=dict)
    """Columns of the input that are in no part, as a Zarr group's writer reads them itself."""

    @classmethod
    def of(
        cls,
        stage: Stage,
        place: Place | None,
        kind: str,
        source: Source | None,
        results: Mapping[str, Any],
        numbered: bool = False,
        **more: Any,
    ) -> Self:
        """`source` gives the ids, if any. The rows of a folder are always numbered."""
        layout = RowLayout.of(kind, source, results, numbered or is_folder(place), **more)
        return cls(stage, place, kind, layout)

    @property
    def schema(self) -> pa.Schema:
        return self.layout.schema

    @property
    def offset(self) -> int:
        return self.layout.offset

    def put_part(
        self, put: Put, rows: range, columns: Columns, chosen: np.ndarray | None = None
    ) -> None:
        self.put_table(put, self.offset + rows.start, self.layout.table(rows, columns, chosen))

    def put_table(self, put: Put, first_row: int, table: pa.Table) -> None:
        if is_folder(self.place):
            write_parquet(sink := pa.BufferOutputStream(), table.schema, [table])
            put(f"{DRAFT}/{part_name(first_row)}", [sink.getvalue()])
        else:
            put(f"parts/{first_row}", [serialized(table)])

    def tables(self, receipts: Iterable[Receipt]) -> Iterator[pa.Table]:
        for name, (size, _) in chain.from_iterable(each.files.items() for each in receipts):
            if len(content := files.get(place := self.stage.place(name))) != size:
                raise DataError(f"{place} was cut short after it was written: run again")
            if is_folder(self.place):
                yield pq.ParquetFile(pa.BufferReader(content)).read().cast(self.schema)
            else:
                yield pa.ipc.open_stream(content).read_all()

    def deliver(self, receipts: list[Receipt], **facts: Any) -> pa.Table | None:
        """Publish the parts, or return them as one table.

        The `facts` go into the metadata. In a folder it is that of the first part, from row 0.
        """
        schema = self.schema.with_metadata(described(self.kind, **facts))
        if self.place is None:
            tables = list(self.tables(receipts)) or [schema.empty_table()]
            return pa.concat_tables(tables).replace_schema_metadata(schema.metadata)
        if not is_folder(self.place):
            with replacing(self.place, stage=self.stage) as file:
                write_parquet(file, schema, self.tables(receipts))
            return None
        if facts or not receipts:
            head = next(self.tables(receipts), schema.empty_table()).cast(schema)
            again = self.stage.write("head", lambda put: self.put_table(put, 0, head))
            receipts = [again, *receipts[1:]]
        publish_folder(self.stage, receipts, marks.parquet_marks(self.kind), self.place)
        return None


def write_parquet(file: IO[bytes], schema: pa.Schema, tables: Iterable[pa.Table]) -> None:
    repeating = [name for name in schema.names if name.startswith(("label", "level_", "title"))]
    with pq.ParquetWriter(file, schema, use_dictionary=repeating) as writer:
        for table in filter(len, tables):
            writer.write_table(table.cast(schema))


def is_folder(place: Place | None) -> bool:
    return place is not None and not suffix_of(place)
