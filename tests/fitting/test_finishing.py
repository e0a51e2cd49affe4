"""A large fit takes its labels from its last pass, and is the same without them."""

import json
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from snstream import GeodesicKMeans, SphericalKMeans, SphericalNormalMixture, load
from snstream.execution.job import Piece
from snstream.fitting.checkpoint import Checkpoint
from snstream.io.outputs.labels.spool import LabelSpool
from snstream.search.budget import Budget
from tests import reference
from tests.cli.shell import succeed
from tests.fitting.test_checkpoints import interrupted
from tests.planted import planted
from tests.resilience import assert_same_model, labels_at, write_store

K = 36
ROWS = planted([1000] * K, 48, 1.6)[0]


@pytest.fixture(autouse=True)
def large(monkeypatch):
    """And with a brief search."""
    monkeypatch.setattr("snstream.fitting.options.LARGE_FROM", 1000)
    monkeypatch.setattr("snstream.search.budget._ALWAYS_AFFORDABLE", 2e8)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return write_store(tmp_path_factory.mktemp("finishing") / "rows.zarr", ROWS, 5000)


def mixture(**options):
    return SphericalNormalMixture(**{"n_components": K, "random_state": 0, **options})


def rows_read(action):
    """How often each row of `ROWS` is handed to a job, but for a check of a store's last chunk."""
    counts = np.zeros(len(ROWS), int)

    def counted(data, first, rows, weights):
        if data.source.name != "the sample" and data.source.n_rows == len(ROWS):
            counts[first : first + rows.shape[0]] += 1
        return Piece(data, first, rows, weights)

    with mock.patch("snstream.execution.job.Piece", counted):
        action()
    return set(counts.tolist())


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (SphericalNormalMixture, {}),
        (SphericalNormalMixture, {"assignment": "hard", "concentration": "separate"}),
        (SphericalNormalMixture, {"assignment": "stochastic", "concentration": 30.0}),
        (SphericalKMeans, {}),
        (SphericalKMeans, {"effort": "quick"}),
        (GeodesicKMeans, {"n_jobs": 1}),
    ],
    ids=str,
)
@pytest.mark.slow_but_first
def test_two_readings_give_the_model_and_the_labels_of_predict(kind, options, store, tmp_path):
    model, alone = (kind(K, random_state=0, **options) for _ in range(2))
    assert rows_read(lambda: model.fit_predict(store, out=tmp_path / "early")) == {2}
    assert_same_model(model, alone.fit(store))
    model.predict(store, out=tmp_path / "late")
    early, late = (
        [f.read_bytes() for f in sorted(tmp_path.glob(f"{n}/*"))] for n in ("early", "late")
    )
    assert early == late
    assert_array_equal(alone.fit_predict(store), model.predict(ROWS))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["early", "late"]


def test_the_pass_has_measured_the_model_that_is_returned():
    model = mixture()
    labels = model.fit_predict(ROWS)
    slow = SimpleNamespace(
        means=model.means_,
        weights=model.weights_,
        concentrations=model.concentrations_,
        geodesic=True,
        mixture=True,
    )
    shares, densities = reference.memberships(slow, reference.unit(ROWS))
    assert_array_equal(labels, shares.argmax(axis=1))
    assert_allclose(model.history_[-1]["log_likelihood"], densities.mean(), rtol=1e-6)
    assert_allclose(model._fitted.estimate.counts, shares.sum(axis=0), rtol=1e-4)


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        (ROWS, {"n_components": 4}),
        (ROWS.astype(np.float64), {}),
        (sparse.csr_array(ROWS[::6]), {}),
        (np.where(np.arange(len(ROWS))[:, None] % 999, ROWS, np.nan), {"on_invalid": "skip"}),
        (planted([40] * 400, 48, 0.5)[0], {"n_components": 400, "recall": 0.9}),
    ],
    ids=["few clusters", "float64", "sparse", "invalid rows", "routed"],
)
@pytest.mark.slow_but_first
def test_every_path_gives_the_labels_of_predict(rows, options, monkeypatch):
    monkeypatch.setattr("snstream.fitting.options._SHARE_WORTH_A_READING", 1.0)
    model, weights = mixture(**options), np.arange(rows.shape[0]) % 3 + 1
    with mock.patch("snstream.workflows.label.scorer_for", side_effect=AssertionError):
        labels = model.fit_predict(rows, sample_weight=weights)
    assert_array_equal(labels, model.predict(rows))
    assert (model.recall_ < 1) == ("recall" in options)
    assert_same_model(model, mixture(**options).fit(rows, sample_weight=weights))


@pytest.mark.parametrize("max_iter", [None, 1])
def test_a_sample_that_misleads_is_followed_by_steps(max_iter, store, tmp_path, monkeypatch):
    monkeypatch.setattr(Budget, "of", lambda *_: Budget(1500, 1500, 10))
    model = mixture(max_iter=max_iter)
    assert min(rows_read(lambda: model.fit_predict(store, out=tmp_path / "labels.zarr"))) > 2
    assert_array_equal(labels_at(tmp_path / "labels.zarr"), model.predict(ROWS))
    assert model.score(ROWS) > model.history_[-model.n_iter_]["log_likelihood"] + 0.1
    assert_same_model(model, mixture(max_iter=max_iter).fit(store))
    assert [path.name for path in tmp_path.iterdir()] == ["labels.zarr"]


@pytest.mark.parametrize(("flags", "read"), [("", 0), ("--top 99", 0), ("--outliers 0.1", 36_000)])
@pytest.mark.slow_but_first
def test_the_command_writes_what_predict_would(flags, read, store, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    said = succeed(f"fit {store} -k {K} -o model.npz --labels early.parquet --json {flags}").stdout
    assert json.loads(said)["history"][-1]["rows_read"] == read
    succeed(f"predict model.npz {store} -o late.parquet {flags}")
    assert pq.read_table("early.parquet").equals(pq.read_table("late.parquet"))
    assert_same_model(load("model.npz"), mixture().fit(store))


@pytest.mark.parametrize(
    ("owner", "name", "when", "readings"),
    [
        (LabelSpool, "write_chunk", lambda index, _: index == 1, 1),
        (Checkpoint, "save", lambda progress: progress.best is not None, 0),
        (LabelSpool, "finish", lambda *_: True, 0),
    ],
    ids=["in the pass", "after it", "as the labels are published"],
)
@pytest.mark.slow_but_first
def test_a_stopped_fit_goes_on_with_its_labels(owner, name, when, readings, store, tmp_path):
    model, out = mixture(checkpoint=tmp_path / "at.npz"), tmp_path / "labels.zarr"
    with interrupted(owner, name, when):
        model.fit_predict(store, out=out)
    assert not out.exists()
    assert rows_read(lambda: model.fit_predict(store, out=out)) == {readings}
    assert_same_model(model, mixture().fit(store))
    assert_array_equal(labels_at(out), model.predict(ROWS))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["at.npz", "labels.zarr"]
