import json
import pickle

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score as ari
from sklearn.metrics import normalized_mutual_info_score as nmi

from snstream import SphericalNormalMixture, TopicMixture, load, merge, summarize
from snstream.fitting import restarts
from tests import reference
from tests.cli.shell import attempt, facts_in, succeed
from tests.labels import read_output
from tests.planted import planted, real_set, shuffled
from tests.resilience import labels_at, write_store

ROWS, TRUTH = shuffled(*planted([200, 150, 120, 90, 60, 60, 40], 24, 0.6))
BLURRED = planted([150] * 6, 16, 1.6)[0]


@pytest.fixture(scope="module")
def model():
    return TopicMixture(random_state=0).fit(ROWS)


@pytest.fixture(scope="module")
def blurred():
    return TopicMixture(6, random_state=0).fit(BLURRED)


def test_it_finds_how_many_topics_there_are(model):
    assert (model.n_topics_, ari(TRUTH, model.predict(ROWS))) == (7, 1)
    assert model.levels_ == sorted(model.levels_)
    assert {7} < set(model.levels_)
    assert len(model.means_) == len(model.topic_of_) > 7


def test_topics_need_not_be_round():
    rng = np.random.default_rng(0)
    turn, truth = rng.uniform(0, np.pi, 1200), np.arange(1200) % 2
    rows = rng.normal(0, 0.02, (1200, 8))
    rows[:, :3] += np.c_[np.cos(turn), np.sin(turn), 0.4 * truth]
    assert ari(truth, SphericalNormalMixture(2, random_state=0).fit_predict(rows)) < 0.1
    assert ari(truth, TopicMixture(2, random_state=0).fit_predict(rows)) > 0.95


def test_memberships_and_angles_are_those_of_the_reference(blurred):
    concentration = blurred._fitted.tree.concentration
    expected = reference.topic_memberships(
        BLURRED, blurred.means_, blurred.topic_of_, concentration
    )
    assert_allclose(blurred.predict_proba(BLURRED), expected, atol=1e-4)
    assert_array_equal(blurred.predict(BLURRED), expected.argmax(axis=1))
    assert 0.5 < expected.max(axis=1).mean() < 0.95
    top = blurred.predict_proba(BLURRED, top=5)
    assert_array_equal(np.diff(top.indptr), 5)
    assert_allclose(top.sum(axis=1), np.sort(expected)[:, 1:].sum(axis=1), atol=1e-4)
    cosines = BLURRED @ blurred.means_.T
    assert_allclose(np.cos(blurred.outlier_scores(BLURRED)), cosines.max(axis=1), atol=1e-5)
    assert blurred.flag_outliers(BLURRED, 0.1).mean() == pytest.approx(0.1, abs=0.01)
    assert blurred.score(BLURRED) == pytest.approx(blurred.score_samples(BLURRED).mean())


def test_cuts_nest_row_for_row_and_agree_with_their_memberships(blurred):
    broader = np.zeros(len(BLURRED), int)
    for count in (1, 2, 4, 6, 15, len(blurred.means_)):
        cut = blurred.cut(count)
        labels, memberships = cut.predict(BLURRED), cut.predict_proba(BLURRED)
        assert (cut.n_topics, cut.n_topics_, len(set(cut.topic_of_))) == (count,) * 3
        assert cut.levels_ == blurred.levels_
        assert len(set(zip(labels, broader, strict=True))) == len(set(labels))
        assert_array_equal(memberships.astype(np.float32).argmax(axis=1), labels)
        assert_allclose(memberships.sum(axis=1), 1)
        broader = labels
    assert blurred.n_topics_ == 6
    with pytest.raises(ValueError, match="components, too few for 5,000 topics"):
        blurred.cut(5000)


