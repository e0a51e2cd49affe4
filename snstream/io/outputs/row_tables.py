"""Results for some or all rows, with their ids: as one table, or as a Parquet file."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from snstream.errors import DataError
from snstream.io.outputs.column_types import common_type
from snstream.io.outputs.labels.tables import id_cutter, table_columns
from snstream.io.sources.base import Source
from snstream.io.storage.folders import MARK
from snstream.io.storage.places import Place, replacing

BLOCK_ROWS = 1 << 17
Block = tuple[int, np.ndarray | None, dict[str, np.ndarray]]
"""How many rows of the source come next; which of them are meant, if not all; their results."""


def check_parquet(place: Place) -> None:
    if not place.path.lower().endswith(".parquet"):
        raise DataError(f"cannot write {place}: end its name in .parquet")
    if place.exists() and place.fs.isdir(place.path):
        raise DataError(f"{place} is a folder, so it is left as it is")


def with_ids(source: Source, blocks: Iterable[Block], position: int = 0) -> Iterator[pa.Table]:
    name = source.id_column
    ids = None if name is None else id_cutter(source, common_type(source, name))
    for n_rows, chosen, columns in blocks:
        table = pa.table(columns)
        if ids is not None:
            own = pa.chunked_array(ids.take(n_rows))
            own = own if chosen is None else own.take(chosen)
            table = table.add_column(position, table_columns(list(columns), name)[0], own)
        yield table


def deliver(
    tables: Iterator[pa.Table], place: Place | None, facts: dict[str, Any]
) -> pa.Table | None:
    """`facts` go into the metadata as they are once the last table has come."""
    if place is None:
        return pa.concat_tables(list(tables)).replace_schema_metadata({MARK: json.dumps(facts)})
    first = next(tables)
    with (
        replacing(place) as file,
        pq.ParquetWriter(file, first.schema, store_schema=False) as writer,
    ):
        writer.write_table(first)
        for table in filter(len, tables):
            writer.write_table(table)
        writer.add_key_value_metadata({MARK: json.dumps(facts)})
    return None
