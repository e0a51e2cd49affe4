"""Labels and ids as Arrow tables, for the formats that store rows."""

from collections.abc import Iterator

import pyarrow as pa

from snstream.io.outputs.column_types import common_type, read_as
from snstream.io.outputs.labels.chunks import dtype_of
from snstream.io.outputs.labels.content import Content
from snstream.io.sources.base import Source
from snstream.io.sources.whole_rows import Cutter


def table_columns(columns: list[str], id_column: str | None) -> list[str]:
    """The id comes first, under the user's name for it unless that is blank or taken."""
    if id_column is None:
        return columns
    return ["id" if id_column in ("", *columns) else id_column, *columns]


def schema_of(content: Content) -> pa.Schema:
    id_column = content.source.id_column
    types = [pa.from_numpy_dtype(dtype_of(column)) for column in content.columns]
    if id_column is not None:
        types.insert(0, common_type(content.source, id_column))
    return pa.schema(zip(table_columns(content.columns, id_column), types, strict=True))


def new_rows(content: Content, schema: pa.Schema) -> Iterator[pa.Table]:
    """One table for each chunk."""
    ids = id_cutter(content.source, schema[0].type)
    for values in zip(*map(content.read, content.columns), strict=True):
        beside = [] if ids is None else [pa.chunked_array(ids.take(len(values[0])))]
        yield pa.table([*beside, *values], schema=schema)


def id_cutter(source: Source, kind: pa.DataType) -> Cutter | None:
    name = source.id_column
    return None if name is None else Cutter(read_as(source, name, kind), source.name)