def test_files_pickles_clones_threads_and_lazy_arrays_agree(blurred, tmp_path):
    cut = blurred.cut(3)
    cut.save(tmp_path / "model.npz")
    refitted = clone(blurred).set_params(n_jobs=1).fit(BLURRED).cut(3)
    for other in (load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(cut)), refitted):
        assert (type(other), other.n_topics, other.levels_) == (TopicMixture, 3, cut.levels_)
        assert_array_equal(other.cut(9).predict_proba(BLURRED), cut.cut(9).predict_proba(BLURRED))
    assert_array_equal(cut.predict(da.from_array(BLURRED, 200)).compute(), cut.predict(BLURRED))
    assert_array_equal(summarize(cut, BLURRED)["size"], np.bincount(cut.predict(BLURRED)))
    with pytest.raises(ValueError, match="topics cannot be merged"):
        merge([cut, cut])


def test_a_broken_tree_is_refused(model, tmp_path):
    model.save(path := tmp_path / "model.npz")
    with np.load(path) as archive:
        members = dict(archive)
    members["tree_parents"][3] = 3
    np.savez(path, **members)
    with pytest.raises(ValueError, match="tree of topics is broken"):
        load(path)


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_copies_of_a_few_rows_change_nothing(noise):
    copies = ROWS[:3].repeat(300, axis=0) + np.random.default_rng(0).normal(0, noise, (900, 24))
    model = TopicMixture(random_state=0).fit(np.vstack([ROWS, copies]))
    assert ari(TRUTH, model.predict(ROWS)) == 1


@pytest.mark.parametrize("n_versions", [3, 8, 30])
def test_versions_of_each_row_give_the_topics_of_the_originals(n_versions):
    originals, truth = planted([40] * 8, 128, 1.0)
    rows = originals.repeat(n_versions, axis=0)
    rows = rows + 0.15 * reference.unit(np.random.default_rng(0).standard_normal(rows.shape))
    assert ari(truth.repeat(n_versions), TopicMixture(random_state=0).fit_predict(rows)) > 0.95


@pytest.mark.parametrize(
    ("fewest", "most", "noise"), [(6, 12, 0.2), (2, 6, 0.3), (8, 14, 0.33), (18, 30, 0.2)]
)
def test_versions_that_differ_more_do_not_shatter_the_topics(fewest, most, noise):
    originals, truth = planted([70] * 5, 256, 1.1)
    rng = np.random.default_rng(0)
    counts = rng.integers(fewest, most + 1, len(truth))
    rows = originals.repeat(counts, axis=0)
    rows = rows + noise * reference.unit(rng.standard_normal(rows.shape))
    assert ari(truth.repeat(counts), TopicMixture(random_state=0).fit_predict(rows)) > 0.95


def test_no_level_has_a_topic_far_below_the_least_size():
    model = TopicMixture(min_topic_size=100, random_state=0).fit(ROWS)
    assert model.min_topic_size_ == 100
    assert np.bincount(model.cut(model.levels_[-1]).predict(ROWS)).min() >= 100
    assert 2 < model.n_topics_ < 7
    with pytest.raises(ValueError, match="720 rows, too few for 8 topic"):
        TopicMixture(8, min_topic_size=100).fit(ROWS)
    with pytest.raises(ValueError, match="min_topic_size must be a whole number"):
        TopicMixture(min_topic_size=0).fit(ROWS)


def test_the_links_are_those_of_the_reference_and_an_update_adds_to_them(blurred):
    def links_of(rows):
        nearest = np.argsort(-reference.unit(rows) @ blurred.means_.T)[:, :6]
        return reference.links(nearest, len(blurred.means_))

    count = len(blurred.means_)
    assert_allclose(blurred._fitted.links.matrix(count).toarray(), links_of(BLURRED), atol=0.11)
    updated = blurred.cut(6).update(BLURRED[:200])
    links = updated._fitted.links.matrix(len(updated.means_))
    assert links.diagonal().sum() == 1100
    assert links.sum() == pytest.approx(links_of(BLURRED).sum() * 1100 / 900, rel=0.01)


