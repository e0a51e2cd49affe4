"""What the tests of array stores and outputs share."""

import numpy as np
import pyarrow as pa
from zarr.storage import WrapperStore

from snstream.io.sources.memory import ArraySource


def matrix(n_rows=100, n_columns=12, dtype="float32", seed=0):
    """Random rows without a zero in them."""
    values = np.random.default_rng(seed).integers(1, 100, (n_rows, n_columns))
    return values.astype(dtype)


def rows_of(source, start=0, stop=None, reuse=False):
    pieces = source.read(start, source.n_rows if stop is None else stop, reuse=reuse)
    return np.concatenate([piece.copy() for piece in pieces])


def column_of(source, name):
    return [v for piece in source.read_column(name, 0, source.n_rows) for v in piece.to_pylist()]


class TableSource(ArraySource):
    """Rows with side columns, which come in pieces of an awkward length."""

    def __init__(self, array, id_column=None, **columns):
        super().__init__(array)
        self.columns = {name: pa.array(values) for name, values in columns.items()}
        self.id_column, self.side_columns = id_column, tuple(columns)

    def read_column(self, name, start, stop):
        for low in range(start, stop, 7):
            yield self.columns[name][low : min(low + 7, stop)]


class WatchedStore(WrapperStore):
    """Records the chunks that are read, and fails the first `failures` of those reads."""

    def __init__(self, store):
        super().__init__(store)
        self.reads, self.failures = [], 0

    async def get(self, key, prototype, byte_range=None):
        if "c/" in key:
            self.reads.append(key)
            if self.failures:
                self.failures -= 1
                raise ConnectionError("https://user:hunter2@example.invalid/x?token=hunter2 reset")
        return await super().get(key, prototype, byte_range)
