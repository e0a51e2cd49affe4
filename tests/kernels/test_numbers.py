"""Extreme, degenerate and invalid numbers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.metrics import adjusted_rand_score

from snstream import GeodesicKMeans, SphericalNormalMixture, VonMisesFisherMixture, open_source
from snstream.kernels.scorer import Scorer
from snstream.model.concentration import MAX_CONCENTRATION
from tests import reference
from tests.cases import check_against_reference, contested, parameters_of, planted

MIXTURES = [SphericalNormalMixture, VonMisesFisherMixture]


def _assert_finite(model, rows):
    results = [model.means_, model.weights_, model.concentrations_, model.score_samples(rows)]
    assert all(np.isfinite(result).all() for result in results)
    assert_allclose(np.linalg.norm(model.means_, axis=1), 1)


@pytest.mark.parametrize("n_columns", [2, 3, 384, 4096])
@pytest.mark.parametrize("concentration", [1e-3, 1, 1e3, 1e7])
@pytest.mark.parametrize("kind", MIXTURES)
def test_any_width_and_concentration(kind, concentration, n_columns):
    rows, _, means = planted(120, n_columns, 40)
    model = kind(40, concentration=concentration, means_init=means, max_iter=2, tol=0).fit(rows)
    fitted = reference.Model(
        model.means_, model.weights_, model.concentrations_, kind is SphericalNormalMixture
    )
    shares, log_density = reference.memberships(fitted, reference.unit(rows))
    assert_allclose(model.score_samples(rows), log_density, rtol=1e-6, atol=concentration * 2e-7)
    assert_allclose(model.predict_proba(rows), shares, atol=1e-3)
    assert_allclose(model.predict_proba(rows).sum(axis=1), 1)


@pytest.mark.parametrize("dense_memberships", [False, True])
def test_tiny_angles_keep_their_digits(dense_memberships):
    rng = np.random.default_rng(0)
    means, rows = (np.arange(64) - 20 + 0.005 * rng.standard_normal((n, 64)) for n in (40, 200))
    model = reference.Model(reference.unit(means), np.full(40, 1 / 40), np.full(40, 1e7))
    check_against_reference(model, rows, dense_memberships, tolerance=1e-7)
    found = Scorer(parameters_of(model), dense_memberships).assign(rows.astype("f4"), None)
    expected = reference.memberships(model, reference.unit(rows.astype("f4")))[0]
    assert_allclose(found.probability, expected, atol=1e-3)


@pytest.mark.parametrize("n_copies", [1, 300])
@pytest.mark.parametrize("layout", [np.float32, np.float64, sparse.csr_array])
@pytest.mark.parametrize("kind", MIXTURES)
def test_copies_of_one_row_get_the_cap_and_harm_no_other_cluster(kind, layout, n_copies):
    rows, labels, means = planted(800, 50, 4)
    others = rows[labels > 0]
    both = layout(np.vstack([others, np.repeat(rows[labels == 0][:1], n_copies, axis=0)]))
    options = {"concentration": "separate", "max_iter": 10, "tol": 0}
    model = kind(4, means_init=means, **options).fit(both)
    alone = kind(3, means_init=means[1:], **options).fit(others)
    _assert_finite(model, both)
    assert model.concentrations_[0] == MAX_CONCENTRATION
    assert_allclose(model.means_[1:], alone.means_, atol=1e-6)
    assert_allclose(model.concentrations_[1:], alone.concentrations_, rtol=1e-5)


@pytest.mark.parametrize("kind", MIXTURES)
def test_nothing_but_copies_is_reported(kind):
    rows = np.tile(np.arange(5.0), (200, 1))
    with pytest.warns(UserWarning, match="clusters have no rows"):
        model = kind(3, random_state=0).fit(rows)
    _assert_finite(model, rows)


@pytest.mark.parametrize("n_columns", [2, 3, 50])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("max_iter", [1, 200])
def test_rows_equal_and_opposite_to_the_mean(n_columns, dtype, max_iter):
    rows, _, means = planted(100, n_columns, 1)
    rows = np.vstack([rows, means, -means]).astype(dtype)
    model = SphericalNormalMixture(1, means_init=means, max_iter=max_iter, tol=0).fit(rows)
    _assert_finite(model, rows)
    first_pass = next(entry for entry in model.history_ if entry["stage"] == "pass 1")
    assert model.score(rows) >= first_pass["log_likelihood"]
    assert (model.means_ @ means.T).item() > 0.99
    poles = np.vstack([model.means_, -model.means_]).astype(dtype)
    assert_allclose(model.transform(poles).ravel(), [0, np.pi], atol=1e-3)


@pytest.mark.parametrize("kind", MIXTURES)
def test_rows_that_cancel_out(kind):
    rows = np.vstack([np.eye(4), -np.eye(4)])
    _assert_finite(kind(1, means_init=rows[:1], max_iter=5, tol=0).fit(rows), rows)
    _assert_finite(kind(1, random_state=0).fit(rows), rows)


@pytest.mark.parametrize(("value", "cause"), [(np.nan, "NaN"), (-np.inf, "infinity"), (0, "zeros")])
@pytest.mark.parametrize("dtype", ["f2", "f4", "f8"])
def test_an_invalid_last_row_is_named_or_skipped(value, cause, dtype, tmp_path):
    rows, _, means = planted(9000, 20, 3)
    model = SphericalNormalMixture(3, means_init=means, concentrations_init=50)
    rows, path = rows.astype(dtype), tmp_path / "rows.npy"
    clean = model.fit(rows[:-1]).means_
    rows[-1, 19 if value else slice(None)] = value
    np.save(path, rows)
    for use in (model.fit, model.predict, model.score, SphericalNormalMixture(3).fit):
        with pytest.raises(ValueError, match=rf"rows\.npy, row 8999 .*{cause}"):
            use(path)
    assert model.means_ is clean

    labels = model.set_params(on_invalid="skip").fit_predict(path)
    assert (model.n_samples_seen_, model.n_skipped_) == (8999, 1)
    assert np.flatnonzero(labels < 0).tolist() == [8999]
    assert_allclose(model.means_, clean, atol=1e-9)
    assert model.score(path) == pytest.approx(model.score(rows[:-1]))


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("dense_memberships", [False, True])
def test_invalid_rows_leave_their_neighbours_alone(layout, dense_memberships):
    model, rows = contested(300, 50, 35)
    broad = model._replace(concentrations=model.concentrations / 20)
    scorer, rows = Scorer(parameters_of(broad), dense_memberships), rows.astype("f4")
    rows[48:96], rows[::7, 3], rows[5::11, 49] = 0, np.nan, np.inf
    valid = np.isfinite(rows).all(axis=1) & rows.any(axis=1)
    mixed, clean = scorer.new_totals(), scorer.new_totals()
    scorer.accumulate(layout(rows), mixed)
    scorer.accumulate(layout(rows[valid]), clean)
    assert_allclose(mixed.sums, clean.sums, atol=1e-5)
    assert scorer.statistics(mixed, 300).n_rows == valid.sum()
    assert_array_equal(scorer.assign(layout(rows), 2).label[:, 1] >= 0, valid)


@pytest.mark.parametrize(("dtype", "decades"), [("f4", 30), ("f8", 30), ("f8", 300)])
@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
def test_the_scale_of_rows_does_not_matter(dtype, decades, layout):
    rows, labels, _ = planted(1500, 50, 35)
    scaled = layout((rows * np.logspace(-decades, decades, 1500)[:, None]).astype(dtype))
    plain, model = (SphericalNormalMixture(35, random_state=0).fit(X) for X in (rows, scaled))
    assert adjusted_rand_score(model.predict(scaled), labels) == 1
    assert_allclose(plain.transform(scaled), plain.transform(rows), atol=1e-6)


@pytest.mark.parametrize("scale", [1e-100, 1e-30, 1e30, 1e100])
def test_the_scale_of_row_weights_does_not_matter(scale):
    rows, _, means = planted(300, 20, 5)
    model = SphericalNormalMixture(5, means_init=means, concentrations_init=1, max_iter=4, tol=0)
    expected = model.fit(rows).means_
    assert_allclose(model.fit(rows, sample_weight=np.full(300, scale)).means_, expected, atol=1e-6)


@pytest.mark.parametrize("shape", [(2**24 + 3, 2), (2**19 + 5, 4096)], ids=str)
@pytest.mark.slow
def test_counts_stay_exact_beyond_the_range_of_32_bits(shape):
    rows, start = np.broadcast_to(np.ones(shape[1], np.int8), shape), np.eye(1, shape[1])
    model = SphericalNormalMixture(1, concentration=1, means_init=start, max_iter=1, tol=0)
    model.fit(rows)
    assert model.n_samples_seen_ == model._fitted.estimate.counts[0] == shape[0]
    assert_allclose(model.means_, reference.unit(rows[:1]), atol=1e-6)


def test_offsets_beyond_two_to_the_31(tmp_path):
    n_rows, means = 2**19 + 5, np.eye(2, 4096)
    path = tmp_path / "holes.npy"  # all but its last page is a hole, which takes no disk
    rows = np.lib.format.open_memmap(path, "w+", np.int8, (n_rows, 4096))
    rows[-2:] = means[::-1]
    rows.flush()
    (tail,) = open_source(path).read(n_rows - 2, n_rows)
    assert_array_equal(tail, means[::-1])


@pytest.mark.parametrize("dense_memberships", [False, True])
def test_narrow_embeddings_are_scored_as_exactly_as_wide_ones(dense_memberships):
    model, rows = contested(200, 384, 70)
    narrow = model._replace(
        means=reference.unit(model.means + 0.15), concentrations=model.concentrations * 10
    )
    rows = (reference.unit(rows) + 0.15).astype(np.float32)
    assert (reference.unit(rows) @ narrow.means.T).min() > 0.7
    check_against_reference(narrow, rows, dense_memberships, tolerance=1e-3)


def test_narrow_embeddings_are_clustered_as_well_as_wide_ones():
    rows, labels, _ = planted(3000, 96, 40, noise=1)
    for shift in (0, 0.5):
        found = SphericalNormalMixture(40, random_state=0).fit_predict(rows + shift)
        assert adjusted_rand_score(found, labels) > 0.99


@pytest.mark.parametrize("kind", [*MIXTURES, GeodesicKMeans])
def test_a_component_without_rows_is_reported(kind):
    rows, labels, means = planted(300, 50, 3)
    with pytest.warns(UserWarning, match=r"1 of the 4 clusters have no rows \(ids 3\)"):
        model = kind(4, means_init=[*means, -means.sum(axis=0)]).fit(rows)
    assert_array_equal(model.predict(rows), labels)
    assert np.isfinite(model.means_).all()
