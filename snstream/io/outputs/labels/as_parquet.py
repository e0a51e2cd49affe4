"""Labels as a Parquet file."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain

import pyarrow as pa
import pyarrow.parquet as pq

from snstream.errors import DataError
from snstream.io.outputs.labels.columns import Earlier
from snstream.io.outputs.row_tables import RowTable, column_names, write_parquet
from snstream.io.sources.base import Source
from snstream.io.storage.marks import MARK, check_version
from snstream.io.storage.places import Place
from snstream.io.storage.publishing import replacing
from snstream.io.storage.staging import Receipt


def stored_columns(results: list[str], id_column: str | None) -> list[str]:
    return column_names(results, id_column, numbered=False)


def inspect(place: Place) -> Earlier:
    schema = schema_of(place)
    return Earlier(schema.names, None if schema.names[0] == "label" else schema[0].type)


def schema_of(place: Place) -> pa.Schema:
    with _opened(place) as earlier:
        return earlier.schema_arrow


def count_rows(place: Place) -> int:
    with _opened(place) as earlier:
        return earlier.metadata.num_rows


def whole_table(place: Place) -> pa.Table:
    with _opened(place) as earlier:
        return earlier.read()


def write(place: Place, table: RowTable, parts: list[Receipt], source: Source) -> None:
    kept = _kept_rows(place, table.offset) if table.offset else ()
    with replacing(place, stage=table.stage) as file:
        write_parquet(file, table.schema, chain(kept, table.tables(parts)))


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
