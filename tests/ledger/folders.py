"""A folder of Parquet files whose rows follow from their ids, with a model and its labels."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from snstream import load
from tests.labels import read_output
from tests.resilience import QUICK, snstream, topics, update

ROWS = topics(20_000)


def table_of(ids, **more):
    vectors = pa.FixedSizeListArray.from_arrays(ROWS[list(ids)].ravel(), ROWS.shape[1])
    return pa.table({"id": pa.array(list(ids), pa.int64()), "vector": vectors, **more})


class Folder:
    def __init__(self, home, labels="labels.parquet", **files):
        self.home, self.data = home, home / "data"
        self.model, self.labels, self.files = home / "model.npz", home / labels, {}
        self.data.mkdir()
        for name, ids in files.items():
            self.write(name, ids)

    def write(self, name, ids):
        self.files[name] = list(ids)
        pq.write_table(table_of(ids), self.data / f"{name}.parquet")

    def remove(self, name):
        (self.data / f"{name}.parquet").unlink()
        return self.files.pop(name)

    def rename(self, name, new_name):
        (self.data / f"{name}.parquet").rename(self.data / f"{new_name}.parquet")
        self.files[new_name] = self.files.pop(name)

    def fit(self, kind="fit"):
        flags = QUICK if kind == "fit" else ["--quiet"]
        snstream(kind, self.data, "-o", self.model, "--labels", self.labels, *flags)
        return self

    def update(self, *flags):
        return update(self.model, self.data, "--labels", self.labels, *flags)

    @property
    def ids(self):
        return [row for name in sorted(self.files) for row in self.files[name]]

    @property
    def outputs(self):
        paths = [self.model, self.labels, *self.labels.glob("**/*")]
        return {path: path.read_bytes() for path in paths if path.is_file()}

    def assert_holds(self, ids):
        """The model counts just these rows, and the labels are its own for them, in this order."""
        model, is_bare = load(self.model), self.labels.suffix == ".npy"
        labels = {"label": np.load(self.labels)} if is_bare else read_output(self.labels)
        assert model.n_samples_seen_ == round(np.load(self.model)["counts"].sum()) == len(ids)
        assert list(labels.get("id", ids)) == list(ids)
        assert np.mean(labels["label"] == model.predict(ROWS[list(ids)])) > 0.85
