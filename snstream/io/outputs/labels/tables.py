"""Labels and ids as Arrow tables, for the formats that store rows."""

from collections.abc import Iterator

import pyarrow as pa

from snstream.errors import DataError
from snstream.io.outputs.column_types import common_type, read_as
from snstream.io.outputs.labels.chunks import dtype_of
from snstream.io.outputs.labels.content import Content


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
    source = content.source
    ids = None if source.id_column is None else read_as(source, source.id_column, schema[0].type)
    waiting = pa.chunked_array([], schema[0].type)
    for values in zip(*map(content.read, content.columns), strict=True):
        arrays, n_rows = list(values), len(values[0])
        if ids is not None:
            pieces, count = waiting.chunks, len(waiting)
            while count < n_rows:
                if (piece := next(ids, None)) is None:
                    raise DataError(f"{source.name} has fewer ids than rows")
                pieces.append(piece)
                count += len(piece)
            waiting = pa.chunked_array(pieces)
            arrays.insert(0, waiting[:n_rows])
            waiting = waiting[n_rows:]
        yield pa.table(arrays, schema=schema)
