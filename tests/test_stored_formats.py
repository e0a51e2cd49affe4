"""Files of every format version open whole. The fixtures are never written again."""

import json
import pickle
import re
import shutil
import warnings
from pathlib import Path

import fsspec
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import InconsistentVersionWarning

from snstream import SphericalKMeans, SphericalNormalMixture, TopicMixture, find_duplicates, load
from snstream.io.outputs.archive import FORMAT_VERSION
from tests.labels import read_output
from tests.resilience import snstream

FIXTURES = Path(__file__).parent / "fixtures"
V1 = FIXTURES / "format_v1"
ROWS, EXPECTED = np.load(V1 / "rows.npy"), json.loads((V1 / "expected.json").read_text())


def test_the_present_version_has_fixtures():
    files = (FIXTURES / f"format_v{FORMAT_VERSION}").glob("*.npz")
    assert {int(np.load(file)["format_version"]) for file in files} == {FORMAT_VERSION}


def test_a_pickle_holds_the_model_file_and_no_other_object_of_the_package(tmp_path):
    content = (FIXTURES / "pickles_v2" / "estimators.pickle").read_bytes()
    assert set(re.findall(rb"snstream\.(\w+)", content)) == {b"estimators"}
    with warnings.catch_warnings(action="ignore", category=InconsistentVersionWarning):
        topics, k_means = pickle.loads(content)
    saved = load(FIXTURES / "format_v5/topics.npz")
    assert_array_equal(topics.predict_proba(saved.means_), saved.predict_proba(saved.means_))
    assert_array_equal(k_means.predict(ROWS), k_means.labels_)
    k_means.save(tmp_path / "model.npz")
    assert (tmp_path / "model.npz").read_bytes() in pickle.dumps(k_means)


@pytest.mark.parametrize(("version", "name"), [(1, "mixture"), (2, "model"), (3, "topics")])
def test_info_gives_the_version_of_the_file(version, name):
    printed = snstream("info", FIXTURES / f"format_v{version}" / f"{name}.npz", "--json").stdout
    assert json.loads(printed)["format_version"] == version


@pytest.mark.parametrize(
    ("name", "kind"), [("mixture", SphericalNormalMixture), ("stream", SphericalKMeans)]
)
def test_a_version_1_model_gives_what_it_gave(name, kind):
    model, expected = load(V1 / f"{name}.npz"), EXPECTED[name]
    assert (type(model), model.n_samples_seen_) == (kind, 60)
    assert_array_equal(model.means_, expected["means"])
    assert_array_equal(model.predict(ROWS), expected["labels"])
    assert_array_equal(np.flatnonzero(model.flag_outliers(ROWS, 0.1)), expected["flagged"])
    assert model.score(ROWS) == pytest.approx(expected["score"], rel=1e-5)
    assert model.partial_fit(ROWS).n_samples_seen_ == 120


def test_a_version_1_model_keeps_its_options_and_knows_its_rows():
    model = load(V1 / "mixture.npz")
    assert (model.concentration, model.half_life) == ("separate", 500)
    assert model.means_init.shape == (3, 4)
    with fsspec.open("memory://rows.npy", "wb") as file:
        np.save(file, np.vstack([ROWS, ROWS[:7]]))
    try:
        assert model.update("memory://rows.npy").last_update_["rows"] == 7
    finally:
        fsspec.filesystem("memory").rm("/rows.npy")


def test_a_version_1_checkpoint_is_resumed(tmp_path, capsys):
    """It stopped in the second of two restarts, after two of four passes."""
    model = SphericalNormalMixture(
        3,
        concentration="separate",
        init="random",
        max_iter=4,
        tol=0,
        n_init=2,
        stop_on="memberships",
        random_state=0,
        checkpoint=shutil.copy(V1 / "checkpoint.npz", tmp_path),
        verbose=True,
    )
    assert_allclose(model.fit(ROWS).means_, EXPECTED["resumed"], atol=1e-5)
    assert re.findall(r"^pass \d", capsys.readouterr().err, re.M) == ["pass 3", "pass 4"]


@pytest.fixture
def pickled():
    """The product loads no pickle, but users pickle estimators. These are our own."""
    folder = FIXTURES / "pickles_v1"
    expected = json.loads((folder / "expected.json").read_text())
    with warnings.catch_warnings(action="ignore", category=InconsistentVersionWarning):
        return pickle.loads((folder / "estimators.pickle").read_bytes()), expected


