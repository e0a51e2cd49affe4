"""A source over Arrow record batches, whatever they are read from."""

import threading
import uuid
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from fnmatch import fnmatchcase
from itertools import chain

import numpy as np
import pyarrow as pa

from snstream.errors import DataError, listed
from snstream.io.sources.base import SIDE_ROWS, Rows, Source, check_width
from snstream.io.sources.choosing.names import is_vector_name
from snstream.io.sources.choosing.vectors import (
    NUMBERS,
    WIDE,
    Columns,
    Kind,
    Profile,
    choose_vectors,
    is_evident,
)
from snstream.io.sources.stored import NoRowsError
from snstream.io.sources.tables import nested, numbers
from snstream.io.sources.tables.nested import Leaf
from snstream.io.sources.tables.numbers import counting_from

Batches = Iterator[tuple[int, pa.RecordBatch]]
"""Record batches, each with the number of its first row."""

SAMPLE_ROWS = 200
"""How many leading rows tell what a column of numbers holds."""
_SAMPLE_CELLS = 32
"""The same for other columns, whose cells may be large. They suffice to outvote a few bad ones."""
_MOST_PAUSED = 8
_paused = threading.local()
"""Each thread's readers that stopped within a group, by the names of their columns."""


class TableSource(Source):
    """Subclasses set `name` and `n_rows`, supply `batches`, and call `find_vectors`."""

    has_names = True
    """False where the columns' names are only their positions."""

    @abstractmethod
    def batches(self, names: Sequence[str], start: int, size: int) -> Batches:
        """Yield the named columns from row `start`, or an earlier one, for as long as is asked.

        `size` is the number of rows that suits the caller.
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
        self.schema, self._token = schema, uuid.uuid4()
        leaves = nested.leaves_of(schema)
        columns = self._profiled(leaves, column)
        try:
            chosen, self.counter_column = choose_vectors(columns, column, id_column)
        except DataError:
            if not self.n_rows and pa.null() in schema.types:  # pandas has lost the vectors' type.
                raise NoRowsError(self.name) from None
            raise
        self.vector_leaves = [leaves[name] for name in chosen]
        self.has_lists = columns.profiles[chosen[0]].kind is Kind.VECTORS
        self._sides = nested.leaves_beside(schema, self.vector_leaves)
        self.side_columns = tuple(self._sides)
        self.index_column = columns.indexes[0] if len(columns.indexes) == 1 else None
        if self.has_lists:
            self._start_lists(self.vector_leaves[0], columns.profiles[chosen[0]])
            found = {"column": chosen[0], "layout": "one column of lists"}
        else:
            self.n_columns = len(chosen)
            self.dtype = np.result_type(*{numbers.dtype_of(x.type) for x in self.vector_leaves})
            self.dimension_names = tuple(chosen) if self.has_names else ()
            found = {"column": listed(chosen, 6), "layout": "a column for each dimension"}
        check_width(self.n_columns, self.name)
        self.facts = {**self.facts, **found}

    def read(self, start: int, stop: int, *, reuse: bool = False) -> Iterator[Rows]:
        names = list(dict.fromkeys(leaf.column for leaf in self.vector_leaves))
        for first, batch in self.pieces(names, start, stop, self.piece_rows):
            yield self.rows_of(batch, counting_from(first, self.locate))

    def rows_of(self, batch: pa.RecordBatch, locate: numbers.Locate) -> np.ndarray:
        leaves = self.vector_leaves
        if self.has_lists:
            lists = leaves[0].vectors(batch[leaves[0].column], self._profile, locate)
            return numbers.rows_of_lists(lists, self.n_columns, locate)
        stored = dict(zip(batch.schema.names, batch.columns, strict=True))
        return self.rows_of_columns([x.within(stored[x.column], locate) for x in leaves], locate)

    def rows_of_columns(self, columns: list[pa.Array], locate: numbers.Locate) -> np.ndarray:
        has_nulls = any(column.null_count for column in columns)
        dtype = np.promote_types(self.dtype, np.float16) if has_nulls else self.dtype
        return np.ascontiguousarray(np.array(list(map(numbers.as_numpy, columns)), dtype).T)

    def read_stored_column(self, name: str, start: int, stop: int) -> Iterator[pa.Array]:
        leaf = self._sides[name]
        for first, batch in self.pieces([leaf.column], start, stop, SIDE_ROWS, pause=True):
            yield leaf.within(batch[0], counting_from(first, self.locate))

    def read_table(self, start: int, stop: int, size: int) -> Iterator[pa.Table]:
        found = self.pieces(self.schema.names, start, stop, size, pause=True)
        return (pa.table(batch) for _, batch in found)

    def pieces(
        self, names: Sequence[str], start: int, stop: int, size: int, pause: bool = False
    ) -> Batches:
        """Exactly rows `start` to `stop`, in batches of at most `size` rows.

        A group is decoded from its beginning. With `pause`, the thread's next read of these
        columns can go on from this one, so that a large group is not decoded again for each.
        """
        if start >= stop:
            return
        readers, key = vars(_paused), repr(names)
        token, held, rest = readers.pop(key) if pause and key in readers else (None, [], iter(()))
        if token != self._token or not self._leads_to(held[0][0], start):
            held, rest = [], self.batches(names, start, size)
        for first, batch in chain(held, rest):
            end = min(stop, first + len(batch))
            for low in range(max(start, first), end, size):
                yield low, batch.slice(low - first, min(size, end - low))
            if end == stop:
                is_a_glance = start == 0 and stop <= SIDE_ROWS // 8
                if pause and not is_a_glance and self.cuts is not None and stop not in self.cuts:
                    readers[key] = self._token, [(first, batch)], rest
                    for oldest in list(readers)[:-_MOST_PAUSED]:
                        del readers[oldest]
                return
        raise DataError(f"{self.name} ends before row {stop}: it changed after it was opened")

    def _leads_to(self, first: int, row: int) -> bool:
        assert self.cuts is not None
        return self.cuts[self.cuts.searchsorted(row, "right") - 1] <= first <= row

    def _profiled(self, leaves: dict[str, Leaf], column: str | None) -> Columns:
        """Looking into a column costs a read, which evident vectors make needless for the rest."""
        profiles = {name: Profile(nested.kind_of(leaf.type)) for name, leaf in leaves.items()}
        unsure = [name for name in leaves if profiles[name].kind not in NUMBERS]
        likely = {name for name in unsure if _is_likely(leaves[name], column)}
        settled = column is not None or len(leaves) - len(unsure) >= WIDE
        for name in sorted(unsure, key=lambda name: name not in likely):
            if name in likely or self.is_text or not settled:
                profiles[name] = leaves[name].profile(self._first_cells(leaves[name]), self.is_text)
                settled = settled or is_evident(name, profiles[name])

        def sample(name: str) -> np.ndarray:
            leaf = leaves[name]
            found = self.pieces([leaf.column], 0, min(self.n_rows, SAMPLE_ROWS), SAMPLE_ROWS)
            values = (numbers.leniently(leaf.within(batch[0], str)) for _, batch in found)
            return np.concatenate([[], *values])

        marked = (self.schema.pandas_metadata or {}).get("index_columns", [])
        index = [name for name in marked if isinstance(name, str)]
        if not self.has_names and (profiles["0"].kind not in NUMBERS or len(profiles) == 2):
            is_vector = all(own.kind in NUMBERS for own in profiles.values())
            index = [] if is_vector or profiles["0"].kind is Kind.VECTORS else ["0"]
        return Columns(self.name, profiles, sample, index, self.has_names, self.is_frame)

    def _first_cells(self, leaf: Leaf) -> pa.Array:
        """Some cells of a leaf's column, from wherever the leaf's values begin."""
        top = min(self.n_rows, _SAMPLE_CELLS)
        for span in (0, top, _SAMPLE_CELLS), (top, self.n_rows, SIDE_ROWS // 8):
            for _, batch in self.pieces([leaf.column], *span):
                if (row := leaf.first_filled(batch[0])) is not None:
                    return batch[0][row : row + _SAMPLE_CELLS]
        return pa.nulls(0, self.schema.field(leaf.column).type)

    def _start_lists(self, leaf: Leaf, profile: Profile) -> None:
        self.n_columns = getattr(leaf.type, "list_size", 0) or profile.width
        if not self.n_columns:
            raise NoRowsError(self.name)
        self._profile = profile
        self.dtype = np.dtype(profile.packing or float)
        if nested.is_number_list(leaf.type):
            self.dtype = numbers.dtype_of(leaf.type.value_type)


def numbered(batches: Iterable[pa.RecordBatch], first: int) -> Batches:
    for batch in batches:
        yield first, batch
        first += len(batch)


def _is_likely(leaf: Leaf, column: str | None) -> bool:
    if column is None:
        return is_vector_name(leaf.name) or nested.is_number_list(leaf.type)
    return fnmatchcase(leaf.name, column) or f"{leaf.name}.".startswith(f"{column}.")
