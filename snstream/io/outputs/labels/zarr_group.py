"""Labels as a Zarr group of 1-D arrays. The group's metadata says how many rows are finished."""

from collections.abc import Iterator

import numpy as np

from snstream.errors import DataError
from snstream.io.columns.types import TEXT, arrow_type, numpy_dtype, read_for_zarr, zarr_dtype
from snstream.io.outputs.labels.columns import CHUNK_ROWS, TITLE, Earlier, Origin, fill_of
from snstream.io.outputs.row_tables import RowTable
from snstream.io.outputs.zarr_writing import GrowingArray, put_in_place
from snstream.io.sources.base import Source
from snstream.io.sources.zarr.nodes import open_array
from snstream.io.storage import marks
from snstream.io.storage.places import Place
from snstream.io.storage.publishing import publish_folder
from snstream.io.storage.staging import DRAFT, Put, Receipt


def inspect(place: Place) -> Earlier | None:
    if not place.extended(f"/{marks.METADATA}").exists():
        return None
    if (mark := marks.read_mark(place)).get("kind") != "labels":
        raise DataError(f"{place} is not a finished label output")
    marks.check_version(mark, place)
    types = {
        name: arrow_type(open_array(place.extended(f"/{name}")).dtype) for name in mark["columns"]
    }
    return Earlier(mark["rows"], mark["columns"], types, Origin.of(mark.get("origin")))


def first_labels(place: Place, n_rows: int) -> np.ndarray:
    return np.asarray(open_array(place.extended("/label"))[:n_rows])


def write(
    place: Place, table: RowTable, parts: list[Receipt], source: Source, origin: Origin
) -> None:
    (_extend if table.offset else _create)(place, table, parts, source, str(origin))


def _create(
    place: Place, table: RowTable, parts: list[Receipt], source: Source, origin: str
) -> None:
    """Without titles, the parts are the chunks of the results."""
    are_chunks = TITLE not in table.schema.names

    def put_the_rest(put: Put) -> None:
        for column in _columns(table):
            if column in table.left_to_writer:
                dtype, fill = zarr_dtype(source, table.left_to_writer[column]), None
            elif column == TITLE:
                dtype, fill = TEXT, None
            else:
                fill = fill_of(dtype := numpy_dtype(table.schema.field(column).type))
            array = GrowingArray.new(f"{DRAFT}/{column}", dtype, (CHUNK_ROWS,), fill)
            if column in table.left_to_writer or not are_chunks:
                array.put_rows(put, 0, source.n_rows, _values(table, parts, source, column, dtype))
            array.put_shape(put, source.n_rows)

    rest = table.stage.write("rest", put_the_rest)
    metadata = marks.group_metadata("labels", _columns(table), rows=source.n_rows, origin=origin)
    publish_folder(
        table.stage, [*(parts if are_chunks else ()), rest], {marks.METADATA: metadata}, place
    )


def _extend(
    place: Place, table: RowTable, parts: list[Receipt], source: Source, origin: str
) -> None:
    """Grow the arrays where they lie. At each moment, each holds only rows that are right."""
    columns = _columns(table)
    arrays = {column: GrowingArray.existing(place, column) for column in columns}
    put = put_in_place(place, table.stage)
    start, stop = table.offset, table.offset + source.n_rows

    def count(n_rows: int) -> None:
        metadata = marks.group_metadata("labels", columns, place, rows=n_rows, origin=origin)
        put(marks.METADATA, [metadata])

    if any(array.shape[0] > start for array in arrays.values()):
        count(start)
        for array in arrays.values():
            array.put_shape(put, start)
    for column, array in arrays.items():
        array.drop_chunks_from(start, place)
        array.put_rows(put, start, stop, _values(table, parts, source, column, array.dtype))
    for column in sorted(columns, key="label".__eq__):
        arrays[column].put_shape(put, stop)
    count(stop)


def _columns(table: RowTable) -> list[str]:
    names = [*table.schema.names, *table.left_to_writer]
    return sorted(names, key=lambda name: name != "id")


def _values(
    table: RowTable, parts: list[Receipt], source: Source, column: str, dtype: np.dtype
) -> Iterator[np.ndarray]:
    if column in table.left_to_writer:
        return read_for_zarr(source, table.left_to_writer[column], dtype)
    found = (part[column] for part in table.tables(parts))
    return ((each.fill_null("") if column == TITLE else each).to_numpy() for each in found)
