"""Arrow tables, and pandas and polars frames and series."""

import json
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa

from snstream.errors import DataError
from snstream.io.sources.base import Rows, Source
from snstream.io.sources.choosing.names import unique_names
from snstream.io.sources.tables.base import SAMPLE_ROWS, Batches, TableSource, numbered
from snstream.io.sources.tables.casting import warn_of_mixed
from snstream.io.sources.tables.nested import is_number_list


def open_frame(X: Any, library: str, column: str | None, id_column: str | None) -> Source | None:
    """None for a frame without cells or a series of numbers, to be refused as any such array."""
    if hasattr(type(X), "collect"):
        raise DataError("X is a lazy frame: pass X.collect(), or the path of its files")
    if library == "pandas":
        if not X.size or (X.ndim == 1 and X.dtype.kind != "O"):
            return None
        return PandasSource(X.to_frame() if X.ndim == 1 else X, column, id_column)
    table = X.to_arrow() if library == "polars" else X
    if isinstance(table, pa.Array | pa.ChunkedArray):
        if pa.types.is_primitive(table.type):
            return None
        table = {"vector": table}
    table = pa.table(table)
    return ArrowSource(table, column, id_column) if all(table.shape) else None


class FrameSource(TableSource):
    """A table that the caller holds. Where its columns are the dimensions, it tells their names."""

    name, is_frame, facts = "X", True, {"format": "data frame"}
    _labels: Sequence[Any]
    """The columns' names as the caller has them."""

    @property
    def feature_names(self) -> tuple[str, ...]:
        """As in scikit-learn, only text counts as a name."""
        return self.dimension_names if all(isinstance(n, str) for n in self._labels) else ()


class ArrowSource(FrameSource):
    def __init__(self, table: pa.Table, column: str | None, id_column: str | None) -> None:
        self.table, self._labels, self.n_rows = table, table.column_names, table.num_rows
        self.find_vectors(table.schema, column, id_column)
        leaf = self.vector_leaves[0]
        self.resident = not leaf.fields and is_number_list(table[leaf.column].type)

    def batches(self, names: Sequence[str], start: int, size: int) -> Batches:
        return numbered(self.table.select(names).slice(start).to_batches(), start)


class PandasSource(FrameSource):
    """Converted a piece at a time, so that the frame is never copied whole."""

    def __init__(self, frame: Any, column: str | None, id_column: str | None) -> None:
        self.frame, index = _with_text_labels(frame)
        self.n_rows, self._labels = frame.shape[0], frame.columns
        self.find_vectors(_schema(self.frame, index), column, id_column)

    def read(self, start: int, stop: int, *, reuse: bool = False) -> Iterator[Rows]:
        if self.has_lists or any(leaf.fields for leaf in self.vector_leaves):
            yield from super().read(start, stop)
            return
        # pandas keeps like columns in one block, which it hands over far faster than one by one.
        dimensions = self.frame.columns.get_indexer(self.dimension_names)
        for low in range(start, stop, self.piece_rows):
            piece = self.frame.iloc[low : min(low + self.piece_rows, stop)].iloc[:, dimensions]
            rows = piece.to_numpy()
            yield piece.to_numpy(float, na_value=np.nan) if rows.dtype == object else rows

    def batches(self, names: Sequence[str], start: int, size: int) -> Batches:
        return _batches(self.frame.iloc[start:], self.schema, names, start, size)

    def read_table(self, start: int, stop: int, size: int) -> Iterator[pa.Table]:
        schema = self._whole_schema
        batches = _batches(self.frame.iloc[start:stop], schema, schema.names, start, size)
        return (pa.table(batch).replace_schema_metadata(schema.metadata) for _, batch in batches)

    @cached_property
    def _whole_schema(self) -> pa.Schema:
        """A copy needs types that fit all of a column's objects, and not just its first ones."""
        vectors = {leaf.column for leaf in self.vector_leaves}
        fields = [f if f.name in vectors else _fitting(f, self.frame) for f in self.schema]
        return pa.schema(fields, _metadata(self.frame))


def as_table(frame: Any) -> pa.Table:
    """A whole pandas frame. A column of objects that no one type fits becomes text."""
    frame, index = _with_text_labels(frame)
    columns = {}
    for name, series in frame.items():
        try:
            columns[name] = pa.array(series, _map_type(series), from_pandas=True)
        except (pa.ArrowException, OverflowError, TypeError):
            columns[name] = _array(series, _type_of(series), 0)
    described = json.loads(_metadata(frame)[b"pandas"]) | {"index_columns": index}
    return pa.table(columns, metadata={"pandas": json.dumps(described)})