@pytest.mark.parametrize("name", ["levels.parquet", "levels.csv", "levels.zarr", "levels"])
def test_all_levels_go_into_one_table(blurred, name, tmp_path):
    skipping = blurred.cut(6).set_params(on_invalid="skip")
    rows = np.vstack([BLURRED, np.zeros(16)])
    skipping.predict(rows, tmp_path / name, top=2, levels=True)
    columns = read_output(tmp_path / name)
    assert len(blurred.levels_) > 1
    for level, count in enumerate(blurred.levels_, 1):
        assert_array_equal(columns[f"level_{level}"], skipping.cut(count).predict(rows))


def test_levels_are_refused_where_they_cannot_go(blurred, tmp_path):
    with pytest.raises(ValueError, match="levels and map need out"):
        blurred.predict(BLURRED, levels=True)
    with pytest.raises(ValueError, match="labels alone; for levels"):
        blurred.predict(BLURRED, tmp_path / "labels.npy", levels=True)
    with pytest.raises(ValueError, match="has no levels"):
        SphericalNormalMixture(2).fit(BLURRED).predict(BLURRED, tmp_path / "a.csv", levels=True)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_map_keeps_topics_apart_and_outlasts_a_file_and_an_update(model, tmp_path):
    def places(model, rows):
        model.predict(rows, tmp_path / "map.parquet", map=True)
        columns = read_output(tmp_path / "map.parquet")
        return np.column_stack([columns["x"], columns["y"]])

    found = places(model, ROWS)
    nearest = np.linalg.norm(found[:, None] - found, axis=2).argsort()[:, 1:11]
    assert np.mean(TRUTH[nearest] == TRUTH[:, None]) > 0.99
    assert len(np.unique(found, axis=0)) == len(ROWS)
    model.save(tmp_path / "model.npz")
    loaded = load(tmp_path / "model.npz").set_params(on_invalid="skip")
    assert_array_equal(places(loaded.cut(2), ROWS[:9]), found[:9])
    assert np.isnan(places(loaded, np.vstack([ROWS[:1], np.zeros(24)]))[1]).all()
    new = np.eye(24)[0] + np.random.default_rng(0).normal(0, 0.1, (100, 24))
    old = loaded._fitted.tree.places
    assert loaded.update(new, grow=True).n_topics_ == 8
    stayed = (loaded._fitted.tree.places[:, None] == old).all(axis=2).any(axis=0)
    assert stayed.mean() > 0.9  # the others are now part of a neighbour
    assert np.median(np.linalg.norm(places(loaded, new)[:, None] - found, axis=2).min(axis=1)) > 0.2
    with pytest.raises(ValueError, match="has no map"):
        places(SphericalNormalMixture(2).fit(ROWS), ROWS)


def test_sparse_rows():
    rows = sparse.csr_array(np.where(np.abs(ROWS) > 0.15, ROWS, 0))
    assert ari(TRUTH, TopicMixture(7, random_state=0).fit_predict(rows)) > 0.97


@pytest.mark.filterwarnings("ignore:.*largest concentration")
@pytest.mark.parametrize(("n_rows", "n_columns"), [(1, 2), (2, 5), (3, 2), (7, 3), (30, 2)])
def test_tiny_inputs(n_rows, n_columns):
    rows = np.random.default_rng(0).standard_normal((n_rows, n_columns))
    for wanted in (None, 1, n_rows):
        model = TopicMixture(wanted, random_state=0).fit(rows)
        assert len(set(model.predict(rows))) == model.n_topics_ == (wanted or model.n_topics_)


def test_bad_rows_and_options(model):
    rows = np.vstack([ROWS, np.zeros(24)])
    with pytest.raises(ValueError, match="row 720 is all zeros"):
        model.predict(rows)
    skipping = TopicMixture(7, on_invalid="skip", random_state=0).fit(rows)
    assert (skipping.n_skipped_, skipping.predict(rows)[-1]) == (1, -1)
    assert np.isnan(skipping.predict_proba(rows)[-1]).all()
    with pytest.raises(ValueError, match="3 distinct valid rows in its sample, too few for 4"):
        TopicMixture(4).fit(ROWS[:3].repeat(9, axis=0))
    with pytest.raises(ValueError, match="n_topics must be a whole number"):
        TopicMixture(0).fit(ROWS)


