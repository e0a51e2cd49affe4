"""What every source of rows offers."""

from __future__ import annotations

import hashlib
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from snstream.errors import DataError
from snstream.io.sources.whole_rows import VECTORS, Cutter, as_lists, free_name

if TYPE_CHECKING:
    import pyarrow as pa

    from snstream.io.sources.dask.blocks import Blocks
    from snstream.io.storage.places import Place

Rows = Any
"""A block of raw rows: a 2-D NumPy array of any real dtype, or a SciPy CSR array."""

PIECE_BYTES = 4 << 20
"""The size of the pieces that a source yields. Larger ones save calls, and cost each thread more
memory."""
SIDE_ROWS = 8192
"""The rows in a piece of a side column."""
MAX_COLUMNS = 65_536
"""Of a dense matrix. It is far above the width of embeddings, and stops a transposed file."""


class Seal(NamedTuple):
    """What tells, without reading them, that a source's first `n_rows` are still the same."""

    stamp: str = ""
    n_rows: int = 0

    @classmethod
    def of(cls, facts: object, n_rows: int) -> Seal:
        return cls(hashlib.sha256(repr(facts).encode()).hexdigest()[:20], int(n_rows))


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
    facts: Mapping[str, Any] = {}
    """For `snstream info`, as JSON would hold them. "column" names the vectors, "passed_over"
    lists files that are not read, and "advice" says why converting would pay."""

    sparse: bool = False
    resident: bool = False
    """The rows already lie in this process's memory, so keeping a copy gains nothing."""
    portable: bool = False
    """A pickled copy holds no rows. A worker that sees the path, or gets the blocks, reads it."""
    blocks: Blocks | None = None
    """Those of the Dask array or frame that the rows come from."""
    keeps_order: bool = True
    """Whether the caller gets the rows in this order too. A shuffled Dask frame need not."""
    remote: bool = False
    """Reading waits on a network, so that more readers than cores pay off."""
    is_text: bool = False
    """It was read from a text file, which states no types."""
    is_frame: bool = False
    """It is a table that the caller holds, and so scikit-learn's manners apply."""

    cuts: np.ndarray | None = None
    """Rising row offsets, from 0 to `n_rows`, between which rows are decoded together (chunks,
    row groups). None when any range costs only its own rows."""
    read_bytes: int = 2 * PIECE_BYTES
    """The memory that one running `read` may hold."""

    location: str | None = None
    """The absolute path or URL, without credentials."""
    file: Place | None = None
    """Where the source is one file."""
    stamp: str | None = None
    """That file's size and time, or its ETag, when it was opened."""
    options: Mapping[str, Any] = {}
    """What `open_source` was told of its `column`, `id_column` and `bits`."""
    searched: Sequence[str] = ()
    """The locations of the folders and globs in which the parts were found."""
    read_from: Sequence[str] = ()
    """Those that a Dask frame reads, as far as it tells."""

    dimension_names: tuple[str, ...] = ()
    """Where each dimension is a column with a name."""
    side_columns: tuple[str, ...] = ()
    """The names that `read_column` takes: ids, text and whatever else lies beside the vectors."""
    partition: Mapping[str, str | int | None] = {}
    """Those of them that a file has only in the names of its folders, as in `language=en/`."""
    own_names: Mapping[str, str | None] = {}
    """Those that a shard spells otherwise than its set does, or lacks."""

    id_column: str | None = None
    id_doubt: str | None = None
    """Why no id could be chosen. It becomes an error for work that writes ids."""
    id_names: Mapping[str, str] | None = None
    """The side columns that can be ids unasked, each with the name that counts. None for all."""
    index_column: str | None = None
    """The side column that the format itself marks as naming the rows."""
    counter_column: str | None = None
    """A side column among the dimensions that only counts the rows."""

    @abstractmethod
    def read(self, start: int, stop: int, *, reuse: bool = False) -> Iterator[Rows]:
        """Yield rows `start` to `stop` in order, in pieces of bounded size.

        With `reuse`, the caller is done with each piece when it asks for the next one, so the
        source may fill one buffer again and again. The caller never writes to a piece.
        """

    def expect(self, start: int, stop: int) -> None:  # noqa: B027
        """A hint that these rows will soon be read, so that a disk can fetch them meanwhile."""

    def block_keys(self, start: int, stop: int) -> list[Any]:
        """The `blocks` that a task must be lent, to read these rows."""
        return [] if self.blocks is None else self.blocks.keys_within(start, stop)

    def read_column(self, name: str, start: int, stop: int) -> Iterator[pa.Array]:
        """Yield rows `start` to `stop` of a side column in order, in pieces of bounded size."""
        import pyarrow as pa

        if name not in self.side_columns:
            raise DataError(f"{self.name} has no column {name!r}")
        own = self.own_names.get(name, name)
        if own is not None and own not in self.partition:
            return self.read_stored_column(own, start, stop)
        value = None if own is None else self.partition[own]
        return (pa.repeat(value, min(SIDE_ROWS, stop - at)) for at in range(start, stop, SIDE_ROWS))

    def read_stored_column(self, name: str, start: int, stop: int) -> Iterator[pa.Array]:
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

    def join_set(self, first: Source) -> None:  # noqa: B027
        """Tell a shard which is the first of its set."""

    def locate(self, row: int) -> str:
        """Name a row's place for a message. Rows count from 0."""
        return f"{self.name}, row {row}"

    def written_rows(self, start: int) -> int:
        """Where the rows from `start` on end, leaving out those that a writer has yet to fill."""
        return self.n_rows

    def seal(self, n_rows: int, columns: Sequence[str]) -> Seal:
        """For as many of the first `n_rows`, with these side columns, as a stamp can vouch for.

        Where rows can be appended in place, that does not change it.
        """
        if self.file is None or self.stamp is None:
            return Seal()
        # A copy can keep a file's size and time, but not the time at which its entry changed.
        there = self.file.local and os.path.exists(self.file.path)
        return Seal.of((self.stamp, there and os.stat(self.file.path).st_ctime_ns), n_rows)

    @property
    def feature_names(self) -> tuple[str, ...]:
        """The names that a model fitted to these rows keeps."""
        return self.dimension_names

    @property
    def parts(self) -> Sequence[Source]:
        """The single files or arrays that make up the source, in order."""
        return (self,)

    @property
    def offsets(self) -> np.ndarray:
        """The row at which each part begins, and then the number of all rows."""
        return np.array([0, self.n_rows])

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

    def __repr__(self) -> str:
        return f"<source {self.name}: {self.n_rows:,} x {self.n_columns:,} {self.dtype}>"