def _map_type(series: Any) -> pa.DataType | None:
    """pandas holds one of Arrow's maps as a list of tuples."""
    cells = (cell for cell in series if isinstance(cell, list)) if series.dtype == object else ()
    items = list(islice(chain.from_iterable(cells), SAMPLE_ROWS))
    if not items or not all(isinstance(item, tuple) and len(item) == 2 for item in items):
        return None
    return pa.map_(*(pa.array(side).type for side in zip(*items, strict=True)))


def _metadata(frame: Any) -> dict[bytes, bytes]:
    """What pandas needs to give a copy's columns their dtypes again.

    It cannot read what it says of a nested Arrow type.
    """
    typed = frame.iloc[:0, [dtype.type not in (np.object_, list, dict) for dtype in frame.dtypes]]
    return pa.Schema.from_pandas(typed, preserve_index=False).metadata


def _with_text_labels(frame: Any) -> tuple[Any, list[str]]:
    """The frame with distinct text for column names, and with its index, if it says more than
    the position, as columns whose names are returned."""
    index = frame.index
    if index.names == [None] and index.equals(type(frame)(index=range(len(frame))).index):
        return frame.set_axis(unique_names(map(str, frame.columns)), axis=1), []
    labels = [*frame.columns, *("index" if name is None else name for name in index.names)]
    names = unique_names(map(str, labels))
    marked = names[frame.shape[1] :]
    frame = frame.set_axis(names[: frame.shape[1]], axis=1).rename_axis(index=marked)
    return frame.reset_index(), marked


def _schema(frame: Any, index: list[str]) -> pa.Schema:
    fields = [
        (name, pa.from_numpy_dtype(dtype) if _is_numeric(dtype) else _type_of(frame[name]))
        for name, dtype in frame.dtypes.items()
    ]
    return pa.schema(fields, {"pandas": json.dumps({"index_columns": index})})


def _fitting(field: pa.Field, frame: Any) -> pa.Field:
    if (series := frame[field.name]).dtype != object:
        return field
    try:
        return field.with_type(pa.array(series, from_pandas=True).type)
    except (pa.ArrowException, OverflowError, TypeError):
        warn_of_mixed(field.name, "X")
        return field.with_type(pa.string())


def _is_numeric(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "fiub"


def _type_of(series: Any) -> pa.DataType:
    if series.dtype.kind == "c":
        raise DataError("Complex data not supported")
    if hasattr(series, "sparse"):
        raise DataError("X has sparse columns: pass X.sparse.to_coo() instead")
    filled = series.dropna()
    try:
        type_ = pa.array(filled.iloc[:SAMPLE_ROWS], from_pandas=True).type
        if type_ == pa.list_(pa.null()):
            filled = filled[filled.map(len) > 0] if filled.map(len).any() else filled
            type_ = pa.array(filled.iloc[:SAMPLE_ROWS], from_pandas=True).type
    except (pa.ArrowException, OverflowError, TypeError):
        return pa.list_(pa.float64()) if _is_vector(filled.iloc[0]) else pa.string()
    # Lists that begin with whole numbers may go on with fractions.
    return pa.list_(pa.float64()) if type_ == pa.list_(pa.int64()) else type_


def _is_vector(cell: Any) -> bool:
    try:
        values = _without_batch_axes(np.asarray(cell))
    except ValueError:
        return False
    return values.ndim == 1 and values.dtype.kind in "fiu"


def _without_batch_axes(values: np.ndarray) -> np.ndarray:
    """A model that is given one text answers with a matrix of one row."""
    return values.ravel() if values.ndim > 1 and values.size == values.shape[-1] else values


def _batches(frame: Any, schema: pa.Schema, names: Sequence[str], first: int, size: int) -> Batches:
    """The rows of a frame that begins at row `first`."""
    for low in range(0, len(frame), size):
        rows = frame.iloc[low : low + size]
        arrays = [_array(rows[name], schema.field(name).type, first + low) for name in names]
        yield first + low, pa.record_batch(arrays, names=list(names))


def _array(series: Any, type_: pa.DataType, first: int) -> pa.Array:
    try:
        array = pa.array(series, type_, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        cells = zip(series, series.isna(), strict=True)
        return pa.array(
            [
                None if missing else _cell(value, type_, f"X, row {row}, column {series.name!r}")
                for row, (value, missing) in enumerate(cells, first)
            ],
            type_,
        )
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def _cell(value: Any, type_: pa.DataType, place: str) -> Any:
    """Convert one of a column's mixed objects."""
    if type_ == pa.string():
        return str(value)
    try:
        if is_number_list(type_):
            return pa.scalar(_without_batch_axes(np.asarray(value, float)).tolist(), type_)
        return pa.scalar(value, type_)
    except (pa.ArrowException, ValueError, TypeError) as error:
        raise DataError(f"{place}: {value!r:.40} does not fit the column's type {type_}") from error