def test_growth_keeps_the_ids_and_puts_a_new_topic_beside_its_nearest():
    old, rng = TopicMixture(7, random_state=0).fit(ROWS), np.random.default_rng(1)
    parent = reference.unit(ROWS[TRUTH == 2].mean(axis=0))
    new = parent + 1.3 * reference.unit(rng.standard_normal(24)) + rng.normal(0, 0.15, (120, 24))
    grown = old.cut(7).update(np.vstack([new, ROWS[:300] + 0.01]), grow=True)
    assert (grown.n_topics_, grown.last_update_["added"]) == (8, [7])
    assert np.mean(grown.predict(new) == 7) > 0.95
    for level in range(1, old.levels_.index(7) + 2):
        before, after = (model.cut(level=level).predict(ROWS) for model in (old, grown))
        assert_array_equal(after, before)
    broad = grown.cut(level=1)
    assert np.bincount(broad.predict(new)).argmax() == broad.predict(parent[None])[0]
    assert len(set(grown.cut(len(grown.means_)).topic_of_)) == len(grown.means_)
    assert old.cut(7).update(new).n_topics_ == 7


def test_a_checkpoint_keeps_the_tree(model, tmp_path, monkeypatch):
    resumed = TopicMixture(random_state=0, checkpoint=tmp_path / "progress.npz")
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):  # noqa: PT012
        patch.setattr(restarts, "_pass", lambda *_: 1 / 0)
        resumed.fit(ROWS)
    monkeypatch.setattr("snstream.workflows.fit.find_components", lambda *_, **__: 1 / 0)
    assert_array_equal(resumed.fit(ROWS).predict_proba(ROWS), model.predict_proba(ROWS))


def test_the_commands(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_store("rows.zarr", ROWS)
    (tmp_path / "short.txt").write_text("one line")
    line = "topics rows.zarr -o model.npz --labels labels.csv --report page.html"
    assert "has 1 lines" in attempt(f"{line} --texts short.txt").stderr
    assert not (tmp_path / "model.npz").exists()
    facts = facts_in(succeed(f"{line} --levels").stdout)
    assert (facts["topics"], facts["recall"]) == ("7", "exact")
    assert facts["min topic size"] == str(model.min_topic_size_)
    assert facts["topic sizes"].startswith("about ")
    assert_array_equal(labels_at("labels.csv"), model.predict(ROWS))
    succeed("predict model.npz rows.zarr -o broad.npy --topics 3")
    assert_array_equal(np.load("broad.npy"), model.cut(3).predict(ROWS))
    assert json.loads(succeed("info model.npz --json").stdout)["levels"] == model.levels_
    np.save("next.npy", ROWS[50:90] + 0.01)
    succeed("update model.npz next.npy --labels labels.csv --levels")
    assert len(read_output("labels.csv")["level_1"]) == 760
    np.save("more.npy", ROWS[:50] + 0.01)
    assert (
        facts_in(succeed("update model.npz more.npy --grow").stdout.partition("\n\n")[0])["topics"]
        == "7"
    )
    SphericalNormalMixture(2).fit(ROWS[:50]).save("flat.npz")
    assert "no topics to cut" in attempt("predict flat.npz rows.zarr -o x.npy --topics 2").stderr


def test_banking77_gains_over_the_plain_mixture(shared_data):
    rows, classes = real_set(shared_data, "banking77")
    model = TopicMixture(77, random_state=0, recall=0.9).fit(rows)
    routed, exact = model.predict(rows), model.set_params(recall=1).predict(rows)
    assert nmi(classes, exact) > 0.81
    assert np.mean(routed == exact) > 0.9