def test_a_pickled_estimator_of_version_1_works(pickled, estimator_class, tmp_path):
    model, expected = (each[estimator_class.__name__] for each in pickled)
    assert type(model) is estimator_class
    assert set(expected["attributes"]) <= vars(model).keys()
    assert_array_equal(model.predict(ROWS), expected["labels"])
    assert model.score(ROWS) == pytest.approx(expected["score"], rel=1e-5)
    model.update(ROWS[:5]).partial_fit(ROWS[5:9]).save(tmp_path / "model.npz")
    assert load(tmp_path / "model.npz").n_samples_seen_ == expected["rows"] + 9
    assert clone(model).fit(ROWS).means_.shape == (3, 4)


def test_the_other_pickles_of_version_1_work(pickled):
    made, expected = pickled
    assert made["unfitted"].fit(ROWS).n_samples_seen_ == 60
    assert_allclose(made["SphericalNormal"].logpdf(ROWS[:3]), expected["SphericalNormal"], 1e-5)
    assert made["selection"].recommended == expected["selection"]


def test_version_2_keeps_the_recall_the_weight_of_a_row_and_the_sample_of_rows(tmp_path):
    folder = FIXTURES / "format_v2"
    model, expected = load(folder / "model.npz"), json.loads((folder / "expected.json").read_text())
    assert (model.recall, model.recall_) == (0.9, 1.0)
    assert_array_equal(model.predict(ROWS), expected["labels"])
    np.save(tmp_path / "again.npy", ROWS[::-1])
    with pytest.raises(ValueError, match=r"rows\.npy"):
        model.update(tmp_path / "again.npy")
    assert_allclose(model.update(ROWS[:9] + 1).means_, expected["updated"], atol=1e-6)
    options = {"init": "random", "max_iter": 3, "tol": 0, "recall": 0.9, "random_state": 0}
    resumed = SphericalKMeans(
        3, checkpoint=shutil.copy(folder / "checkpoint.npz", tmp_path), **options
    )
    assert_allclose(resumed.fit(ROWS).means_, expected["resumed"], atol=1e-6)


def test_version_3_keeps_a_tree_of_topics_and_biases(tmp_path):
    folder = FIXTURES / "format_v3"
    expected = json.loads((folder / "expected.json").read_text())
    checkpoint = shutil.copy(folder / "checkpoint.npz", tmp_path)
    resumed = TopicMixture(3, random_state=0, checkpoint=checkpoint).fit(ROWS)
    with warnings.catch_warnings(action="ignore", category=InconsistentVersionWarning):
        unpickled = pickle.loads((folder / "topics.pickle").read_bytes())
    for model in (load(folder / "topics.npz"), resumed, unpickled):
        assert model.levels_ == expected["levels"]
        assert_allclose(model.cut(5).predict_proba(ROWS), expected["memberships"], atol=1e-4)
    assert_array_equal(load(folder / "balanced.npz").predict(ROWS), expected["balanced"])


def test_a_tree_of_version_3_updates_and_stays_exact():
    model = load(FIXTURES / "format_v3" / "topics.npz")
    before = model.predict(ROWS)
    assert (model.recall, model.min_topic_size_) == (1.0, None)
    assert np.mean(model.update(ROWS + 0.01, grow=True).predict(ROWS) == before) > 0.95


def test_version_4_keeps_links_and_the_ids_of_a_grown_tree(tmp_path):
    folder = FIXTURES / "format_v4"
    expected = json.loads((folder / "expected.json").read_text())
    with warnings.catch_warnings(action="ignore", category=InconsistentVersionWarning):
        unpickled = pickle.loads((folder / "topics.pickle").read_bytes())
    for model in (load(folder / "topics.npz"), unpickled):
        assert (model.levels_, model.min_topic_size_, model.recall) == (expected["levels"], 5, None)
        assert_allclose(model.cut(6).predict_proba(ROWS), expected["memberships"], atol=1e-4)
        assert model._fitted.links.strength.sum() == pytest.approx(expected["links"])
        assert model._fitted.tree.places.shape == (len(model.means_), 2)
    checkpoint = shutil.copy(folder / "checkpoint.npz", tmp_path)
    resumed = TopicMixture(3, min_topic_size=5, random_state=0, checkpoint=checkpoint).fit(ROWS)
    assert_array_equal(resumed.predict(ROWS), expected["resumed"])


