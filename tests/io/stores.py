"""What the tests of array stores and outputs share."""

import itertools

import numpy as np
import pyarrow as pa
from zarr.storage import WrapperStore

from snstream.io.outputs.labels.columns import Labels, Origin, Wanted
from snstream.io.outputs.labels.spool import LabelSpool, Output
from snstream.io.sources.arrays.memory import ArraySource
from snstream.io.storage.staging import staging


def matrix(n_rows=100, n_columns=12, dtype="float32", seed=0):
    """Random rows without a zero in them."""
    values = np.random.default_rng(seed).integers(1, 100, (n_rows, n_columns))
    return values.astype(dtype)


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


def labels_for(start, stop, top=1, outlier_angle=None):
    """Labels that follow from the row number. Row 3 is invalid."""
    rows = np.arange(start, stop)
    label = (rows[:, None] + np.arange(top)).astype("int32")
    probability, angle = (1 / (1 + label)).astype("float32"), (rows / 16).astype("float32")
    label[rows == 3], probability[rows == 3], angle[rows == 3] = -1, np.nan, np.nan
    outlier = angle[:, None] > np.array([] if outlier_angle is None else [outlier_angle])
    return Labels(label, probability, angle, outlier, label[:, :0], probability[:, :0])


def write_labels(place, start, stop, top=1, ids=None, id_name="key", **options):
    """Label rows `start` to `stop`, in chunks of 10."""
    columns = {} if ids is None else {id_name: ids, "id_column": id_name}
    source = TableSource(matrix(stop - start), **columns)
    edges = np.append(np.arange(0, stop - start, 10), stop - start)
    with staging(place) as stage:
        angle = options.get("outlier_angle")
        output = Output(place, Wanted(top, angle is not None), **options)
        spool = LabelSpool.open(stage, output, source, edges)
        chunks = {
            index: spool.write_chunk(index, labels_for(start + low, start + high, top, angle))
            for index, (low, high) in enumerate(itertools.pairwise(spool.edges))
        }
        spool.finish(source, chunks, Origin())
