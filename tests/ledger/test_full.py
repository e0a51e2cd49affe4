"""A fit of all rows from the old model: exact, with the old ids, anywhere, and resumable."""

import copy
import signal

import numpy as np
import pytest
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from snstream import SphericalKMeans, SphericalNormalMixture, TopicMixture, load, merge
from tests import reference
from tests.ledger.folders import Folder
from tests.planted import planted, shuffled
from tests.resilience import assert_same_model, signalled, write_store

ROWS, CLASSES = shuffled(*planted([300] * 8, 24, 0.5))
MODELS = {
    "mixture": SphericalNormalMixture(8, random_state=0),
    "k-means": SphericalKMeans(8, random_state=0),
    "balanced": SphericalKMeans(8, balanced=True, random_state=0),
    "topics": TopicMixture(random_state=0),
    "8 topics": TopicMixture(8, random_state=0),
}


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.slow_but_first
def test_the_model_holds_just_the_rows_and_keeps_its_ids(kind, form):
    model = copy.deepcopy(MODELS[kind]).fit(form(ROWS[:1600]))
    rows = form(ROWS[200:])
    before = model.predict(rows)
    assert model.update(rows, full=True).n_samples_seen_ == rows.shape[0]
    assert model._fitted.estimate.counts.sum() == pytest.approx(rows.shape[0])
    assert np.mean(model.predict(rows) == before) > (0.9 if kind == "balanced" else 0.98)


def test_the_means_are_those_of_the_rows_that_are_left():
    model = SphericalKMeans(8, random_state=0).fit(ROWS)
    rows = ROWS[ROWS[:, 0] < np.quantile(ROWS[:, 0], 0.95)]
    labels = model.update(rows, full=True).predict(rows)
    sums = [reference.unit(rows)[labels == label].sum(axis=0) for label in range(8)]
    assert_allclose(model.means_, reference.unit(np.array(sums)), atol=1e-5)


@pytest.mark.parametrize("kind", ["mixture", "k-means", "topics"])
def test_an_erasure_leaves_the_ids_and_no_trace_of_a_row_that_stood_alone(kind, tmp_path):
    stranger = -ROWS.mean(axis=0, keepdims=True)
    np.save(path := tmp_path / "rows.npy", np.vstack([ROWS, stranger]))
    model = copy.deepcopy(MODELS[kind])
    if kind != "topics":
        start = np.vstack([ROWS[np.unique(CLASSES, return_index=True)[1]], stranger])
        model = type(model)(9, means_init=start)
    before = model.fit(path).predict(ROWS)
    np.save(path, ROWS)
    with pytest.warns(UserWarning, match="has changed"):
        assert np.mean(model.update(path).predict(ROWS) == before) > 0.99
    assert (model.means_ @ reference.unit(stranger).T).max() < 0.9
    assert model.update(path, full=True).last_update_["rows"] == len(ROWS)


@pytest.mark.parametrize("grow", [False, True])
def test_an_erased_topic_leaves_no_component_and_the_others_keep_their_ids(grow):
    model, left = TopicMixture(8, random_state=0).fit(ROWS), CLASSES != 3
    before = model.predict(ROWS)
    model.update(ROWS[left], grow=grow, full=True)
    assert_array_equal(model.predict(ROWS[left]), before[left])
    assert (reference.unit(ROWS[~left]) @ model.means_.T).max() < 0.8


@pytest.mark.parametrize("kind", ["mixture", "8 topics"])
def test_a_new_subject_gets_a_new_id(kind):
    model = copy.deepcopy(MODELS[kind])
    model.set_params(**{"n_topics" if "topics" in kind else "n_components": 7})
    old = CLASSES != 3
    before = model.fit(ROWS[old]).predict(ROWS[old])
    labels = model.update(ROWS, grow=True, full=True).predict(ROWS)
    assert_array_equal(labels[old], before)
    assert set(labels[~old]) == {7}


@pytest.mark.parametrize("kind", ["mixture", "topics"])
def test_workers_give_what_threads_give(kind, tmp_path):
    model = copy.deepcopy(MODELS[kind]).fit(ROWS[:1600])
    store = write_store(tmp_path / "rows.zarr", ROWS[200:], 500)
    expected = copy.deepcopy(model).update(store, full=True)
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, processes=False, **local):
        model.update(store, full=True)
    assert_array_equal(model.means_, expected.means_)


@pytest.mark.parametrize("kind", ["fit", "topics"])
@pytest.mark.slow_but_first
def test_a_killed_command_goes_on_from_its_checkpoint(kind, tmp_path):
    folders = []
    for name in "unbroken", "killed":
        (tmp_path / name).mkdir()
        folders.append(Folder(tmp_path / name, a=range(600), b=range(600, 900)).fit(kind))
        folders[-1].write("b", range(610, 1000))
    unbroken, killed = folders
    words = "update", killed.model, killed.data, "--labels", killed.labels, "--full"
    assert signalled(signal.SIGKILL, "labels.parquet", 1, *words).returncode == -signal.SIGKILL
    assert (killed.home / ".model.npz.refit").exists()
    for folder in folders:
        folder.update("--full")
    assert_same_model(load(killed.model), load(unbroken.model))
    killed.assert_holds(killed.ids)
    assert [path.name for path in killed.home.glob(".*")] == [".model.npz.lock"]


def test_a_plain_model_says_when_it_has_fallen_behind():
    model = SphericalKMeans(8, random_state=0).fit(ROWS[CLASSES < 3])
    with pytest.warns(UserWarning, match="fallen behind.*--full"):
        model.update(ROWS[CLASSES >= 3])
    assert model.last_update_["behind"] > 0.2
    assert model.update(ROWS, full=True).score(ROWS) == pytest.approx(
        SphericalKMeans(8, random_state=0).fit(ROWS).score(ROWS), rel=0.005
    )
    assert model.update(ROWS + 0.01).last_update_["behind"] < 0.01


def test_a_merge_keeps_distinct_topics_apart_and_counts_no_row_twice(tmp_path):
    halves = ROWS[CLASSES < 5], ROWS[CLASSES >= 3] + 0.001
    models = [SphericalKMeans(5, random_state=0).fit(rows) for rows in halves]
    assert len(set(zip(merge(models).predict(ROWS), CLASSES, strict=True))) == 8
    assert len(merge(models).means_) == 8
    for name, rows in ("all", ROWS), ("some", ROWS[:900]):
        np.save(tmp_path / f"{name}.npy", rows)
    with pytest.raises(ValueError, match="would count twice"):
        merge([SphericalKMeans(3).fit(path) for path in tmp_path.iterdir()])
