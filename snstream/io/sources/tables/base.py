"""A source over Arrow record batches, whatever they are read from."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from fnmatch import fnmatchcase
from functools import cache, partial
from typing import Any

import numpy as np
import pyarrow as pa

from snstream.errors import DataError
from snstream.io.sources.base import SIDE_ROWS, Rows, Source
from snstream.io.sources.columns import TableLayout, choose_layout
from snstream.io.sources.stored import NoRowsError
from snstream.io.sources.tables import nested, numbers
from snstream.io.sources.tables.guessing import worth_a_search
from snstream.io.sources.tables.kinds import SAMPLE_ROWS, Columns, Kind, Profile
from snstream.io.sources.tables.names import is_vector_name

Batches = Iterator[tuple[int, pa.RecordBatch]]
"""Record batches, each with the number of its first row."""

_HEAD_CELLS = 32
"""How many cells tell what a column holds. A safe guess: enough to outvote a few bad ones."""


class TableSource(Source):
    """Subclasses set `name` and `n_rows`, supply `batches`, and call `find_vectors`."""

    layout: TableLayout

    @abstractmethod
    def batches(self, names: Sequence[str], start: int, stop: int, size: int) -> Batches:
        """Yield the named columns in batches that cover rows `start` to `stop`.

        They may reach beyond those rows. `size` is the number of rows that suits the caller.
        """

    def set_groups(self, sizes: Iterable[int]) -> None:
        """Note the numbers of rows in the groups that are decoded together."""
        self._starts = np.cumsum([0, *sizes])
        self.n_rows = int(self._starts[-1])
        self.cuts = np.unique(self._starts)

    @property
    def _group_bytes(self) -> int:
        return int(np.diff(self._starts).max(initial=0) * self.row_bytes)

    def find_vectors(self, schema: pa.Schema, column: str | None, id_column: str | None) -> None:
        if len(set(schema.names)) < len(schema):
            raise DataError(f"{self.name} has two columns of the same name")
        leaves = {leaf.name: leaf for field in schema for leaf in nested.leaves_of(field)}
        leaves = {n: leaf for n, leaf in leaves.items() if not (leaf.fields and n in schema.names)}
        columns = self._columns(schema, leaves, column)
        layout = choose_layout(columns, column, id_column)
        stored = set(schema.names)
        if layout.id_column is not None and layout.id_column not in stored:
            raise DataError(f"{self.name}: the id cannot be the nested field {layout.id_column!r}")
        if layout.lists:
            self._start_lists(leaves[layout.vector_columns[0]], columns)
            stored.discard(self._leaf.column)
        else:
            types = {schema.field(name).type for name in layout.vector_columns}
            self.n_columns = len(layout.vector_columns)
            self.dtype = np.result_type(*map(_dtype, types))
        stored.add(layout.id_column)
        side = tuple(name for name in layout.side_columns if name in stored)
        self.layout = layout
        self._stored_names = schema.names
        self.dimension_names = layout.dimension_names
        self.id_column, self.side_columns = layout.id_column, side

    def read(self, start: int, stop: int, *, reuse: bool = False) -> Iterator[Rows]:
        if self.layout.lists:
            for lists, locate in self._lists(start, stop, self.piece_rows):
                yield numbers.rows_of_lists(lists, self.n_columns, locate)
            return
        for _, batch in self.pieces(self.layout.vector_columns, start, stop, self.piece_rows):
            yield numbers.rows_of_columns(batch.columns, self.dtype)

    def _read_side(self, name: str, start: int, stop: int) -> Iterator[pa.Array]:
        return (nested.plain(batch[0]) for _, batch in self.pieces([name], start, stop, SIDE_ROWS))

    def read_table(self, start: int, stop: int, size: int) -> Iterator[pa.Table]:
        return (pa.table(batch) for _, batch in self.pieces(self._stored_names, start, stop, size))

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

    def _columns(
        self, schema: pa.Schema, leaves: dict[str, nested.Leaf], column: str | None
    ) -> Columns:
        @cache
        def sample(name: str) -> np.ndarray:
            found = self.pieces([name], 0, min(self.n_rows, SAMPLE_ROWS), SAMPLE_ROWS)
            return np.concatenate([[], *(numbers.as_numpy(batch[0]) for _, batch in found)])

        contents = {field.name: Profile(nested.kind_of(field.type)) for field in schema}
        # Looking into a column costs a read, which evident vectors make needless for the rest.
        likely = [name for name in leaves if _is_likely(name, contents.get(name), column)]
        for name in dict.fromkeys([*likely, *(leaves if column is None else ())]):
            if name in likely or worth_a_search(contents):
                leaf = leaves[name]
                head = self._first_filled(leaf, schema.field(leaf.column).type)
                contents[name] = leaf.judge(head)
        marked = (schema.pandas_metadata or {}).get("index_columns", [])
        index = tuple(name for name in marked if isinstance(name, str))
        return Columns(self.name, contents, sample, index, is_frame=self.is_frame)

    def _first_filled(self, leaf: nested.Leaf, type_: pa.DataType) -> pa.Array:
        """Some cells of a leaf's column, from wherever the leaf's values begin."""
        top = min(self.n_rows, _HEAD_CELLS)
        for span in (0, top, _HEAD_CELLS), (top, self.n_rows, 8 * _HEAD_CELLS):
            for _, batch in self.pieces([leaf.column], *span):
                if (row := leaf.first_filled(batch[0])) is not None:
                    return batch[0].slice(row, _HEAD_CELLS)
        return pa.nulls(0, type_)

    def _start_lists(self, leaf: nested.Leaf, columns: Columns) -> None:
        self._leaf, self._content = leaf, columns.contents[leaf.name]
        if nested.kind_of(leaf.type) is Kind.LIST:
            self.dtype = _dtype(leaf.type.value_type)
            self.n_columns = getattr(leaf.type, "list_size", 0) or self._content.width
        else:
            self.dtype = np.dtype(self._content.packing or float)
            self.n_columns = 0
        self.n_columns = self.n_columns or self._measure_width()

    def _lists(self, start: int, stop: int, size: int) -> Iterator[tuple[pa.Array, numbers.Locate]]:
        for first, batch in self.pieces([self._leaf.column], start, stop, size):
            locate = partial(self._locate_from, first)
            yield self._leaf.vectors(batch[0], self._content, locate), locate

    def _measure_width(self) -> int:
        for lists, _ in self._lists(0, self.n_rows, _HEAD_CELLS):
            if width := numbers.list_width(lists):
                return width
        raise NoRowsError(self.name)

    def _locate_from(self, first: int, index: int) -> str:
        return self.locate(first + int(index))


def numbered(batches: Iterable[pa.RecordBatch], first: int) -> Batches:
    for batch in batches:
        yield first, batch
        first += len(batch)


def _is_likely(name: str, known: Profile | None, column: str | None) -> bool:
    if column is None:
        return is_vector_name(name) or known == Profile(Kind.LIST)
    return fnmatchcase(name, column) or f"{name}.".startswith(f"{column}.")


def _dtype(type_: pa.DataType) -> np.dtype:
    return numbers.as_numpy(pa.array([], getattr(type_, "storage_type", type_))).dtype
