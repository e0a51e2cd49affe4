"""Topics through updates: they are born, split and merged, and their ids stay."""

import copy
import json
import shutil
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from distributed import Client
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.metrics import adjusted_rand_score as ari

from snstream import TopicMixture, load, summarize
from snstream.model import events
from tests.cli.shell import attempt, succeed
from tests.labels import read_output
from tests.planted import planted, real_set
from tests.reference import unit

WIDTH = 48
_spokes = unit(np.random.default_rng(0).standard_normal((20, WIDTH)))
CENTRES = _spokes[np.arange(16) % 4] + 0.8 * _spokes[4:]
"""Sixteen subjects in four domains."""


def draw(subjects, seed):
    noise = np.random.default_rng([1, seed]).standard_normal((len(subjects), WIDTH))
    return (CENTRES[subjects] + 0.6 * unit(noise)).astype(np.float32)


OLD_SUBJECTS = np.arange(1500) % 10
OLD = draw(OLD_SUBJECTS, 0)


def week(number):
    """Ten steady subjects; subject 10 trickles in, and subject 11 comes in week 3 alone."""
    subjects = [*np.arange(200) % 10, *[10] * 8, *[11] * 100 * (number == 3)]
    return draw(subjects, number)


@pytest.fixture(scope="module")
def fitted():
    return TopicMixture(random_state=0).fit(OLD)


@pytest.fixture
def model(fitted):
    return copy.deepcopy(fitted)


@pytest.fixture(scope="module")
def fused():
    """Topics 0 and 1 lay apart at first, and then rows came from all along the way between."""
    rng = np.random.default_rng(0)

    def along(shares):
        centres = CENTRES[0] + np.outer(shares, CENTRES[4] - CENTRES[0]) / 3
        return centres + 0.3 * unit(rng.standard_normal(centres.shape))

    others = draw(np.arange(600) % 3 + 1, 1)
    first = TopicMixture(random_state=0).fit(np.vstack([along([-0.5, 1.5] * 60), others]))
    later = copy.deepcopy(first).update(along(rng.normal(0.5, 0.4, 1500)))
    return first, later, np.vstack([along(rng.normal(0.5, 0.6, 300)), others])


def events_in(model, **wanted):
    table = [dict(zip(events.COLUMNS, row, strict=True)) for row in model._fitted.events.tolist()]
    table = [row | {"event": events.EVENTS[row["event"]]} for row in table]
    wanted |= {"level": model.levels_.index(model.n_topics_) + 1}
    return [row for row in table if wanted.items() <= row.items()]


def by_level(model, rows):
    return [model.cut(level=level + 1).predict(rows) for level in range(len(model.levels_))]


def assert_levels_nest(model, rows):
    assert model.levels_ == sorted(set(model.levels_))
    labels = by_level(model, rows)
    for n_ids, own in zip(model.levels_, labels, strict=True):
        assert_array_equal(model.cut(n_ids).predict(rows), own)
    for broad, fine in pairwise(labels):
        assert len(set(zip(broad, fine, strict=True))) == len(set(fine))


def test_a_burst_and_a_trickle_get_ids_and_the_old_ones_stay(model):
    before, n_levels = model.predict(OLD), len(model.levels_)
    for number in range(1, 13):
        model.update(week(number))
    assert_array_equal(model.predict(OLD), before)
    assert (model.n_topics_, len(model.levels_)) == (12, n_levels)
    subjects = np.arange(1200) % 12
    rows = draw(subjects, 99)
    assert ari(subjects, model.predict(rows)) > 0.99
    assert_levels_nest(model, rows)
    (burst,) = events_in(model, label=model.predict(CENTRES[11:12])[0], event="new")
    assert (burst["update"], burst["rows"]) == (3, pytest.approx(100, abs=8))
    assert model.weights_.sum() == pytest.approx(1)
    assert model._fitted.estimate.counts.sum() == pytest.approx(model.n_samples_seen_)


def test_without_growth_every_cut_stays_and_growth_later_finds_what_was_taken(model):
    counts = range(1, model.levels_[-1] + 1)
    before, levels = [model.cut(n).predict(OLD) for n in counts], model.levels_
    for number in range(1, 5):
        changes = model.update(week(number), grow=False).last_update_
        assert (changes["added"], changes["merged"], model.levels_) == ([], [], levels)
    assert_array_equal([model.cut(n).predict(OLD) for n in counts], before)
    assert model.update(OLD[:0]).last_update_["added"] == []
    added = model.update(OLD[:0], grow=True).last_update_["added"]
    assert sorted(model.predict(CENTRES[10:12])) == added
    means = model.means_
    assert model.update(OLD[:0], grow=True).means_ is means


