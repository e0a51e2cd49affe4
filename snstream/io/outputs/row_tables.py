"""Results for some or all rows, with their ids. Labels, duplicates and samples are such tables.

Each task writes its own part, with ids that it reads itself. A folder of Parquet is just those
parts. For a single file or a table in memory, the driver joins them.
"""

import json
import posixpath
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain
from typing import IO, Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from snstream.errors import DataError
from snstream.io.columns.types import common_type, read_as
from snstream.io.sources.base import Source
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


def column_names(results: Iterable[str], id_column: str | None, numbered: bool) -> list[str]:
    """The id goes under the user's name for it, unless that is blank or taken."""
    number = [ROW] if numbered else []
    names = [*number, *results]
    if id_column is not None:
        names.insert(len(number), "id" if id_column in ("", *names) else id_column)
    return names


def part_name(first_row: int) -> str:
    """Padded, so that the names sort in the order of the rows both as text and by value."""
    return f"part-{first_row:012}.parquet"


def described(kind: str, **facts: Any) -> dict[str, str]:
    return {marks.MARK: json.dumps({"kind": kind, "version": marks.VERSION, **facts})}


@dataclass(frozen=True)
class RowTable:
    stage: Stage
    place: Place | None
    kind: str
    schema: pa.Schema
    id_source: Source | None
    numbered: bool
    offset: int = 0
    """The number, in the output, of the source's first row."""

    @classmethod
    def of(
        cls,
        stage: Stage,
        place: Place | None,
        kind: str,
        source: Source | None,
        results: Mapping[str, Any],
        id_type: pa.DataType | None = None,
        numbered: bool = False,
        offset: int = 0,
    ) -> Self:
        """`source` gives the ids, if any, and `results` the dtype of each further column."""
        numbered = numbered or is_folder(place)
        id_column = None if source is None else source.id_column
        types = [pa.from_numpy_dtype(dtype) for dtype in results.values()]
        if source is not None and id_column is not None:
            types.insert(0, id_type or common_type(source, id_column))
        if numbered:
            types.insert(0, pa.int64())
        names = column_names(results, id_column, numbered)
        schema = pa.schema(zip(names, types, strict=True), described(kind))
        return cls(
            stage, place, kind, schema, None if id_column is None else source, numbered, offset
        )

    def put_part(
        self, put: Put, rows: range, columns: Columns, chosen: np.ndarray | None = None
    ) -> None:
        """The results for these rows of the source, or for the `chosen` among them."""
        numbers = np.arange(rows.start, rows.stop) if chosen is None else chosen
        arrays = list(columns.values())
        if self.id_source is not None:
            arrays.insert(0, self._ids(self.id_source, rows, numbers))
        if self.numbered:
            arrays.insert(0, self.offset + numbers)
        self.put_table(put, self.offset + rows.start, pa.table(arrays, schema=self.schema))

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
            return pa.concat_tables(self.tables(receipts)).replace_schema_metadata(schema.metadata)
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

    def _ids(self, source: Source, rows: range, numbers: np.ndarray) -> pa.ChunkedArray:
        kind = self.schema[int(self.numbered)].type
        pieces, first = [], rows.start
        for piece in read_as(source, str(source.id_column), kind, rows):
            low, high = np.searchsorted(numbers, [first, first + len(piece)])
            whole = high - low == len(piece)
            pieces.append(piece if whole else piece.take(numbers[low:high] - first))
            first += len(piece)
        if first != rows.stop:
            raise DataError(f"{source.name} has a column that is shorter than its vectors")
        return pa.chunked_array(pieces, kind).combine_chunks()


def write_parquet(file: IO[bytes], schema: pa.Schema, tables: Iterable[pa.Table]) -> None:
    repeating = [name for name in schema.names if name.startswith(("label", "level_"))]
    with pq.ParquetWriter(file, schema, use_dictionary=repeating) as writer:
        for table in filter(len, tables):
            writer.write_table(table.cast(schema))


def is_folder(place: Place | None) -> bool:
    return place is not None and not suffix_of(place)
