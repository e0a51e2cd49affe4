"""Labels as a Zarr group of 1-D arrays. The group's metadata says how many rows are finished."""

from collections.abc import Iterator

import numpy as np

from snstream.errors import DataError
from snstream.io.columns.types import arrow_type, numpy_dtype, read_for_zarr, zarr_dtype
from snstream.io.outputs.labels.columns import CHUNK_ROWS, Earlier, Origin, fill_of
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
    ids = open_array(place.extended("/id")) if "id" in mark["columns"] else None
    id_type = None if ids is None else arrow_type(ids.dtype)
    return Earlier(mark["rows"], mark["columns"], id_type, Origin.of(mark.get("origin")))


def first_labels(place: Place, n_rows: int) -> np.ndarray:
    return np.asarray(open_array(place.extended("/label"))[:n_rows])


def write(
    place: Place, table: RowTable, parts: list[Receipt], source: Source, origin: Origin
) -> None:
    (_extend if table.offset else _create)(place, table, parts, source, str(origin))


def _create(
    place: Place, table: RowTable, parts: list[Receipt], source: Source, origin: str
) -> None:
    """The parts are the chunks of all arrays but the ids'."""

    def put_the_rest(put: Put) -> None:
        for field in table.schema:
            dtype = numpy_dtype(field.type)
            array = GrowingArray.new(f"{DRAFT}/{field.name}", dtype, (CHUNK_ROWS,), fill_of(dtype))
            array.put_shape(put, source.n_rows)
        if (name := source.id_column) is not None:
            ids = GrowingArray.new(f"{DRAFT}/id", zarr_dtype(source, name), (CHUNK_ROWS,))
            ids.put_rows(put, 0, source.n_rows, read_for_zarr(source, name, ids.dtype))
            ids.put_shape(put, source.n_rows)

    rest = table.stage.write("rest", put_the_rest)
    columns = _columns(table, source)
    metadata = marks.group_metadata("labels", columns, rows=source.n_rows, origin=origin)
    publish_folder(table.stage, [*parts, rest], {marks.METADATA: metadata}, place)


def _extend(
    place: Place, table: RowTable, parts: list[Receipt], source: Source, origin: str
) -> None:
    """Grow the arrays where they lie. At each moment, each holds only rows that are right."""
    columns = _columns(table, source)
    arrays = {column: GrowingArray.existing(place, column) for column in columns}
    put = put_in_place(place, table.stage)
    start, stop = table.offset, table.offset + source.n_rows

    def values(column: str) -> Iterator[np.ndarray]:
        if column == "id":
            return read_for_zarr(source, str(source.id_column), arrays[column].dtype)
        return (part[column].to_numpy() for part in table.tables(parts))

    def count(n_rows: int) -> None:
        metadata = marks.group_metadata("labels", columns, place, rows=n_rows, origin=origin)
        put(marks.METADATA, [metadata])

    if any(array.shape[0] > start for array in arrays.values()):
        count(start)
        for array in arrays.values():
            array.put_shape(put, start)
    for column, array in arrays.items():
        array.drop_chunks_from(start, place)
        array.put_rows(put, start, stop, values(column))
    for column in sorted(columns, key="label".__eq__):
        arrays[column].put_shape(put, stop)
    count(stop)


def _columns(table: RowTable, source: Source) -> list[str]:
    return table.schema.names if source.id_column is None else ["id", *table.schema.names]
