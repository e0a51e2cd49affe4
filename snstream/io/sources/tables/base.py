"""A source over Arrow record batches, whatever they are read from."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa

from snstream.errors import DataError
from snstream.io.sources.base import Rows, Source
from snstream.io.sources.columns import SAMPLE_ROWS, Columns, Kind, TableLayout, choose_layout
from snstream.io.sources.stored import NoRowsError
from snstream.io.sources.tables import numbers

Batches = Iterator[tuple[int, pa.RecordBatch]]
"""Record batches, each with the number of its first row."""

_SIDE_ROWS = 8192
_LIST_TYPES = (pa.ListType, pa.LargeListType, pa.FixedSizeListType, pa.ListViewType)


class TableSource(Source):
    """Subclasses set `name` and `n_rows`, supply `batches`, and call `find_vectors`."""

    layout: TableLayout

    @abstractmethod
    def batches(self, names: Sequence[str], start: int, stop: int, size: int) -> Batches:
        """Yield the named columns in batches that cover rows `start` to `stop`.

        They may reach beyond those rows. `size` is the number of rows that suits the caller.
        """

    def find_vectors(self, schema: pa.Schema, column: str | None, id_column: str | None) -> None:
        if len(set(schema.names)) < len(schema):
            raise DataError(f"{self.name} has two columns of the same name")
        self.layout = choose_layout(self._columns(schema, column), column, id_column)
        self.id_column, self.side_columns = self.layout.id_column, self.layout.side_columns
        types = [_storage(schema.field(name).type) for name in self.layout.vector_columns]
        if not self.layout.lists:
            self.n_columns, self.dtype = len(types), np.result_type(*set(map(_dtype, types)))
            return
        self.dtype = _dtype(getattr(types[0], "value_type", pa.float64()))
        self.n_columns = getattr(types[0], "list_size", 0) or self._measure_width()

    def read(self, start: int, stop: int, *, reuse: bool = False) -> Iterator[Rows]:
        for first, batch in self.pieces(self.layout.vector_columns, start, stop, self.piece_rows):
            if self.layout.lists:
                locate = self._locate_from(first)
                yield numbers.rows_of_lists(_lists(batch[0], locate), self.n_columns, locate)
            else:
                yield numbers.rows_of_columns(batch.columns, self.dtype)

    def read_column(self, name: str, start: int, stop: int) -> Iterator[pa.Array]:
        if name not in self.side_columns:
            yield from super().read_column(name, start, stop)
        for _, batch in self.pieces([name], start, stop, _SIDE_ROWS):
            yield _plain(batch[0])

    def describe(self) -> dict[str, Any]:
        return self.layout.describe()

    def pieces(self, names: Sequence[str], start: int, stop: int, size: int) -> Batches:
        """Exactly rows `start` to `stop`, in batches of at most `size` rows."""
        if start >= stop:
            return
        for first, batch in self.batches(names, start, stop, size):
            end = min(stop, first + len(batch))
            for low in range(max(start, first), end, size):
                yield low, batch.slice(low - first, min(size, end - low))
            if end == stop:
                return
        raise DataError(f"{self.name} ends before row {stop}: it changed after it was opened")

    def _columns(self, schema: pa.Schema, column: str | None) -> Columns:
        @cache
        def head(name: str) -> pa.Array:
            found = self.pieces([name], 0, min(self.n_rows, SAMPLE_ROWS), SAMPLE_ROWS)
            arrays = [batch[0] for _, batch in found]
            return pa.concat_arrays(arrays) if arrays else pa.array([], schema.field(name).type)

        kinds = {field.name: _kind(field.type) for field in schema}
        # Looking into text costs a read, which a real list column makes needless.
        for name in kinds if Kind.LIST not in kinds.values() else {column} & kinds.keys():
            if _is_text(schema.field(name).type) and _holds_printed_lists(head(name)):
                kinds[name] = Kind.PRINTED_LIST
        marked = (schema.pandas_metadata or {}).get("index_columns", [])
        index = tuple(name for name in marked if isinstance(name, str))
        return Columns(self.name, kinds, lambda n: numbers.as_numpy(head(n)).astype(float), index)

    def _measure_width(self) -> int:
        for first, batch in self.pieces(self.layout.vector_columns, 0, self.n_rows, 32):
            if width := numbers.list_width(_lists(batch[0], self._locate_from(first))):
                return width
        raise NoRowsError(self.name)

    def _locate_from(self, first: int) -> numbers.Locate:
        return lambda index: self.locate(first + int(index))


def numbered(batches: Iterable[pa.RecordBatch], first: int) -> Batches:
    for batch in batches:
        yield first, batch
        first += len(batch)


def groups_within(cuts: np.ndarray, start: int, stop: int) -> range:
    """The groups, between rising `cuts`, that hold rows `start` to `stop`."""
    return range(int(cuts.searchsorted(start, "right")) - 1, int(cuts.searchsorted(stop)))


def _storage(type_: pa.DataType) -> pa.DataType:
    return type_.storage_type if isinstance(type_, pa.BaseExtensionType) else type_


def _kind(type_: pa.DataType) -> Kind:
    type_ = _storage(type_)
    if isinstance(type_, _LIST_TYPES):
        numeric = _kind(type_.value_type) in (Kind.REAL, Kind.WHOLE)
        return Kind.LIST if numeric else Kind.OTHER
    if pa.types.is_floating(type_) or pa.types.is_decimal(type_):
        return Kind.REAL
    return Kind.WHOLE if pa.types.is_integer(type_) or type_ == pa.bool_() else Kind.OTHER


def _dtype(type_: pa.DataType) -> np.dtype:
    return numbers.as_numpy(pa.array([], type_)).dtype


def _is_text(type_: pa.DataType) -> bool:
    return type_ in (pa.string(), pa.large_string(), pa.string_view())


def _holds_printed_lists(texts: pa.Array) -> bool:
    filled = [text for text in texts.slice(0, 20).to_pylist() if text]
    return sum(map(numbers.is_printed_list, filled)) * 2 > len(filled)


def _lists(array: pa.Array, locate: numbers.Locate) -> pa.Array:
    if _is_text(array.type):
        return numbers.parse_lists(array, locate)
    return array.storage if isinstance(array, pa.ExtensionArray) else array


def _plain(array: pa.Array) -> pa.Array:
    """One type for text, so that shards from different writers agree."""
    if isinstance(array, pa.DictionaryArray):
        return _plain(array.dictionary).take(array.indices)
    return array.cast(pa.string()) if _is_text(array.type) else array
