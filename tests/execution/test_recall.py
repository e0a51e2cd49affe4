"""Routed passes and labels: the recall that they promise, and the same bits anywhere."""

import json
import pickle

import dask.array as da
import numpy as np
import pytest
import zarr
from distributed import Client
from numpy.testing import assert_array_equal

from snstream import SphericalKMeans, SphericalNormalMixture, load, summarize
from snstream.cli import app
from snstream.fitting import restarts
from tests import reference

COUNT, RECALL = 1200, 0.95


def rows_of(n_rows, seed):
    """A smooth sheet of few dimensions in many, so that neighbouring clusters touch."""
    frame = np.random.default_rng(0).standard_normal((6, 64))
    rng = np.random.default_rng(seed)
    rows = rng.standard_normal((n_rows, 6)) @ frame + 0.3 * rng.standard_normal((n_rows, 64))
    return rows.astype(np.float32)


def exact_labels(model, rows):
    own = reference.Model(model.means_, model.weights_, model.concentrations_, True, True)
    parts = np.array_split(reference.unit(rows), 20)
    return np.concatenate([reference.scores(own, part).argmax(axis=1) for part in parts])


def new_model(**options):
    given = {"recall": RECALL, "max_iter": 2, "tol": 0, "random_state": 0}
    return SphericalNormalMixture(COUNT, **given | options)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("recall") / "rows.zarr"
    zarr.create_array(path, data=rows_of(20_000, 1), chunks=(2500, 64))
    return path


@pytest.fixture(scope="module")
def model(store):
    return new_model(n_jobs=1).fit(store)


def test_unseen_rows_get_the_recall_asked_for(model):
    assert RECALL <= model.recall_ < 1
    rows = rows_of(10_000, 2)
    labels = model.predict(rows)
    assert RECALL <= np.mean(labels == exact_labels(model, rows)) < 1
    assert_array_equal(summarize(model, rows)["size"], np.bincount(labels, minlength=COUNT))
    lazy = model.predict(da.from_array(rows, (2500, -1))).compute()
    assert RECALL <= np.mean(lazy == exact_labels(model, rows)) < 1


def test_rows_unlike_the_fitted_ones_get_it_too(model):
    rows = rows_of(10_000, 3) + 4 * np.random.default_rng(0).standard_normal((10_000, 64))
    assert np.mean(model.predict(rows) == exact_labels(model, rows)) >= RECALL


def test_few_rows_and_the_default_are_exact(model):
    rows = rows_of(10_000, 2)
    assert_array_equal(model.predict(rows[:500]), exact_labels(model, rows[:500]))
    exact = pickle.loads(pickle.dumps(model)).set_params(recall=1.0)
    assert np.mean(exact.predict(rows) == exact_labels(model, rows)) > 0.9998  # but for ties
    assert SphericalKMeans(5, recall=0.9, random_state=0).fit(rows).recall_ == 1


@pytest.mark.slow
def test_threads_and_workers_change_no_bit(model, store):
    labels = model.predict(store)
    assert_array_equal(new_model(n_jobs=3).fit(store).means_, model.means_)
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, processes=False, **local):
        other = new_model().fit(store)
        assert_array_equal(other.predict(store), labels)
    assert_array_equal(other.means_, model.means_)
    assert other.recall_ == model.recall_


def test_a_resumed_run_changes_no_bit(model, store, tmp_path, monkeypatch):
    def advance(variant, state, *more, real=restarts.advance):
        if state.n_iter == 1:
            raise KeyboardInterrupt
        return real(variant, state, *more)

    resumable = new_model(checkpoint=tmp_path / "checkpoint.npz")
    with monkeypatch.context() as patch:
        patch.setattr(restarts, "advance", advance)
        with pytest.raises(KeyboardInterrupt):
            resumable.fit(store)
    assert_array_equal(resumable.fit(store).means_, model.means_)
    assert resumable.fit(store).recall_ == model.recall_
    with pytest.raises(ValueError, match="other options"):
        resumable.set_params(recall=1.0).fit(store)


def test_a_saved_model_keeps_it_and_the_commands_report_it(model, store, tmp_path, capsys):
    def run(*words):
        app(list(map(str, words)), standalone_mode=False)
        return capsys.readouterr().out

    model.save(path := tmp_path / "model.npz")
    assert (load(path).recall, load(path).recall_) == (RECALL, model.recall_)
    assert json.loads(run("info", path, "--json"))["recall"] == model.recall_
    assert "recall  0.9" in run("predict", path, store, "-o", tmp_path / "routed.npy")
    assert_array_equal(np.load(tmp_path / "routed.npy"), model.predict(store))
    assert "recall  " not in run("predict", path, store, "-o", tmp_path / "a.npy", "--recall", 1)
    assert RECALL <= load(path).update(rows_of(10_000, 4)).recall_ < 1


@pytest.mark.parametrize("recall", [0, 0.4, 1.01, 99, "0.9", None, np.nan])
def test_a_recall_out_of_range_is_refused(recall):
    with pytest.raises(ValueError, match="recall"):
        SphericalKMeans(2, recall=recall).fit(rows_of(10, 0))
