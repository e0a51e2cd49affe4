"""What every source of rows offers, and the two ways to combine sources."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from snstream.errors import DataError
from snstream.io.sources.whole_rows import VECTORS, Cutter, as_lists, free_name

if TYPE_CHECKING:
    import pyarrow as pa

    from snstream.io.storage.places import Place

Rows = Any
"""A block of raw rows: a 2-D NumPy array of any real dtype, or a SciPy CSR array."""

PIECE_BYTES = 4 << 20
"""The size that a source aims at for the pieces that it yields. A safe guess: enough to spread
the cost of a call over many rows, and little for each thread to hold."""

SIDE_ROWS = 8192
"""The rows in a piece of a side column. A safe guess, at which long texts take some MB."""


class Source(ABC):
    """A matrix that is read in ranges of rows, by any number of threads at once.

    Rows come as they are stored. The kernels widen and normalise them and find the invalid
    ones, so a null row is delivered as NaN and never shifts the rows after it.
    """

    name: str
    """What messages call the source. It never holds credentials."""
    n_rows: int
    n_columns: int
    dtype: np.dtype

    sparse: bool = False
    resident: bool = False
    """The rows already lie in this process's memory, so keeping a copy gains nothing."""
    portable: bool = False
    """A pickled copy holds no rows and can be read on another machine that sees the path."""
    remote: bool = False
    """Reading waits on a network, so that more readers than cores pay off."""

    cuts: np.ndarray | None = None
    """Rising row offsets, from 0 to `n_rows`, between which rows are decoded together (chunks,
    row groups). None when any range costs only its own rows."""
    read_bytes: int = 2 * PIECE_BYTES
    """The memory that one running `read` may hold."""

    location: str | None = None
    """The absolute path or URL, without credentials, under which `update` remembers the source."""
    stamp: str | None = None
    """Changes whenever the content does (size and time, or ETag). None when nothing tells."""
    folders: Sequence[Place] = ()
    """Where there is no stamp: folders whose listings change whenever the content does."""
    searched: Sequence[str] = ()
    """The locations of the folders and globs in which the parts were found."""

    dimension_names: tuple[str, ...] = ()
    """Where each dimension is a column with a name."""
    is_frame: bool = False
    """It is a table that the caller holds, and so scikit-learn's manners apply."""
    id_column: str | None = None
    side_columns: tuple[str, ...] = ()
    """The names that `read_column` takes: ids, text and whatever else lies beside the vectors."""
    partition: Mapping[str, str | int | None] = {}
    """Those of them that a file has only in the names of its folders, as in `language=en/`."""

    @abstractmethod
    def read(self, start: int, stop: int, *, reuse: bool = False) -> Iterator[Rows]:
        """Yield rows `start` to `stop` in order, in pieces of bounded size.

        With `reuse`, the caller is done with each piece when it asks for the next one, so the
        source may fill one buffer again and again. The caller never writes to a piece.
        """

    def expect(self, start: int, stop: int) -> None:  # noqa: B027
        """A hint that these rows will soon be read, so that a disk can fetch them meanwhile."""

    def read_column(self, name: str, start: int, stop: int) -> Iterator[pa.Array]:
        """Yield rows `start` to `stop` of a side column in order, in pieces of bounded size."""
        if name not in self.side_columns:
            raise DataError(f"{self.name} has no column {name!r}")
        if name not in self.partition:
            return self._read_side(name, start, stop)
        import pyarrow as pa

        lengths = (min(SIDE_ROWS, stop - low) for low in range(start, stop, SIDE_ROWS))
        return (pa.repeat(self.partition[name], length) for length in lengths)

    def _read_side(self, name: str, start: int, stop: int) -> Iterator[pa.Array]:
        """What a source that has `side_columns` supplies."""
        raise NotImplementedError

    def read_table(self, start: int, stop: int, size: int) -> Iterator[pa.Table]:
        """Yield these rows of one part with all their columns as stored, about `size` at a time."""
        import pyarrow as pa

        sides = {n: Cutter(self.read_column(n, start, stop), self.name) for n in self.side_columns}
        for piece in self.read(start, stop):
            for rows in (piece[low : low + size] for low in range(0, len(piece), size)):
                beside = {n: pa.chunked_array(side.take(len(rows))) for n, side in sides.items()}
                yield pa.table({**beside, free_name(VECTORS, sides): as_lists(rows)})

    def inferred_schemas(self) -> Sequence[pa.Schema]:
        """For a file that states no types: those that stretches of its rows suggest."""
        return ()

    def locate(self, row: int) -> str:
        """Name a row's place for a message. Rows count from 0."""
        return f"{self.name}, row {row}"

    def written_rows(self, start: int) -> int:
        """Where the rows from `start` on end, leaving out those that a writer has yet to fill."""
        return self.n_rows

    def mixes_rows(self, stamp: str | None, n_rows: int) -> bool:
        """Whether a compaction or merge has put new rows among the `n_rows` it had at `stamp`."""
        return False

    @property
    def feature_names(self) -> tuple[str, ...]:
        """The names that a model fitted to these rows keeps."""
        return self.dimension_names

    @property
    def parts(self) -> Sequence[Source]:
        """The single files or arrays that make up the source, in order."""
        return (self,)

    @property
    def shape(self) -> tuple[int, int]:
        return self.n_rows, self.n_columns

    @property
    def row_bytes(self) -> float:
        """The mean size of a row in memory."""
        return self.n_columns * self.dtype.itemsize

    @property
    def piece_rows(self) -> int:
        return max(1, int(PIECE_BYTES // max(self.row_bytes, 1)))

    def describe(self) -> dict[str, Any]:
        """Facts on the format and layout, for `snstream info`. The values suit JSON.

        Where present, "column" names the vectors, "passed_over" lists files that are not read,
        and "advice" says why converting would pay.
        """
        return {}

    def __repr__(self) -> str:
        return f"<source {self.name}: {self.n_rows:,} x {self.n_columns:,} {self.dtype}>"


class Derived(Source):
    """A source that reads through another one, and starts out like it."""

    start = 0
    """The row of the other source that is its first."""

    def __init__(self, whole: Source) -> None:
        self.whole = whole
        self.name, self.n_rows, self.n_columns = whole.name, whole.n_rows, whole.n_columns
        self.dtype, self.sparse, self.read_bytes = whole.dtype, whole.sparse, whole.read_bytes
        self.resident, self.portable, self.remote = whole.resident, whole.portable, whole.remote
        self.id_column, self.side_columns = whole.id_column, whole.side_columns
        self.dimension_names = whole.dimension_names

    def read(self, start: int, stop: int, *, reuse: bool = False) -> Iterator[Rows]:
        return self.whole.read(self.start + start, self.start + stop, reuse=reuse)

    def expect(self, start: int, stop: int) -> None:
        self.whole.expect(self.start + start, self.start + stop)

    def read_column(self, name: str, start: int, stop: int) -> Iterator[pa.Array]:
        return self.whole.read_column(name, self.start + start, self.start + stop)

    def locate(self, row: int) -> str:
        return self.whole.locate(self.start + row)


class RowRange(Derived):
    """Rows `start` to `stop` of another source."""

    def __init__(self, whole: Source, start: int, stop: int) -> None:
        super().__init__(whole)
        self.start, self.n_rows = start, stop - start
        if whole.cuts is not None:
            self.cuts = np.unique(np.clip(whole.cuts, start, stop)) - start

    @property
    def row_bytes(self) -> float:
        return self.whole.row_bytes


class Chain(Source):
    """Several sources of one width, end to end. Each piece keeps the dtype of its part."""

    def __init__(self, parts: Sequence[Source], name: str, passed_over: Sequence[str] = ()) -> None:
        self.passed_over = list(passed_over)
        self._parts = tuple(leaf for part in parts for leaf in part.parts)
        filled = [part for part in self._parts if part.n_rows] or self._parts[:1]
        first = filled[0]
        for part in filled:
            check_alike(first, part)
        self.offsets = np.cumsum([0, *(part.n_rows for part in self._parts)])
        self.n_rows = int(self.offsets[-1])
        self.name, self.n_columns, self.sparse = name, first.n_columns, first.sparse
        self.dtype = np.result_type(*{part.dtype for part in filled})
        self.dimension_names = next((p.dimension_names for p in filled if p.dimension_names), ())
        self.resident = all(part.resident for part in filled)
        self.portable = all(part.portable for part in self._parts)
        self.remote = any(part.remote for part in filled)
        self.read_bytes = max(part.read_bytes for part in filled)
        self.side_columns = tuple(
            name for name in first.side_columns if all(name in p.side_columns for p in filled)
        )
        self.id_column = first.id_column if first.id_column in self.side_columns else None
        if any(part.cuts is not None for part in filled):
            inner = zip(self.offsets, map(_cuts_of, self._parts), strict=False)
            self.cuts = np.unique(np.concatenate([self.offsets, *(o + c for o, c in inner)]))

    def read(self, start: int, stop: int, *, reuse: bool = False) -> Iterator[Rows]:
        for part, low, high in self._overlaps(start, stop):
            yield from part.read(low, high, reuse=reuse)

    def expect(self, start: int, stop: int) -> None:
        for part, low, high in self._overlaps(start, stop):
            part.expect(low, high)

    def read_column(self, name: str, start: int, stop: int) -> Iterator[pa.Array]:
        for part, low, high in self._overlaps(start, stop):
            yield from part.read_column(name, low, high)

    def locate(self, row: int) -> str:
        part, low, _ = next(self._overlaps(row, row + 1))
        return part.locate(low)

    @property
    def parts(self) -> Sequence[Source]:
        return self._parts

    @property
    def row_bytes(self) -> float:
        return sum(part.row_bytes * part.n_rows for part in self._parts) / max(self.n_rows, 1)

    def describe(self) -> dict[str, Any]:
        first = next((part for part in self._parts if part.n_rows), self._parts[0])
        facts = {**first.describe(), "files": len(self._parts)}
        if passed_over := [*self.passed_over, *facts.get("passed_over", ())]:
            facts["passed_over"] = passed_over
        return facts

    def _overlaps(self, start: int, stop: int) -> Iterator[tuple[Source, int, int]]:
        return ((self._parts[i], low, high) for i, low, high in overlaps(self.offsets, start, stop))


def overlaps(edges: np.ndarray, start: int, stop: int) -> Iterator[tuple[int, int, int]]:
    """Each group between rising `edges` that has rows from `start` to `stop`: its index, and the
    range of those rows, counted from its own first."""
    for index in range(int(edges.searchsorted(start, "right")) - 1, int(edges.searchsorted(stop))):
        first, end = edges[index : index + 2].tolist()
        if max(start, first) < min(stop, end):
            yield index, int(max(start - first, 0)), int(min(stop, end) - first)


def row_buffers(source: Source) -> Iterator[np.ndarray]:
    """The bytes of all rows, for a checksum. Checkpoints depend on their order."""
    for rows in source.read(0, source.n_rows):
        for array in (rows.indptr, rows.indices, rows.data) if source.sparse else (rows,):
            yield np.ascontiguousarray(array).view(np.uint8)


def check_alike(first: Source, other: Source) -> None:
    if other.n_columns != first.n_columns:
        raise DataError(
            f"{other.name} has {other.n_columns} columns, but {first.name} has {first.n_columns}"
        )
    if other.sparse != first.sparse:
        raise DataError(f"{first.name} and {other.name} mix sparse and dense rows")


def _cuts_of(source: Source) -> np.ndarray:
    return np.arange(0, source.n_rows, source.piece_rows) if source.cuts is None else source.cuts
