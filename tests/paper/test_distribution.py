import pickle

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from snstream import SphericalNormal, VonMisesFisherMixture
from snstream.model.family import VON_MISES_FISHER
from snstream.model.sampling import draw_angles
from tests.paper import reference


def direction(p):
    return reference.unit(np.random.default_rng(p).standard_normal(p + 1))


@pytest.mark.parametrize("p", [1, 2, 20, 1535])
@pytest.mark.parametrize("concentration", [1e-3, 1.0, 1e3, 1e7])
def test_sampled_angles_follow_the_law(p, concentration):
    rows = SphericalNormal(direction(p), concentration).rvs(1000 if p > 20 else 20_000, 0)
    assert_allclose(np.linalg.norm(rows, axis=1), 1, atol=1e-12)
    angles = reference.angles_to(rows, direction(p))
    assert stats.kstest(angles, reference.angle_cdf(p, concentration)).pvalue > 0.01


@pytest.mark.parametrize("p", [1, 2, 20, 1535, 100_000])
@pytest.mark.parametrize("concentration", [1e-3, 30.0, 1e7])
def test_von_mises_fisher_angles_follow_the_law(p, concentration):
    angles = draw_angles(VON_MISES_FISHER, p, concentration, 20_000, np.random.default_rng(0))
    assert stats.kstest(angles, reference.angle_cdf(p, concentration, chordal=True)).pvalue > 0.01


def test_sampled_directions_are_uniform_around_the_mean():
    rows = SphericalNormal([0, 0, 1], 4).rvs(5000, 0)
    longitudes = np.arctan2(rows[:, 0], rows[:, 1])
    assert stats.kstest(longitudes, stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("p", "concentration"),
    [(1, 1), (1, 1e7), (2, 1), (2, 1e7), (20, 5), (20, 1e7), (1535, 1e3), (1535, 1e7)],
)
def test_fitting_recovers_the_parameters(p, concentration):
    size = 2000 if p > 20 else 20_000
    rows = SphericalNormal(direction(p), concentration).rvs(size, 1)
    law = SphericalNormal.fit(rows)
    spread = np.sqrt(np.mean(reference.angles_to(rows, direction(p)) ** 2) / size)
    assert np.linalg.norm(law.mean - direction(p)) < 4 * spread
    assert law.concentration == pytest.approx(concentration, rel=0.03)


def test_the_weighted_fit_matches_the_formulas():
    rows, _ = reference.blobs(200, 5, 1, 0.3)
    weights = np.random.default_rng(0).uniform(size=200)
    mean = reference.frechet_mean(rows, weights)
    loss = np.average(reference.angles_to(rows, mean) ** 2, weights=weights)
    law = SphericalNormal.fit(rows, weights)
    assert_allclose(law.mean, mean, atol=1e-10)
    assert law.concentration == pytest.approx(reference.concentration_for(4, loss), rel=1e-9)


def test_rows_without_a_finite_estimate_get_the_limit():
    assert SphericalNormal.fit(np.tile([1.0, 2, 3], (5, 1))).concentration == 1e8
    assert SphericalNormal.fit([[1.0, 2, 3]]).concentration == 1e8


def test_the_density_matches_the_formula():
    law, (rows, _) = SphericalNormal(3 * direction(3), 7), reference.blobs(50, 4, 3, 1.0)
    expected = reference.log_joint(rows, [1], [direction(3)], [7])[:, 0]
    assert_allclose(law.logpdf(rows), expected, atol=1e-10)
    assert_allclose(law.pdf(rows), np.exp(expected), rtol=1e-10)
    lazy = law.logpdf(da.from_array(rows, chunks=(20, 4)))
    assert_allclose(lazy.compute(), expected, atol=1e-10)
    for point in (rows[0], list(rows[0])):
        assert np.isscalar(law.logpdf(point))
        assert law.pdf(point) == pytest.approx(np.exp(expected[0]))


def fixed_von_mises_fisher(rows, concentration):
    model = VonMisesFisherMixture(1, concentration=concentration, init="random", random_state=0)
    return model.fit(rows)


@pytest.mark.parametrize("n_columns", [2, 3, 20, 100])
@pytest.mark.parametrize("concentration", [0.1, 10, 1e4])
def test_the_von_mises_fisher_density_matches_scipy(n_columns, concentration):
    rows = reference.unit(reference.blobs(30, n_columns, 1, 0.2)[0])
    model = fixed_von_mises_fisher(rows, concentration)
    expected = stats.vonmises_fisher(model.means_[0], concentration).logpdf(rows)
    assert_allclose(model.score_samples(rows), expected, rtol=1e-10, atol=1e-9)


@pytest.mark.parametrize("concentration", [1e-3, 1e3, 1e7])
def test_densities_stay_finite_at_4096_columns(concentration):
    rows, _ = reference.blobs(10, 4096, 1, 0.02)
    model = fixed_von_mises_fisher(rows, concentration)
    rows = np.vstack([rows, model.means_, -model.means_])
    assert np.isfinite(model.score_samples(rows)).all()
    assert np.isfinite(SphericalNormal(model.means_[0], concentration).logpdf(rows)).all()


def test_a_seed_fixes_the_draws_of_a_law_and_of_its_pickle():
    law = SphericalNormal([1, 2, 2], 5)
    assert_array_equal(law.rvs(4, 7), pickle.loads(pickle.dumps(law)).rvs(4, 7))
    assert law.rvs(0).shape == (0, 3)
    assert repr(law) == "SphericalNormal(mean=[0.3333, 0.6667, 0.6667], concentration=5)"


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: SphericalNormal([1], 1), "2 or more entries"),
        (lambda: SphericalNormal(np.eye(2), 1), "must be a vector"),
        (lambda: SphericalNormal([0, 0], 1), "no direction"),
        (lambda: SphericalNormal([1, np.nan], 1), "not finite"),
        (lambda: SphericalNormal([1, 0], 0), "concentration must be"),
        (lambda: SphericalNormal([1, 0], 1).logpdf([1, 0, 0]), "3 columns, but the mean has 2"),
        (lambda: SphericalNormal([1, 0], 1).logpdf([[1, 0], [0, 0]]), "row 1 is all zeros"),
        (lambda: SphericalNormal([1, 0], 1).rvs(-1), "size must be"),
        (lambda: SphericalNormal.fit(np.eye(2), method="brent"), "method must be"),
        (lambda: SphericalNormal.fit(np.eye(2), derivatives="none"), "derivatives must be"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
