"""Each row of the table goes through `open_source` and a model, as a user's program would."""

from functools import cache

import numpy as np
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

from snstream import SphericalKMeans, open_source
from tests.io.promises import archives, folders, formats, ids, text, vectors
from tests.io.promises.rows import Reads

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TABLE = {
    f"{part.__name__.rpartition('.')[2]}: {name}": row
    for part in (formats, vectors, ids, text, folders, archives)
    for name, row in part.ROWS.items()
}


@cache
def axes(width):
    """A model whose means are the axes, so that a row's angles to them give its direction."""
    model = SphericalKMeans(width, means_init=np.eye(width), on_invalid="skip", n_jobs=1)
    return model.fit(np.eye(width))


def read(X, options):
    """The directions and the ids."""
    source = open_source(X, **options or {})
    model = axes(source.shape[1])
    model.predict(source, "_labels.parquet")
    labels = pq.read_table("_labels.parquet")
    found = labels[0].to_pylist() if labels.num_columns > 3 else None
    return np.cos(model.transform(source)), found


def assert_reads(X, expected):
    directions, found = read(X, expected.options)
    rows = expected.rows.astype(float)
    assert_allclose(directions, rows / np.linalg.norm(rows, axis=1, keepdims=True), atol=2e-5)
    assert found == expected.ids


@pytest.mark.parametrize("name", TABLE)
def test_promise(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    row = TABLE[name]
    X = row.make()
    if isinstance(row, Reads):
        assert_reads(X, row)
        return
    with pytest.raises(ValueError, match=row.message) as refusal:
        read(X, row.options)
    assert not (tmp_path / "_labels.parquet").exists()
    if row.then is not None:
        (option,) = row.then.options
        assert f"--{option.replace('_', '-')} " in str(refusal.value)
        assert_reads(X, row.then)


def test_a_few_columns_of_measurements_need_no_options(shared_data):
    assert open_source(shared_data / "household.csv").shape == (40, 4)
