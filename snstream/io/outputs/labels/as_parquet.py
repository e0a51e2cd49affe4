"""Labels as a Parquet file."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import pyarrow as pa
import pyarrow.parquet as pq

from snstream.errors import DataError
from snstream.io.outputs.labels.content import Content, Earlier
from snstream.io.outputs.labels.single_file import write_file
from snstream.io.outputs.labels.tables import new_rows, schema_of, table_columns
from snstream.io.storage.folders import MARK, VERSION, check_version
from snstream.io.storage.places import Place

stored_columns = table_columns


def inspect(place: Place) -> Earlier:
    with _opened(place) as earlier:
        schema = earlier.schema_arrow
    return Earlier(schema.names, None if schema.names[0] == "label" else schema[0].type)


def count_rows(place: Place) -> int:
    with _opened(place) as earlier:
        return earlier.metadata.num_rows


def write(place: Place, content: Content) -> None:
    mark = json.dumps({"kind": "labels", "version": VERSION})
    schema = schema_of(content).with_metadata({MARK: mark})
    if content.keep_rows and (id_type := inspect(place).id_type) is not None:
        schema = schema.set(0, schema[0].with_type(id_type))
    repeating = [name for name in content.columns if name.startswith("label")]

    def fill(file: IO[bytes]) -> None:
        with pq.ParquetWriter(file, schema, use_dictionary=repeating) as writer:
            for table in _kept_rows(place, content.keep_rows) if content.keep_rows else ():
                writer.write_table(table.cast(schema))
            for table in new_rows(content, schema):
                writer.write_table(table)

    write_file(place, content, fill)


def _kept_rows(place: Place, n_rows: int) -> Iterator[pa.Table]:
    with _opened(place) as earlier:
        for batch in earlier.iter_batches(use_threads=False):
            yield pa.table(batch[:n_rows])
            n_rows -= len(batch)
            if n_rows <= 0:
                return


@contextmanager
def _opened(place: Place) -> Iterator[pq.ParquetFile]:
    with place.fs.open(place.path, "rb") as file:
        try:
            parquet = pq.ParquetFile(file, pre_buffer=False)
        except pa.ArrowInvalid as error:
            raise DataError(f"{place} is not a whole Parquet file") from error
        if mark := (parquet.schema_arrow.metadata or {}).get(MARK.encode()):
            check_version(json.loads(mark), place)
        yield parquet