def test_a_given_number_grows_only_on_request(fitted):
    asked = TopicMixture(10, random_state=0).fit(OLD)
    burst = draw([11] * 100 + list(range(10)) * 10, 1)
    for model in (asked, fitted.cut(10)):
        assert copy.deepcopy(model).update(burst).n_topics_ == 10
        assert copy.deepcopy(model).update(burst, grow=True).last_update_["added"] == [10]
    assert fitted.cut(level=len(fitted.levels_)).update(burst).n_topics_ == 11


def test_a_cut_that_is_no_level_keeps_its_ids_while_it_is_in_use(fitted):
    count = next(n for n in range(9, 1, -1) if n not in fitted.levels_)
    cut = fitted.cut(count)
    before = cut.predict(OLD)
    assert_array_equal(cut.update(week(3), grow=True).predict(OLD), before)
    assert len(cut.levels_) == len(fitted.levels_)


def test_a_topic_that_has_merged_keeps_its_id_without_rows(fused, tmp_path):
    first, model, rows = fused
    assert (first.n_topics_, model.n_topics_, len(set(model.topic_of_))) == (5, 5, 4)
    (event,) = events_in(model, event="merged")
    gone = event["label"]
    assert model.last_update_["merged"] == [gone]
    assert set(model.predict(rows[:300])) == {event["other"]}
    assert gone not in model.predict_proba(rows, top=4).indices
    assert_allclose(model.predict_proba(rows, top=5).toarray(), model.predict_proba(rows))
    table = summarize(model, rows).to_pylist()
    assert (table[gone]["size"], table[gone]["nearest"]) == (0, [])
    assert all(other["cluster"] != gone for row in table for other in row["nearest"])
    model.save(tmp_path / "model.npz")
    assert load(tmp_path / "model.npz").update(draw([15] * 150, 2)).last_update_["added"] == [5]
    sizes = [len(set(model.cut(n).topic_of_)) for n in range(1, 12)]
    assert sizes == sorted(sizes)


def test_a_topic_splits_once_its_parts_have_rows_enough():
    few = np.repeat([0, 4, 1, 2, 3], [4, 3, 200, 200, 200])
    model = TopicMixture(random_state=0, min_topic_size=5).fit(draw(few, 0))
    assert len(set(model.predict(CENTRES[[0, 4]]))) == 1
    for number in range(1, 4):
        model.update(draw([0, 4] * 50, number))
    assert len(set(model.predict(CENTRES[:5]))) == 5


def test_old_places_stay_and_a_new_topic_gets_its_own(model, tmp_path):
    def places(rows):
        model.predict(rows, tmp_path / "map.parquet", map=True)
        columns = read_output(tmp_path / "map.parquet")
        return np.column_stack([columns["x"], columns["y"]])

    before = places(OLD)
    model.update(week(3))
    assert np.quantile(np.linalg.norm(places(OLD) - before, axis=1), 0.95) < 0.1
    new = places(draw([11] * 100, 7))
    assert np.median(np.linalg.norm(new[:, None] - before, axis=2).min(axis=1)) > 0.2


def test_an_unchanging_source_adds_no_topics_and_forgetting_bounds_the_components():
    model = TopicMixture(random_state=0, half_life=1000).fit(OLD)
    n_components = len(model.means_)
    for number in range(25):
        model.update(draw(np.arange(200) % 10, 100 + number))
    assert model.n_topics_ == 10
    assert len(model.means_) < 1.2 * n_components


def test_a_subject_whose_rows_stop_is_recorded_as_faded(model):
    model.update(draw(np.arange(450) % 9, 1))
    assert [row["label"] for row in events_in(model, event="faded")] == model.predict(CENTRES[9:10])


def test_versions_among_the_new_rows_count_once(model):
    originals = draw(np.arange(300) % 10, 1)
    versions = originals.repeat(10, axis=0) + np.random.default_rng(0).normal(
        0, 0.01, (3000, WIDTH)
    )
    n_components = len(model.means_)
    assert model.update(versions).n_topics_ == 10
    assert len(model.means_) - n_components < 40