def overlaps(edges: np.ndarray, start: int, stop: int) -> Iterator[tuple[int, int, int]]:
    """Each group between rising `edges` that has rows from `start` to `stop`: its index, and the
    range of those rows, counted from its own first."""
    for index in range(int(edges.searchsorted(start, "right")) - 1, int(edges.searchsorted(stop))):
        first, end = edges[index : index + 2].tolist()
        if max(start, first) < min(stop, end):
            yield index, int(max(start - first, 0)), int(min(stop, end) - first)


def check_width(n_columns: int, where: str) -> None:
    if n_columns > MAX_COLUMNS:
        raise DataError(
            f"{where} has {n_columns:,} columns, above the limit of {MAX_COLUMNS:,} for dense "
            "rows. Each row must be one vector: transpose the matrix, or pass it as sparse"
        )


def check_matrix(name: str, shape: tuple[int, ...], dtype: np.dtype) -> None:
    if fault := matrix_fault(shape, dtype):
        raise DataError(f"{name} {fault}")


def matrix_fault(shape: tuple[int, ...], dtype: np.dtype) -> str:
    """Why an array is not a matrix of real numbers. It is empty if it is one."""
    if dtype.kind not in "fiub" and not is_bfloat16(dtype):
        kind = "complex numbers" if dtype.kind == "c" else f"values of type {dtype}"
        return f"holds {kind}, but vectors need real numbers"
    if len(shape) != 2:
        return f"is {len(shape)}-D with shape {shape}, but vectors need a 2-D array, one row each"
    return "" if shape[1] else "has no columns"


def is_bfloat16(dtype: np.dtype) -> bool:
    """NumPy lacks the type, so it saves and loads that of ml_dtypes as two bare bytes."""
    return dtype.kind == "V" and dtype.itemsize == 2 and dtype.names is None and not dtype.shape
