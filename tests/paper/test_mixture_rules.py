from itertools import count

import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from snstream import SphericalNormalMixture, VonMisesFisherMixture
from tests.paper import reference

ROWS, _ = reference.blobs(1500, 4, 3, 0.35, seed=3)
START = {"means_init": ROWS[:3], "weights_init": [1 / 3] * 3, "concentrations_init": [5.0] * 3}


def parameters_of(model):
    return model.weights_, model.means_, model.concentrations_


def passes_until_memberships_settle(assignment, tol, weights):
    """The pass at which the root mean square change in memberships is first below `tol`."""
    parameters, before = (START["weights_init"], reference.unit(ROWS[:3]), [5.0] * 3), None
    for passes in count(1):
        now = reference.memberships(ROWS, *parameters)
        now = np.eye(3)[now.argmax(axis=1)] if assignment == "hard" else now
        if passes > 1 and np.average(((now - before) ** 2).sum(1), weights=weights) < tol**2:
            return passes
        model = SphericalNormalMixture(3, assignment=assignment, tol=0, max_iter=passes, **START)
        parameters, before = parameters_of(model.fit(ROWS, sample_weight=weights)), now


@pytest.mark.parametrize(("assignment", "tol"), [("soft", 0.03), ("soft", 0.003), ("hard", 0.05)])
@pytest.mark.parametrize("weights", [None, np.linspace(0, 2, len(ROWS))], ids=["plain", "weighted"])
def test_the_stop_on_memberships_in_and_out_of_core(tmp_path, assignment, tol, weights):
    expected = passes_until_memberships_settle(assignment, tol, weights)
    assert expected > 2
    zarr.create_array(tmp_path / "rows.zarr", data=ROWS, chunks=(800, 4))
    options = {"assignment": assignment, "stop_on": "memberships", "tol": tol, **START}
    for X in (ROWS, tmp_path / "rows.zarr"):
        model = SphericalNormalMixture(3, memory_limit="100kB", **options)
        model.fit(X, sample_weight=weights)
        assert (model.n_iter_, model.converged_) == (expected, True)


def test_the_fit_is_a_fixed_point_of_the_papers_nested_m_step():
    model = SphericalNormalMixture(3, concentration="separate", tol=1e-14, **START).fit(ROWS)
    shares = reference.memberships(ROWS, *parameters_of(model))
    assert_allclose(model.weights_, shares.mean(axis=0), atol=1e-6)
    for own, mean, scale in zip(shares.T, model.means_, model.concentrations_, strict=True):
        assert_allclose(mean, reference.frechet_mean(ROWS, own), atol=1e-6)
        loss = np.average(reference.angles_to(ROWS, mean) ** 2, weights=own)
        assert scale == pytest.approx(reference.concentration_for(3, loss), rel=1e-5)


@pytest.mark.parametrize("init", ["kmeans", "k-means++", "random"])
def test_restarts_keep_the_best_fit(estimator_class, init):
    rows, _ = reference.blobs(200, 8, 12, 0.1)
    scores = np.array(
        [
            [
                estimator_class(9, init=init, n_init=n_init, random_state=seed)
                .fit(rows)
                .score(rows)
                for n_init in (1, 4)
            ]
            for seed in range(2)
        ]
    )
    gains = scores[:, 1] - scores[:, 0]
    assert gains.min() > -1e-4
    assert gains.max() > 1e-3


@pytest.mark.parametrize("kind", [SphericalNormalMixture, VonMisesFisherMixture])
def test_sample_follows_the_fitted_mixture(kind):
    model = kind(3, concentration="separate", random_state=0, **START).fit(ROWS)
    rows, labels = model.sample(9000)
    assert_array_equal(model.sample(9000)[0], rows)
    assert not np.array_equal(model.sample(9000, random_state=1)[0], rows)
    assert stats.chisquare(np.bincount(labels), 9000 * model.weights_).pvalue > 0.01
    for label, (mean, scale) in enumerate(zip(model.means_, model.concentrations_, strict=True)):
        law = reference.angle_cdf(3, scale, chordal=kind is VonMisesFisherMixture)
        assert stats.kstest(reference.angles_to(rows[labels == label], mean), law).pvalue > 0.001


@pytest.mark.parametrize(("concentration", "free"), [("separate", 14), ("shared", 12), (8.0, 11)])
def test_criteria_count_the_free_parameters(concentration, free):
    model = SphericalNormalMixture(3, concentration=concentration, means_init=ROWS[:3]).fit(ROWS)
    joint, n = reference.log_joint(ROWS, *parameters_of(model)), len(ROWS)
    deviance = -2 * special.logsumexp(joint, axis=1).sum()
    penalties = {
        "aic": 2 * free,
        "aicc": 2 * free + 2 * free * (free + 1) / (n - free - 1),
        "bic": free * np.log(n),
        "hqic": 2 * free * np.log(np.log(n)),
    }
    for name, penalty in penalties.items():
        assert getattr(model, name)(ROWS) == pytest.approx(deviance + penalty, abs=1e-6)
    assert model.aicc(ROWS[: free + 1]) == np.inf
