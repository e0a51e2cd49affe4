"""Labels as a Zarr group of 1-D arrays. The group's metadata says how many rows are finished."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from snstream.errors import DataError
from snstream.io.outputs.column_types import arrow_type, read_for_zarr, zarr_dtype
from snstream.io.outputs.labels.chunks import dtype_of, fill_of, label_columns
from snstream.io.outputs.labels.content import Content, Earlier
from snstream.io.outputs.zarr_writing import GrowingArray
from snstream.io.sources.zarr.nodes import open_array
from snstream.io.storage import folders
from snstream.io.storage.places import Place


def stored_columns(columns: list[str], id_column: str | None) -> list[str]:
    return columns if id_column is None else ["id", *columns]


def inspect(place: Place) -> Earlier:
    columns = _mark(place)["columns"]
    ids = open_array(place.extended("/id")) if "id" in columns else None
    return Earlier(columns, None if ids is None else arrow_type(ids.dtype))


def count_rows(place: Place) -> int:
    return _mark(place)["rows"]


def write(place: Place, content: Content) -> None:
    columns = stored_columns(content.columns, content.source.id_column)
    (_extend if content.keep_rows else _create)(place, content, columns)


def _create(place: Place, content: Content, columns: list[str]) -> None:
    draft, grid = content.chunks.group, (content.chunks.chunk_rows,)
    for column in ("id", "outlier"):  # A killed run may have left them.
        folders.remove(draft.extended(f"/{column}"))
    for column in columns:
        if column == "id":
            dtype, fill = zarr_dtype(content.source, str(content.source.id_column)), None
        else:
            dtype, fill = dtype_of(column), fill_of(column)
        array = GrowingArray.new(draft.extended(f"/{column}"), dtype, grid, fill)
        if column not in label_columns(content.chunks.top):
            array.write(0, content.n_rows, _values(content, column, dtype))
        array.commit(content.n_rows)
    folders.write_mark(draft, "labels", columns, rows=content.n_rows)
    folders.publish(draft, place)


def _extend(place: Place, content: Content, columns: list[str]) -> None:
    """Grow the arrays where they lie. At each moment, each holds only rows that are right."""
    arrays = {column: GrowingArray.existing(place.extended(f"/{column}")) for column in columns}
    if any(array.shape[0] > content.keep_rows for array in arrays.values()):
        folders.write_mark(place, "labels", columns, rows=content.keep_rows)
        for array in arrays.values():
            array.commit(content.keep_rows)
    for column, array in arrays.items():
        array.write(content.keep_rows, content.n_rows, _values(content, column, array.dtype))
    for column in sorted(columns, key="label".__eq__):
        arrays[column].commit(content.n_rows)
    folders.write_mark(place, "labels", columns, rows=content.n_rows)


def _values(content: Content, column: str, dtype: np.dtype) -> Iterator[np.ndarray]:
    if column == "id":
        return read_for_zarr(content.source, str(content.source.id_column), dtype)
    return content.read(column)


def _mark(place: Place) -> dict[str, Any]:
    mark = folders.read_mark(place)
    if mark.get("kind") != "labels":
        raise DataError(f"{place} is not a finished label output")
    folders.check_version(mark, place)
    return mark
