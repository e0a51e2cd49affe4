"""Streams, growth, forgetting and merging."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.metrics import adjusted_rand_score as ari
from sklearn.metrics import normalized_mutual_info_score as nmi

from snstream import SphericalNormalMixture, load, merge
from snstream.model.family import SPHERICAL_NORMAL, VON_MISES_FISHER
from snstream.model.rings import expected_loss
from tests import reference
from tests.planted import planted, real_set, shuffled
from tests.search.test_search import ESTIMATORS


def streamed(model, rows, n_batches):
    for batch in np.array_split(rows, n_batches):
        model.partial_fit(batch)
    return model


def matched(model, other):
    """The order of `model`'s clusters that lines them up with `other`'s."""
    return (other.means_ @ model.means_.T).argmax(axis=1)


@pytest.mark.parametrize("family", [SPHERICAL_NORMAL, VON_MISES_FISHER])
@pytest.mark.parametrize(("p", "radius"), [(1, 0.2), (2, 0.3), (20, 0.6), (383, 1.0)])
def test_a_ring_predicts_its_rows_loss_at_another_mean(family, p, radius):
    across = reference.unit(np.random.default_rng(0).standard_normal((10_000, p)))
    across = np.vstack([across, -across])
    rows = np.column_stack([np.full(len(across), np.cos(radius)), np.sin(radius) * across])
    for angle in (0.0, 0.1, 0.7):
        mean = np.concatenate([[np.cos(angle), np.sin(angle)], np.zeros(p - 1)])
        wanted = reference.loss(reference.angles(rows, mean[None]), family.geodesic).mean()
        own = np.asarray(reference.loss(radius, family.geodesic))
        assert expected_loss(family, p, own, np.asarray(angle)) == pytest.approx(wanted, rel=2e-3)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.slow_but_first
def test_a_stream_sorted_by_topic_is_regrouped(estimator):
    rows, labels = planted([150] * 12, 64, 0.7)
    model = streamed(estimator(12, random_state=0), rows, 12)
    assert ari(labels, model.predict(rows)) == 1
    assert model.n_samples_seen_ == len(rows)
    assert "regrouping" in [entry["stage"] for entry in model.history_]


def test_batches_may_be_smaller_than_k():
    rows, labels = shuffled(*planted([15] * 5, 16, 0.3))
    assert ari(labels, streamed(SphericalNormalMixture(5), rows, 75).predict(rows)) == 1


def test_update_knows_a_file_that_partial_fit_took(tmp_path):
    np.save(path := tmp_path / "rows.npy", planted([30, 30], 8, 0.3)[0])
    assert SphericalNormalMixture(2).partial_fit(path).update(path).n_samples_seen_ == 60


def test_sparse_rows_stream_too():
    rows, labels = shuffled(*planted([100] * 4, 200, 0.5))
    rows, model = sparse.csr_array(rows * (rows > 0.05)), SphericalNormalMixture(4, random_state=0)
    for low in range(0, 400, 200):
        model.partial_fit(rows[low : low + 200])
    assert ari(labels, model.update(rows[:50], grow=True).predict(rows)) == 1


@pytest.mark.parametrize("concentration", ["shared", "separate"])
@pytest.mark.slow_but_first
def test_a_stream_on_the_two_sphere_matches_the_batch_fit(concentration):
    rng, labels = np.random.default_rng(0), np.arange(9000) % 3
    rows = (
        np.eye(3)[labels] + rng.standard_normal((9000, 3)) * np.array([0.1, 0.2, 0.3])[labels, None]
    )
    batch = SphericalNormalMixture(3, concentration=concentration, random_state=0).fit(rows)
    stream = streamed(SphericalNormalMixture(**batch.get_params()), rows, 30)
    order = matched(stream, batch)
    # One standard error: 0.3 / √3000 for a mean, and 1 / √3000 of a concentration.
    assert_allclose(stream.means_[order], batch.means_, atol=0.0055)
    assert_allclose(stream.concentrations_[order], batch.concentrations_, rtol=0.018)


def test_partial_fit_continues_a_fit_and_an_absent_topic_survives():
    rows, labels = planted([200, 1000, 1000], 32, 0.5)
    model = SphericalNormalMixture(3, random_state=0).fit(rows[::2])
    before = model.predict(rows)
    streamed(model, shuffled(rows[200:], labels[200:])[0], 50)
    assert_array_equal(model.predict(rows), before)
    assert model.weights_[before[0]] == pytest.approx(100 / 3100)


@pytest.mark.parametrize("method", ["partial_fit", "update"])
def test_saving_between_batches_changes_nothing(method, tmp_path):
    first, *batches = np.array_split(shuffled(*planted([300] * 5, 32, 0.8))[0], 5)
    kept = SphericalNormalMixture(6, random_state=0, half_life=900).partial_fit(first)
    kept.save(tmp_path / "model.npz")
    for batch in batches:
        getattr(kept, method)(batch)
        getattr(load(tmp_path / "model.npz"), method)(batch).save(tmp_path / "model.npz")
    assert_array_equal(load(tmp_path / "model.npz").means_, kept.means_)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(("n_columns", "noise"), [(3, 0.08), (64, 0.7)])
@pytest.mark.slow_but_first
def test_updates_reach_the_fit_of_all_rows(estimator, n_columns, noise):
    rows, _ = shuffled(*planted([500] * 4, n_columns, noise))
    model = estimator(4, random_state=0).fit(rows[:400])
    before = model.predict(rows)
    for batch in np.array_split(rows[400:], 8):
        model.update(batch)
    whole = estimator(4, random_state=0).fit(rows)
    assert_array_equal(model.predict(rows), before)
    assert_allclose(model.means_[matched(model, whole)], whole.means_, atol=5e-4)
    assert model.score(rows) == pytest.approx(whole.score(rows), rel=1e-4)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(("n_columns", "noise"), [(3, 0.06), (64, 0.7)])
@pytest.mark.slow_but_first
def test_new_topics_get_fresh_ids_and_old_ones_get_none(estimator, n_columns, noise):
    rows, labels = shuffled(*planted([400] * 6, n_columns, noise))
    first, old = np.arange(len(rows)) < 1200, labels < 4
    model = estimator(4, random_state=0).fit(rows[first & old])
    before = model.predict(rows[old])
    assert copy.deepcopy(model).update(rows[~first & old], grow=True).last_update_["added"] == []
    assert len(copy.deepcopy(model).update(rows[~first]).means_) == 4
    account = model.update(rows[~first], grow=True).last_update_
    assert (account["added"], account["rows"]) == ([4, 5], 1200)
    assert_array_equal(model.predict(rows[old]), before)
    assert ari(labels, model.predict(rows)) == 1


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.slow_but_first
def test_growth_finds_a_trickle_that_earlier_updates_took(estimator, tmp_path):
    rows, labels = planted([4000] * 5, 64, 0.7)
    (steady, _), trickle = shuffled(rows[labels < 4], labels[labels < 4]), rows[labels == 4]
    model = estimator(4, random_state=0).fit(steady[:4000])
    before = model.predict(steady)
    for index, batch in enumerate(np.array_split(steady[4000:], 8)):
        model.update(np.vstack([batch, trickle[8 * index :][:8]]))
    model.save(tmp_path / "model.npz")
    assert len(model.means_) == 4
    model = load(tmp_path / "model.npz").update(steady[:0], grow=True)
    assert (model.last_update_["added"], model.n_samples_seen_) == ([4], 16_064)
    assert set(model.predict(trickle)) == {4}
    assert_array_equal(model.predict(steady), before)
    assert model.weights_[4] == pytest.approx(64 / 16_064, rel=0.05)


def test_a_cluster_that_a_new_subject_swamped_gets_its_id_back():
    rows, labels = planted([100, 100, 3000], 64, 0.5)
    model = SphericalNormalMixture(2, random_state=0).fit(rows[:200])
    before = model.predict(rows[:200])
    model.update(rows[200:]).update(rows[:0], grow=True)
    assert_array_equal(model.predict(rows), [*before, *[2] * 3000])
    assert_allclose(np.sort(model.weights_), np.bincount(labels) / len(rows), rtol=0.01)


def test_growth_keeps_to_its_cap():
    rows, labels = planted([40] * 30, 64, 0.5)
    model = SphericalNormalMixture(2, random_state=0).fit(rows[labels < 2])
    assert len(model.update(rows[labels >= 2], grow=True).means_) == 2 + 16


@pytest.mark.slow
def test_growth_on_real_embeddings(shared_data):
    rows, classes = real_set(shared_data, "clinc150")
    rng = np.random.default_rng(7)
    old, first = np.isin(classes, rng.permutation(150)[:120]), rng.random(len(rows)) < 0.5
    model = SphericalNormalMixture(120, random_state=0).fit(rows[old & first])
    grown, calm = (copy.deepcopy(model).update(rows[~first & s], grow=True) for s in (True, old))
    assert (grown.predict(rows[old & first]) == model.predict(rows[old & first])).mean() >= 0.95
    assert (grown.predict(rows[~old]) >= 120).mean() >= 0.7
    assert len(calm.means_) <= 122


@pytest.mark.parametrize("n_updates", [200, 1000])
@pytest.mark.slow_but_first
def test_many_updates_leave_the_model_its_size(n_updates, tmp_path, monkeypatch):
    monkeypatch.setattr("snstream.ledger.entries._MOST_NAMELESS", 16)
    rows, _ = shuffled(*planted([5100] * 4, 16, 0.4))
    model, sizes = SphericalNormalMixture(4, random_state=0).fit(rows[:400]), []
    for index, batch in enumerate(np.array_split(rows[400:], n_updates)):
        model.update(batch, grow=True)
        if index in (n_updates // 10, n_updates - 1):  # by the first, its 512 rings are there
            model.save(tmp_path / "model.npz")
            sizes.append((tmp_path / "model.npz").stat().st_size)
    assert (len(model.means_), model.n_samples_seen_) == (4, len(rows))
    assert sizes[1] - sizes[0] < 200  # the digits of the row count and of the ledger's digests


@pytest.mark.parametrize("method", ["partial_fit", "update"])
def test_a_half_life_halves_the_past(method):
    rows, labels = planted([500, 1500], 32, 0.4)
    model = SphericalNormalMixture(2, random_state=0, half_life=1000).fit(rows[:1000])
    getattr(model, method)(rows[1000:])
    assert model.weights_[model.predict(rows[labels == 0][:1])] == pytest.approx(250 / 1500)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.slow_but_first
def test_merging_weighs_by_count_in_either_order(estimator):
    rows, _ = shuffled(*planted([3400, 3400, 3300], 32, 0.6))
    small, large = (estimator(3, random_state=0).fit(part) for part in (rows[:100], rows[100:]))
    merged, whole = merge([small, large]), estimator(3, random_state=0).fit(rows)
    assert_array_equal(merged.means_, merge([large, small]).means_)
    assert_allclose(merged.means_[matched(merged, whole)], whole.means_, atol=1e-4)
    assert merged.n_samples_seen_ == len(rows)
    for model, new_ids in zip((small, large), merged.id_maps_, strict=True):
        assert_array_equal(new_ids[model.predict(rows)], merged.predict(rows))


def test_unlike_models_are_not_merged():
    wide, narrow = (SphericalNormalMixture(2).fit(planted([9, 9], d, 0.3)[0]) for d in (8, 4))
    with pytest.raises(ValueError, match="8 columns, model 1 has 4 columns"):
        merge([wide, narrow])
    with pytest.raises(ValueError, match="differ in kind"):
        merge([wide, ESTIMATORS[3](2).fit(wide.means_)])


@pytest.mark.slow
def test_a_real_stream_sorted_by_class_is_as_good_as_a_fit(shared_data):
    rows, classes = real_set(shared_data, "banking77")
    order = np.argsort(classes, kind="stable")
    model = streamed(SphericalNormalMixture(77, random_state=0), rows[order], 10)
    assert nmi(classes, model.predict(rows)) > 0.76
