"""Everything that writes an output, at a size at which each of its steps can be stopped in turn."""

import warnings
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from snstream import SphericalKMeans, balanced_sample, find_duplicates, open_source, split
from snstream.io.outputs.convert import convert
from snstream.io.sources.wrappers import RowRange
from snstream.io.sources.zarr.nodes import open_array
from snstream.io.storage import files, marks
from snstream.workflows.label import label_to

N_ROWS, KEPT = 60, 20


def write_input(path, version):
    """Each version has other ids and texts in a file of the same size, and 0 has other rows too."""
    rng = np.random.default_rng(min(version, 1))
    rows = np.eye(8)[rng.integers(2, size=N_ROWS)] + rng.normal(0, 0.15, (N_ROWS, 8))
    ids = [f"{version}-{row:02}" for row in range(N_ROWS)]
    table = pa.table({"id": ids, "text": ids, "embedding": list(rows.astype(np.float32))})
    pq.write_table(table, path, row_group_size=30, compression="none")


@cache
def _model():
    return SphericalKMeans(2, means_init=np.eye(8)[:2], n_jobs=1).fit(np.eye(8)[:2])


def _label(data, place, keep_rows=0):
    source = open_source(data)
    source = RowRange(source, keep_rows, N_ROWS) if keep_rows else source
    model = _model()._model
    label_to(model, model.settings.executor(source), place, resume=True, keep_rows=keep_rows)


def _append(data, place):
    if open_source(place).n_rows == N_ROWS:  # as a user would look, since an append adds again
        convert(open_source(data), place, append=True)


def _save(data, place):
    means = open_source(data).read(0, 2)
    SphericalKMeans(2, means_init=(rows := next(means)), random_state=0).fit(rows).save(place)


def _search_in_files(data, place):
    checkpoint = place.parent.extended("/at.npz")
    model = SphericalKMeans(2, random_state=0, n_jobs=1, checkpoint=checkpoint)
    try:
        model.fit(open_source(data))
    except ValueError as error:
        if "with other data" not in str(error):
            raise
        files.remove(checkpoint)
        model.fit(open_source(data))
    model._fitted = model._fitted.noting(ledger=[])  # It holds the input's time.
    model.save(place)


def _split(data, place):
    split(_model(), data, place)


def _convert(data, place):
    convert(open_source(data), place)


def _dedup(data, place):
    find_duplicates(data, out=place, n_jobs=1)


def _keep(data, place):
    find_duplicates(data, kept=place, n_jobs=1)


def _sample(data, place):
    balanced_sample(_model(), data, 20, random_state=0, out=place)


class Writer(NamedTuple):
    name: str
    write: object
    write_earlier: object = None

    def earlier(self, data, place):
        with warnings.catch_warnings(action="ignore"):
            (self.write_earlier or self.write)(data, place)


_extend = partial(_label, keep_rows=KEPT)
SUFFIXES = "", ".zarr", ".parquet", ".csv", ".npy"
WRITERS = {
    **{f"labels{suffix}": Writer(f"out{suffix}", _label) for suffix in SUFFIXES},
    **{f"update{suffix}": Writer(f"out{suffix}", _extend, _label) for suffix in SUFFIXES},
    "convert": Writer("out.zarr", _convert),
    "append": Writer("out.zarr", _append, _convert),
    "dedup": Writer("out", _dedup),
    "dedup.parquet": Writer("out.parquet", _dedup),
    "kept": Writer("out", _keep),
    "sample": Writer("out", _sample),
    "sample.parquet": Writer("out.parquet", _sample),
    "split": Writer("out", _split),
    "model": Writer("out.npz", _save),
    "search": Writer("out.npz", _search_in_files, _save),
}

UNFINISHED = "unfinished"


def all_bytes(folder):
    """Of the output and whatever lies beside it."""
    names = files.sizes_in(folder).keys() - {"at.npz"}
    return {name: files.get(folder.extended(f"/{name}")) for name in names}


def as_read(place):
    """What a reader finds, who heeds `_SUCCESS` and the count of a group's rows."""
    assert place.exists()
    if not place.fs.isdir(place.path):
        return files.get(place)
    names = files.names_in(place)
    if "_SUCCESS" in names:
        parts = sorted(name for name in files.sizes_in(place) if name.endswith(".parquet"))
        return {name: files.get(place.extended(f"/{name}")) for name in parts}
    if "zarr.json" not in names:
        return UNFINISHED
    mark = marks.read_mark(place)
    arrays = {column: open_array(place.extended(f"/{column}")) for column in mark["columns"]}
    n_rows = mark["rows"] if "rows" in mark else arrays["embeddings"].shape[0]
    return {column: array[:n_rows].tolist() for column, array in arrays.items()}