@pytest.mark.parametrize("name", ["labels.parquet", "labels.csv", "labels.zarr", "labels"])
def test_labels_with_the_former_names_of_levels_are_extended(name, tmp_path):
    folder = shutil.copytree(FIXTURES / "levels_v4", tmp_path / "stored")
    before, levels = read_output(folder / name), load(folder / "topics.npz").levels_
    np.save(folder / "more.npy", ROWS[:20] + 0.01)
    flags = "--labels", folder / name, "--levels", "--map"
    snstream("update", folder / "topics.npz", folder / "more.npy", *flags)
    after = read_output(folder / name)
    renamed = {f"topic_{count}": f"level_{level}" for level, count in enumerate(levels, 1)}
    assert set(after) == {renamed.get(column, column) for column in before}
    for column, values in before.items():
        assert_array_equal(after[renamed.get(column, column)][:60], values)
    expected = load(folder / "topics.npz").cut(level=2).predict(ROWS[:20] + 0.01)
    assert_array_equal(after["level_2"][60:], expected)


def test_version_5_keeps_the_ids_of_levels_the_events_and_a_plain_models_memory(tmp_path):
    folder = FIXTURES / "format_v5"
    expected = json.loads((folder / "expected.json").read_text())
    with warnings.catch_warnings(action="ignore", category=InconsistentVersionWarning):
        unpickled = pickle.loads((folder / "topics.pickle").read_bytes())
    for model in (load(folder / "topics.npz"), unpickled):
        assert model.levels_ == expected["levels"]
        assert [model.cut(n).topic_of_.tolist() for n in model.levels_] == expected["topics"]
        assert model._fitted.events.tolist() == expected["events"]
    plain = load(folder / "plain.npz")
    assert plain.update(plain.means_[:0], grow=True).last_update_["added"] == [2]
    checkpoint = shutil.copy(folder / "checkpoint.npz", tmp_path)
    resumed = TopicMixture(random_state=0, checkpoint=checkpoint).fit(ROWS)
    assert_array_equal(resumed.predict(ROWS), expected["resumed"])


def test_version_6_keeps_its_ledger_its_titles_and_the_origin_of_its_labels(tmp_path, request):
    """The model has taken the first 40 rows from one file, and the last 18 from another."""
    folder = shutil.copytree(FIXTURES / "format_v6", tmp_path / "stored")
    expected = json.loads((folder / "expected.json").read_text())
    assert_array_equal(load(folder / "topics.npz").predict(ROWS), expected["labels"])
    titles = load(folder / "topics.npz").clusters_["title"].to_pylist()
    assert (titles, titles[0]) == (expected["titles"], "Mine")
    judged = find_duplicates(ROWS, kept=folder / "clean", append=True)
    assert (len(judged), json.loads(judged.schema.metadata[b"snstream"])["threshold"]) == (0, 0.999)
    request.addfinalizer(lambda: fsspec.filesystem("memory").rm("/v6", recursive=True))
    for name, rows in ("a", ROWS[:40]), ("c", ROWS[:7] + 0.01):
        with fsspec.open(f"memory://v6/{name}.npy", "wb") as file:
            np.save(file, rows)
    snstream("update", folder / "topics.npz", "memory://v6", "--labels", folder / "labels.parquet")
    assert load(folder / "topics.npz").n_samples_seen_ == 65
    assert len(read_output(folder / "labels.parquet")["label"]) == 65
    resumed = TopicMixture(random_state=0, checkpoint=folder / "checkpoint.npz").fit(ROWS)
    assert_array_equal(resumed.predict(ROWS), expected["resumed"])


def test_version_7_keeps_its_effort(tmp_path):
    folder = shutil.copytree(FIXTURES / "format_v7", tmp_path / "stored")
    expected, model = json.loads((folder / "expected.json").read_text()), load(folder / "model.npz")
    assert (model.effort, load(FIXTURES / "format_v6" / "topics.npz").effort) == ("quick", "auto")
    assert_array_equal(model.predict(ROWS), expected["labels"])
    resumed = model.set_params(checkpoint=folder / "checkpoint.npz").fit(ROWS)
    assert_array_equal(resumed.predict(ROWS), expected["labels"])
    with pytest.raises(ValueError, match="other options"):
        model.set_params(effort="auto").fit(ROWS)
