"""The default fit finds planted and real clusters, in few readings of the store."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.metrics import adjusted_rand_score as ari
from sklearn.metrics import normalized_mutual_info_score as nmi

from benchmarks.common import counted_array
from snstream import (
    GeodesicKMeans,
    SphericalKMeans,
    SphericalNormalMixture,
    TopicMixture,
    VonMisesFisherMixture,
    select_n_components,
)
from tests.planted import planted, real_set, shuffled
from tests.reference import unit

UNEVEN = np.geomspace(1000, 10, 6).astype(int)
ESTIMATORS = SphericalNormalMixture, VonMisesFisherMixture, GeodesicKMeans, SphericalKMeans


def closest_pair(means):
    return (means @ means.T - 2 * np.eye(len(means))).max()


@pytest.mark.parametrize(("n_columns", "noise"), [(3, 0.06), (64, 0.7), (384, 1.0), (1536, 1.0)])
@pytest.mark.slow_but_first
def test_clusters_that_differ_a_hundredfold_are_recovered(n_columns, noise):
    scores = []
    for seed in range(10):
        rows, labels = planted(UNEVEN, n_columns, noise, seed)
        model = SphericalNormalMixture(len(UNEVEN), random_state=seed).fit(rows)
        found = model.predict(rows)
        # The index hardly notices the smallest cluster, so that is checked by itself.
        smallest_alone = (found == found[-1]).sum() == UNEVEN[-1]
        scores.append(ari(labels, found) > 0.99 and smallest_alone)
        assert closest_pair(model.means_) < 0.999
    assert sum(scores) >= 9


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_every_estimator_searches(estimator):
    rows, labels = planted([60] * 40, 64, 0.7)
    model = estimator(40, random_state=0).fit(rows)
    assert ari(labels, model.predict(rows)) == 1
    assert [entry["stage"] for entry in model.history_][:2] == ["sampling", "search"]


@pytest.mark.parametrize("n_columns", [2, 8, 64])
def test_annealing_leaves_no_means_together_even_without_structure(n_columns):
    rows = unit(np.random.default_rng(0).standard_normal((1500, n_columns)) + 0.3)
    model = SphericalKMeans(12, random_state=0).fit(rows)
    assert closest_pair(model.means_) < 0.995
    assert len(np.unique(model.labels_)) == 12


def test_a_sorted_store_beyond_the_budget_is_read_at_most_six_times():
    rows, labels = planted([2000] * 20 + [80], 64, 0.8)
    array, store = counted_array(rows, chunk_rows=1000)
    model = SphericalNormalMixture(21, random_state=0, memory_limit=rows.nbytes // 4)
    found = model.fit_predict(array)
    assert max(store.reads.values()) <= 6
    assert ari(labels, found) > 0.999
    assert (found == found[-1]).sum() == 80  # the topic with 0.2% of the rows
    assert [entry["stage"] for entry in model.history_].count("sampling") == 2
    assert sum(entry["rows_read"] for entry in model.history_) <= 5 * len(rows)


def test_mini_batches_follow_when_the_core_is_not_everything():
    rows, labels = planted([2500] * 16, 32, 0.6)
    models = [SphericalNormalMixture(16, random_state=0, n_jobs=n).fit(rows) for n in (1, 3)]
    assert "mini-batches" in [entry["stage"] for entry in models[0].history_]
    assert ari(labels, models[0].predict(rows)) > 0.999
    assert_array_equal(models[0].means_, models[1].means_)


def test_thousands_of_clusters_are_found():
    rng = np.random.default_rng(0)
    centres, _ = planted([64] * 32, 64, 0.8)
    labels = np.repeat(np.arange(2048), 12)
    rows = (centres[labels] + 0.02 * rng.standard_normal((len(labels), 64))).astype(np.float32)
    models = [SphericalKMeans(2048, random_state=0, n_jobs=n).fit(rows) for n in (1, 2)]
    assert nmi(labels, models[0].labels_) > 0.995
    assert_array_equal(models[0].means_, models[1].means_)


@pytest.mark.parametrize(("count", "rows_each"), [(20, 4000), (400, 200)])
@pytest.mark.slow_but_first
def test_a_quick_search_does_less_and_finds_the_clusters(count, rows_each):
    rows, labels = planted([rows_each] * count, 48, 0.6)
    usual = SphericalNormalMixture(count, random_state=0).fit(rows)
    quick, again = (
        SphericalNormalMixture(count, effort="quick", random_state=0, n_jobs=n).fit(rows)
        for n in (1, 3)
    )
    work = [sum(entry["rows"] for entry in model.history_) for model in (quick, usual)]
    assert work[0] < work[1]
    assert nmi(labels, quick.predict(rows)) > 0.995
    assert_array_equal(quick.means_, again.means_)


def test_many_means_of_a_large_sample_go_through_every_stage():
    rows, labels = planted(np.geomspace(20, 400, 400).astype(int), 48, 0.6)
    models = [SphericalKMeans(400, random_state=0, n_jobs=n).fit(rows) for n in (1, 3)]
    stages = [entry["stage"] for entry in models[0].history_]
    assert stages[:5] == ["sampling", "search", "shaking", "moves", "mini-batches"]
    assert ari(labels, models[0].labels_) > 0.99
    assert_array_equal(models[0].means_, models[1].means_)


@pytest.mark.slow
def test_quick_topics_have_other_components_and_find_the_same():
    rows, labels = planted([5000] * 10, 16, 0.4)
    usual, quick = (TopicMixture(10, effort=e, random_state=0).fit(rows) for e in ("auto", "quick"))
    assert not np.array_equal(quick.means_, usual.means_)
    assert ari(labels, quick.predict(rows)) > 0.99


@pytest.mark.parametrize("estimator", [SphericalKMeans, TopicMixture])
def test_an_unknown_effort_is_refused(estimator):
    with pytest.raises(ValueError, match=r"effort.*quick"):
        estimator(2, effort="fast").fit(planted([20, 20], 8, 0.3)[0])


@pytest.mark.slow
def test_tol_asks_for_full_convergence():
    rows = unit(np.random.default_rng(0).standard_normal((100_000, 16)) + 0.2).astype(np.float32)
    brief, full = (SphericalKMeans(10, random_state=0, tol=t).fit(rows) for t in (None, 1e-5))
    assert brief.n_iter_ <= 3 < full.n_iter_
    assert full.converged_
    assert full.score(rows) > brief.score(rows)


def test_the_default_beats_plain_em_on_real_embeddings(shared_data):
    rows, classes = real_set(shared_data, "clinc150")
    searched, plain = (
        nmi(classes, SphericalNormalMixture(150, init=init, random_state=0).fit_predict(rows))
        for init in ("auto", "random")
    )
    assert searched > max(0.905, plain + 0.01)


@pytest.mark.parametrize(("n_columns", "noise"), [(3, 0.06), (64, 0.7), (384, 1.0)])
@pytest.mark.slow_but_first
def test_the_recommended_k_is_right_on_planted_mixtures(n_columns, noise):
    rows, _ = shuffled(*planted(np.geomspace(1000, 20, 6).astype(int), n_columns, noise))
    found = select_n_components(rows, [12, 1, 3, 5, 6, 7], random_state=0)
    assert found.recommended == 6
    assert [row["n_components"] for row in found.table] == [1, 3, 5, 6, 7, 12]
    own = SphericalNormalMixture(6, random_state=0).fit(rows)
    assert found.table[3]["bic"] == pytest.approx(own.bic(rows), rel=1e-4)
    assert found.table[3]["held_out"] > found.table[1]["held_out"]


def test_the_recommendation_does_not_overshoot_on_embeddings(shared_data):
    rows, _ = real_set(shared_data, "stackoverflow")
    found = select_n_components(rows[::3], [5, 20, 80], random_state=0)
    assert found.recommended == 20
    assert min(found.table, key=lambda row: row["aic"])["n_components"] == 80


def test_candidates_share_their_passes():
    rows, _ = planted([3000] * 4, 64, 0.7)
    array, store = counted_array(rows, chunk_rows=1000)
    found = select_n_components(array, [2, 3, 4, 5, 6], random_state=0, memory_limit="1MB")
    assert found.recommended == 4
    assert max(store.reads.values()) <= 4
    assert len(found.plot().axes) == 3


@pytest.mark.parametrize("candidates", [[], [0, 2], [2.5], 3, [2, 1000]])
def test_bad_candidates_are_refused(candidates):
    with pytest.raises(ValueError, match=r"candidate|too few"):
        select_n_components(planted([20, 20], 8, 0.3)[0], candidates)