def test_where_memory_bounds_the_components_a_new_subject_gets_some(model):
    n_components = len(model.means_)
    model.set_params(memory_limit="500kB").update(week(3))
    assert len(model.means_) == n_components
    assert model.predict(CENTRES[11:12]) in model.last_update_["added"]


@pytest.mark.parametrize("as_sparse", [False, True])
def test_threads_workers_and_files_give_the_same_model(as_sparse, tmp_path):
    def as_given(rows):
        return sparse.csr_array(np.where(np.abs(rows) > 0.05, rows, 0)) if as_sparse else rows

    def stored(number):
        file = tmp_path / f"{number}.{'npz' if as_sparse else 'npy'}"
        (sparse.save_npz if as_sparse else np.save)(file, as_given(week(number)))
        return file

    files = [stored(2), stored(3)]
    model = TopicMixture(random_state=0, n_jobs=1).fit(as_given(OLD))
    model.save(path := tmp_path / "model.npz")
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, processes=False, **local):
        for file in files:
            load(path).update(file).save(path)
    for file in files:
        model.update(file)
    assert model.n_topics_ > 10
    assert_array_equal(load(path).means_, model.means_)
    assert_array_equal(by_level(load(path), as_given(OLD)), by_level(model, as_given(OLD)))


@pytest.mark.parametrize("rows", [OLD[:1], OLD[:1].repeat(50, axis=0), np.zeros((3, WIDTH))])
def test_odd_batches(model, rows):
    before = model.predict(OLD)
    model.set_params(on_invalid="skip").update(rows)
    assert model.n_samples_seen_ + model.n_skipped_ == len(OLD) + len(rows)
    assert_array_equal(model.predict(OLD), before)


@pytest.mark.filterwarnings("ignore:.*largest concentration")
@pytest.mark.parametrize("n_rows", [1, 2, 9])
def test_a_tiny_model_grows_up(n_rows):
    model = TopicMixture(random_state=0).fit(OLD[:n_rows])
    for batch in np.array_split(OLD[n_rows:], 3):
        model.update(batch)
    assert ari(OLD_SUBJECTS, model.predict(OLD)) > 0.95


@pytest.mark.parametrize(("n_topics", "size"), [(3, 10), (5, 12), (8, 20), (30, 16), (60, 18)])
def test_topics_of_few_rows_are_found_and_outlast_an_update(n_topics, size):
    rows, truth = planted([size + 2] * n_topics, 64, 0.6)
    later = np.arange(len(rows)) % (size + 2) < 2
    model = TopicMixture(random_state=0).fit(rows[~later])
    before = model.predict(rows)
    assert ari(truth, before) > 0.9
    assert ari(before, model.update(rows[later]).predict(rows)) > 0.95


