"""Rows that a plain sample misrepresents, weights of any scale, and degenerate results."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

from snstream import (
    SphericalKMeans,
    SphericalNormalMixture,
    frechet_mean,
    load,
    merge,
    select_n_components,
)
from snstream.fitting.em import EMState
from snstream.model.parameters import Parameters
from tests.cases import planted
from tests.reference import unit


def loss(rows, weights, centres):
    return weights @ (2 - 2 * (rows @ unit(centres).T).max(axis=1))


def heavy(n_rows, rng):
    weights = np.ones(n_rows)
    weights[rng.choice(n_rows, 7, replace=False)] = 3e5
    return weights


def zipf(n_rows, rng):
    return 1 / rng.permutation(np.arange(1, n_rows + 1)) ** 1.2


@pytest.mark.parametrize("weigh", [heavy, zipf])
@pytest.mark.slow
def test_uneven_weights_are_fitted_as_well_as_by_scikit_learn(weigh):
    rows = unit(planted(300_000, 12, 40, noise=0.8)[0]).astype(np.float32)
    weights = weigh(len(rows), np.random.default_rng(1))
    own, peer = (kind(24, random_state=0) for kind in (SphericalKMeans, KMeans))
    losses = [loss(rows, weights, m.fit(rows, None, weights).cluster_centers_) for m in (own, peer)]
    assert losses[0] <= 1.02 * losses[1]


@pytest.mark.slow_but_first
def test_copies_leave_no_cluster_empty(estimator_class):
    distinct, labels, _ = planted(640, 20, 32)
    rows = np.vstack([np.repeat(distinct[:2], 160_000, axis=0), distinct])
    model = estimator_class(34, random_state=0).fit(rows)
    assert len(np.unique(model.predict(distinct))) == 34
    assert adjusted_rand_score(labels, model.predict(distinct)) > 0.95


def test_a_dominant_column_does_not_hide_the_clusters():
    rows, labels, _ = planted(60_000, 80, 6)
    rows[:, 5] += 400
    model = SphericalKMeans(6, random_state=0, memory_limit="20MB")
    assert adjusted_rand_score(labels, model.fit_predict(rows)) > 0.99


def test_a_rare_cluster_gets_a_mean():
    common, rare = planted(300_000, 32, 12)[0], planted(150, 32, 1, seed=5)[0]
    model = SphericalNormalMixture(13, random_state=0).fit(np.vstack([common, rare]))
    assert np.mean(model.predict(common) == model.predict(rare)[0]) == 0


@pytest.mark.parametrize("scale", [1e-280, 1e-19, 1e-4, 1e19, 1e290])
@pytest.mark.slow_but_first
def test_the_scale_of_the_weights_changes_no_mean(estimator_class, scale, tmp_path):
    rows, _, means = planted(900, 24, 5)
    weights = np.random.default_rng(0).uniform(0.5, 4, 800)

    def history(factor):
        model = estimator_class(5, means_init=means, random_state=0)
        model.fit(rows[:800], None, factor * weights).save(tmp_path / "model.npz")
        yield model.means_
        if hasattr(model, "inertia_"):
            yield model.inertia_ / factor, model.score(rows[:800], None, factor * weights) / factor
        yield load(tmp_path / "model.npz").update(rows[800:]).means_
        yield model.partial_fit(rows[800:850], None, factor * weights[:50]).means_
        yield model.partial_fit(rows[850:]).means_
        yield np.sort(merge([model, tmp_path / "model.npz"]).means_, axis=0)
        yield frechet_mean(rows[:800], factor * weights)

    for plain, scaled in zip(list(history(1.0)), history(scale), strict=True):
        assert_allclose(scaled, plain, atol=1e-5, rtol=1e-5)


def test_new_rows_weigh_as_the_average_old_one():
    rows, _, means = planted(500, 16, 3)
    plain, heavy = (
        SphericalKMeans(3, means_init=means).fit(rows[:300], None, weight).update(rows[300:])
        for weight in (None, 50.0)
    )
    assert_allclose(heavy.means_, plain.means_, atol=1e-7)
    assert heavy.inertia_ == pytest.approx(50 * plain.inertia_)


@pytest.mark.parametrize("weight", [1e308, 5e-324])
def test_weights_beyond_float64_are_refused(weight):
    with pytest.raises(ValueError, match="sample_weight reaches"):
        SphericalKMeans(2).fit(planted(50, 4, 2)[0], None, weight)


def test_a_stream_and_a_merge_warn_once_of_empty_clusters():
    rows = np.tile(planted(4, 16, 4)[0], (50, 1))
    with pytest.warns(UserWarning, match="3 of the 7 clusters have no rows"):
        model = SphericalKMeans(7, random_state=0).partial_fit(rows)
    with warnings.catch_warnings(action="error"):
        model.partial_fit(rows)
    with pytest.warns(UserWarning, match="have no rows"):
        merge([model, model])


def test_a_cluster_of_copies_is_named():
    rows, _, means = planted(300, 16, 3)
    rows = np.vstack([rows, np.tile(-means[0], (60, 1))])
    with pytest.warns(UserWarning, match="1 of the 4 clusters are at the largest concentration"):
        SphericalNormalMixture(4, concentration="separate", random_state=0).fit(rows)
    with warnings.catch_warnings(action="error"):
        SphericalNormalMixture(4, concentration=1e8, random_state=0).fit(rows)


def test_a_far_topic_gets_a_mean_though_a_split_would_be_a_little_likelier():
    rng = np.random.default_rng(0)
    rows, labels, _ = planted(12_000, 96, 6, noise=1.5)
    rows[labels == 0] += 0.33 * rng.choice([-1, 1], (2000, 1)) * unit(rng.standard_normal((1, 96)))
    rare = planted(25, 96, 1, seed=9, noise=0.7)[0]
    X = np.vstack([rows, rare])
    model = SphericalNormalMixture(7, random_state=0).fit(X)
    assert "rare topics" in [entry["stage"] for entry in model.history_]
    assert np.sum(model.predict(X) == model.predict(rare)[0]) == pytest.approx(25, abs=2)
    fewer = SphericalNormalMixture(6, random_state=0).fit(X)  # no true cluster is given up for it
    assert adjusted_rand_score(labels, fewer.predict(rows)) > 0.95


@pytest.mark.parametrize("as_given", [np.asarray, sparse.csr_array])
def test_a_cluster_that_the_passes_leave_empty_takes_a_far_row(
    estimator_class, as_given, monkeypatch
):
    rows, _, means = planted(600, 32, 4)
    nowhere = np.vstack([means, -unit(means.sum(axis=0, keepdims=True))])
    start = EMState.starting_at(Parameters.even(estimator_class._family, nowhere, 100))
    monkeypatch.setattr("snstream.workflows.fit.find_start", lambda *_, **__: (start, [], None))
    with warnings.catch_warnings(action="error"):
        model = estimator_class(5).fit(as_given(rows))
    assert np.sum(model.predict(rows) == 4) == 1
    assert model.weights_[4] == pytest.approx(1 / 600)


def test_choosing_k_sees_past_a_dominant_column():
    rows = planted(30_000, 80, 6)[0]
    rows[:, 5] += 400
    assert select_n_components(rows, [3, 6, 12], memory_limit="10MB").recommended == 6
