"""Topics of more rows than the sample holds. The sample is made small, so that the tests are."""

import numpy as np
import pytest
import zarr
from distributed import Client
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.metrics import adjusted_rand_score as ari

from snstream import TopicMixture, load
from snstream.fitting import restarts
from snstream.topics import procedure, start
from tests import reference

N_DOMAINS, N_CLASSES, N_ROWS = 5, 150, 12_000


@pytest.fixture(scope="module", autouse=True)
def small_sample():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(start, "_SAMPLE_ROWS", 2048)
        patch.setattr(start, "_FEWEST", 256)
        yield


def corpus(n_rows=N_ROWS):
    rng = np.random.default_rng(0)

    def spokes(count):
        return reference.unit(rng.standard_normal((count, 64)))

    centres = spokes(N_DOMAINS)[np.arange(N_CLASSES) % N_DOMAINS] + 0.7 * spokes(N_CLASSES)
    classes = rng.integers(N_CLASSES, size=n_rows)
    return (centres[classes] + 0.6 * spokes(n_rows)).astype(np.float32), classes


ROWS, CLASSES = corpus()


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("corpus") / "rows.zarr"
    zarr.create_array(path, data=ROWS, chunks=(1500, 64))
    return path


@pytest.fixture(scope="module")
def model(store):
    return TopicMixture(random_state=0, n_jobs=1).fit(store)


def assert_same(one, other):
    assert (one.levels_, one.min_topic_size_) == (other.levels_, other.min_topic_size_)
    assert_array_equal(one.means_, other.means_)
    assert_array_equal(one.cut(300).topic_of_, other.cut(300).topic_of_)
    assert_array_equal(one._fitted.links.strength, other._fitted.links.strength)


def test_the_default_cut_has_the_classes_and_a_broader_level_their_domains(model):
    assert "topics" not in [entry["stage"] for entry in model.history_]
    assert ari(CLASSES, model.predict(ROWS)) > 0.95  # it differs a little between processors
    assert N_DOMAINS in model.levels_
    assert ari(CLASSES % N_DOMAINS, model.cut(N_DOMAINS).predict(ROWS)) > 0.99
    assert model.levels_[-1] < 1.2 * N_CLASSES  # round classes support nothing finer


@pytest.mark.parametrize("count", [N_DOMAINS, 2000])
@pytest.mark.slow_but_first
def test_a_given_number_is_kept(count):
    model = TopicMixture(count, random_state=0).fit(ROWS)
    assert len(set(model.topic_of_)) == model.n_topics_ == count
    assert count in model.levels_
    assert ari(CLASSES, model.cut(N_CLASSES).predict(ROWS)) > 0.9


def test_the_least_size_bounds_the_finest_level():
    model = TopicMixture(min_topic_size=300, random_state=0).fit(ROWS)
    assert np.bincount(model.cut(model.levels_[-1]).predict(ROWS)).min() > 270


def test_copies_and_versions_do_not_outvote_the_other_rows():
    rng = np.random.default_rng(1)
    versions = ROWS[:6000].repeat(4, axis=0) + rng.normal(0, 0.005, (24_000, 64))
    rows = np.vstack([versions, ROWS[:2].repeat(2000, axis=0)])
    model = TopicMixture(random_state=0).fit(rows)
    assert ari(CLASSES[:6000], model.predict(ROWS[:6000])) > 0.85


def test_sparse_rows():
    rows = sparse.csr_array(np.where(np.abs(ROWS) > 0.1, ROWS, 0))
    assert ari(CLASSES, TopicMixture(random_state=0).fit_predict(rows)) > 0.9


def test_routed_levels_are_the_labels_of_the_cuts(model, tmp_path):
    routed = model.cut(model.n_topics_).set_params(recall=0.8)
    routed.predict(ROWS, tmp_path / "levels.zarr", levels=True)
    for level in range(1, len(model.levels_) + 1):
        column = zarr.open_group(tmp_path / "levels.zarr")[f"level_{level}"][:]
        assert_array_equal(column, routed.cut(level=level).predict(ROWS))
    assert np.mean(routed.predict(ROWS) == model.predict(ROWS)) > 0.8


def test_workers_and_a_file_give_the_same_model(model, store, tmp_path):
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, processes=False, **local):
        TopicMixture(random_state=0).fit(store).save(tmp_path / "model.npz")
    assert_same(load(tmp_path / "model.npz"), model)


def test_a_run_that_is_stopped_at_each_step_gives_the_same_model(model, store, tmp_path):
    resumed = TopicMixture(random_state=0, checkpoint=tmp_path / "progress.npz")
    for module, name in ((restarts, "_pass"), (procedure, "tree_from_links")):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(module, name, lambda *_: 1 / 0)
            with pytest.raises(ZeroDivisionError):
                resumed.fit(store)
    assert_same(resumed.fit(store), model)
    with pytest.raises(ValueError, match="other options"):
        resumed.set_params(min_topic_size=50).fit(store)