@pytest.mark.parametrize("labels", ["labels.parquet", "labels/", "labels.csv", "labels.zarr"])
@pytest.mark.slow_but_first
def test_labels_with_levels_and_a_map_are_extended_through_growth(labels, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("corpus").mkdir()
    np.save("corpus/0.npy", OLD)
    flags = f"--labels {labels} --levels --map"
    succeed(f"topics corpus -o model.npz {flags}")
    before = read_output(labels)
    np.save("corpus/1.npy", week(3))
    shutil.copy("model.npz", "before.npz")
    assert "\n  topic 10: " in succeed(f"update model.npz corpus {flags}").stdout
    unbroken = Path("model.npz").read_bytes()
    shutil.copy("before.npz", "model.npz")  # as if it was killed between the labels and the model
    for _ in range(2):
        succeed(f"update model.npz corpus {flags} --grow")
        assert Path("model.npz").read_bytes() == unbroken
    after, model = read_output(labels), load("model.npz")
    for name, values in before.items():
        assert_array_equal(after[name][: len(OLD)], values)
    for level, expected in enumerate(by_level(model, week(3)), 1):
        assert_array_equal(after[f"level_{level}"][len(OLD) :], expected)


def test_a_level_and_the_names_of_its_topics_outlast_growth(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model.save("model.npz")
    np.save("new.npy", week(3))
    level = len(model.levels_)
    Path("names.csv").write_text(f"topic,level,name\n0,level_{level},Billing")
    Path("numbered.csv").write_text(f"topic,level,name\n0,{model.levels_[-1]},Billing")
    report = "report model.npz new.npy --json --level 1 --names"
    assert "Billing" in succeed(f"{report} numbered.csv").stdout
    succeed("update model.npz new.npy")
    others = json.loads(succeed(f"{report} names.csv").stdout)["other_levels"]
    named = [(own["level"], own["topic"]) for own in others if own["title"] == "Billing"]
    assert named == [(f"level_{level}", 0)]
    assert "only level_1, level_2" in attempt(f"{report} numbered.csv").stderr
    predict = "predict model.npz new.npy -o labels.npy"
    assert f"levels 1 to {level}, not 9" in attempt(f"{predict} --level 9").stderr
    assert "not both" in attempt(f"{predict} --level 1 --topics 3").stderr
    succeed(f"{predict} --level 1")
    assert_array_equal(np.load("labels.npy"), load("model.npz").cut(level=1).predict(week(3)))


def test_outliers_are_judged_by_the_model_that_has_not_taken_them(model, tmp_path):
    model.save(tmp_path / "model.npz")
    np.save(tmp_path / "new.npy", rows := week(3))
    out = tmp_path / "labels.parquet"
    succeed(f"update {tmp_path}/model.npz {tmp_path}/new.npy --labels {out} --outliers 0.02")
    flagged = read_output(out)["outlier"]
    assert_array_equal(flagged, model.flag_outliers(rows, 0.02))
    assert flagged[-100:].all()


STEPS = st.tuples(st.sampled_from([0, 1, 7, 150, 600]), st.sampled_from([None, True, False]))


@settings(max_examples=12)
@given(
    seed=st.integers(0, 1000),
    width=st.sampled_from([2, 3, 12]),
    n_topics=st.sampled_from([None, 1, 6]),
    half_life=st.sampled_from([None, 100]),
    cut=st.none() | st.integers(1, 30),
    steps=st.lists(STEPS, min_size=2, max_size=5),
)
def test_whatever_comes_the_levels_nest_and_no_id_returns(
    tmp_path_factory, seed, width, n_topics, half_life, cut, steps
):
    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp("any") / "model.npz"

    def blobs(n_rows):
        centres = rng.standard_normal((4, width))
        return centres[rng.integers(4, size=n_rows)] + rng.normal(0, 0.4, (n_rows, width))

    def ids_in(model):
        return [set(model.cut(n).topic_of_) for n in [*model.levels_, model.n_topics_]]

    model = TopicMixture(n_topics, half_life=half_life, random_state=0).fit(first := blobs(400))
    model = model.cut(min(cut, len(model.means_))) if cut else model
    for n_rows, grow in steps:
        before, n_ids = ids_in(model), [*model.levels_, model.n_topics_]
        weights = rng.uniform(0.1, 5, n_rows) if n_rows and seed % 2 else None
        model.update(blobs(n_rows), grow, sample_weight=weights).save(path)
        assert_array_equal(load(path).predict(first), model.predict(first))
        model = load(path)
        assert_levels_nest(model, first)
        for old, new, count in zip(before, ids_in(model), n_ids, strict=True):
            assert new == old if grow is False else all(topic >= count for topic in new - old)
    assert model.n_samples_seen_ == 400 + sum(n_rows for n_rows, _ in steps)


@pytest.mark.slow
def test_real_classes_that_trickle_in_are_found(shared_data):
    rows, classes = real_set(shared_data, "clinc150")
    rng = np.random.default_rng(0)
    weeks = rng.integers(1, 7, len(rows))
    weeks[(classes >= 50) & (rng.random(len(rows)) < 0.5)] = 0
    model = TopicMixture(random_state=0).fit(rows[weeks == 0])
    for number in range(1, 7):
        before = model.predict(rows[weeks == 0])
        model.update(rows[weeks == number])
        assert np.mean(model.predict(rows[weeks == 0]) == before) > 0.94
    best = np.zeros(150)
    for labels in by_level(model, rows):
        shared = sparse.coo_array((np.ones(len(rows)), (classes, labels))).toarray()
        best = np.maximum(best, (2 * shared / (150 + shared.sum(axis=0))).max(axis=1))
    assert np.mean(best[:50] >= 0.7) > 0.75
