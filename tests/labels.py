"""Reading a label output back, with each format's own library."""

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv
import pyarrow.parquet as pq
import zarr

from snstream.io.outputs.labels.formats import earlier_at
from snstream.io.sources.zarr.nodes import open_array
from snstream.io.storage.retry import retrying


def count_rows(place):
    return (earlier := earlier_at(place)) and earlier.n_rows


def read_labels(place):
    place.fs.invalidate_cache()
    return retrying(lambda: _read(place), place)


def read_output(path):
    """All columns of a local one."""
    if str(path).endswith(".zarr"):
        return {name: array[:] for name, array in zarr.open_group(path).arrays()}
    table = arrow_csv.read_csv(path) if str(path).endswith(".csv") else pq.read_table(path)
    return {name: table[name].to_numpy() for name in table.column_names}


def _read(place):
    if place.path.lower().endswith(".zarr"):
        return open_array(place.extended("/label"))[: count_rows(place)]
    if "." not in place.path.rpartition("/")[2]:
        return pq.read_table(place.path, filesystem=place.fs)["label"].to_numpy()
    with place.fs.open(place.path, "rb") as file:
        if place.path.lower().endswith(".npy"):
            return np.load(file)
        if place.path.lower().endswith(".parquet"):
            return pq.read_table(file, columns=["label"])["label"].to_numpy()
        parse = arrow_csv.ParseOptions(newlines_in_values=True)
        types = arrow_csv.ConvertOptions(column_types={"label": pa.int32()})
        return arrow_csv.read_csv(file, None, parse, types)["label"].to_numpy()
