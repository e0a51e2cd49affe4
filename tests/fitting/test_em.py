"""One pass an iteration reaches the optimum of the paper's nested EM."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose

from snstream import GeodesicKMeans, SphericalKMeans, SphericalNormalMixture, VonMisesFisherMixture
from tests import reference
from tests.cases import planted


@pytest.fixture(scope="module", params=["household", "embeddings"])
def problem(request, shared_data):
    """Rows, and a start."""
    if request.param == "household":
        rows = np.loadtxt(
            shared_data / "household.csv", delimiter=",", skiprows=1, usecols=(0, 3, 1)
        )
        return rows, _start(rows[[0, 22, 35]], 20.0)
    return _from_topics(shared_data / "minilm" / "agnews", slice(None, None, 19))


def _from_topics(folder, subset):
    """Rows, and a start at the averages of their topics."""
    rows = np.load(folder / "embeddings.npy")[subset]
    topics = np.array((folder / "labels.txt").read_text().splitlines())[subset]
    return rows, _start([rows[topics == t].mean(axis=0) for t in np.unique(topics)], 300.0)


def _start(means, concentration):
    weights = np.arange(10, 10 + len(means))
    return reference.Model(
        reference.unit(means), weights / weights.sum(), np.full(len(means), concentration)
    )


def _mixture(start, concentration="shared", max_iter=120, **options):
    if isinstance(concentration, str):
        options["concentrations_init"] = start.concentrations
    return (SphericalNormalMixture if start.geodesic else VonMisesFisherMixture)(
        len(start.means),
        concentration=concentration,
        means_init=start.means,
        weights_init=start.weights,
        max_iter=max_iter,
        **{"tol": 0, **options},
    )


def _assert_reached(model, expected, rows, hard=False):
    assert_allclose(model.means_, expected.means, rtol=0, atol=1e-5)
    assert_allclose(model.weights_, expected.weights, rtol=0, atol=1e-5)
    if expected.mixture:
        assert_allclose(model.concentrations_, expected.concentrations, rtol=1e-5)
    objective = reference.memberships(expected, reference.unit(rows), hard)[1].mean()
    assert _likelihoods(model)[-1] == pytest.approx(objective, abs=1e-4)
    _assert_never_falls(model, rows)


def _likelihoods(model):
    return [s["log_likelihood"] for s in model.history_ if s["log_likelihood"] is not None]


def _assert_never_falls(model, rows):
    rounding = 1e-10 if rows.dtype == np.float64 else 1e-5
    assert all(after >= before - rounding for before, after in pairwise(_likelihoods(model)))


@pytest.mark.parametrize("geodesic", [True, False], ids=["normal", "vmf"])
@pytest.mark.parametrize("assignment", ["soft", "hard"])
@pytest.mark.parametrize("concentration", ["shared", "separate", "fixed"])
def test_mixtures_reach_the_nested_optimum(problem, concentration, assignment, geodesic):
    rows, start = problem
    start, hard = start._replace(geodesic=geodesic), assignment == "hard"
    rule = float(start.concentrations[0]) if concentration == "fixed" else concentration
    expected = reference.nested_em(start, reference.unit(rows), rule, hard)
    _assert_reached(_mixture(start, rule, assignment=assignment).fit(rows), expected, rows, hard)


@pytest.mark.parametrize("kind", [GeodesicKMeans, SphericalKMeans])
def test_k_means_reach_the_nested_optimum(problem, kind):
    rows, start = problem
    start = start._replace(geodesic=kind is GeodesicKMeans, mixture=False)
    expected = reference.nested_em(start, reference.unit(rows), 1.0)
    model = kind(len(start.means), means_init=start.means, max_iter=60, tol=0).fit(rows)
    _assert_reached(model, expected, rows)
    assert model.inertia_ == pytest.approx(-model.score(rows))


def test_the_screen_reaches_the_nested_optimum(shared_data):
    rows, start = _from_topics(shared_data / "minilm" / "banking77", slice(None, None, 25))
    expected = reference.nested_em(start, reference.unit(rows))
    _assert_reached(_mixture(start, max_iter=100).fit(rows), expected, rows)


@pytest.mark.parametrize("assignment", ["soft", "hard"])
def test_a_crude_start_ends_at_an_optimum_of_nested_em(shared_data, assignment):
    # The first steps differ from the nested ones, so it may be another of the many optima.
    rows = np.load(shared_data / "minilm" / "stackoverflow" / "embeddings.npy")[::50]
    model, hard = (
        _mixture(_start(rows[:4], 300.0), assignment=assignment).fit(rows),
        assignment == "hard",
    )
    reached = reference.Model(model.means_, model.weights_, model.concentrations_)
    _assert_reached(
        model, reference.nested_em(reached, reference.unit(rows), hard=hard), rows, hard
    )


@pytest.mark.parametrize("concentration", ["shared", "separate"])
@pytest.mark.parametrize("assignment", ["soft", "hard"])
def test_row_weights_equal_repeated_rows(problem, concentration, assignment):
    rows, start = problem
    repeats = np.random.default_rng(0).integers(0, 4, len(rows))
    weighted, repeated = (_mixture(start, concentration, 8, assignment=assignment) for _ in "ab")
    weighted.fit(rows, sample_weight=repeats)
    repeated.fit(np.repeat(rows, repeats, axis=0))
    for name in ("means_", "weights_", "concentrations_"):
        assert_allclose(getattr(weighted, name), getattr(repeated, name), rtol=1e-5, atol=1e-6)
    assert_allclose(_likelihoods(weighted), _likelihoods(repeated), rtol=1e-6)


def test_a_step_that_overshoots_is_replaced_by_the_safe_one():
    # The rows lie along one great circle, so the loss curves far more than the step assumes.
    angle = np.linspace(-1.45, 1.45, 41)
    rows = np.zeros((41, 30))
    rows[:, 0], rows[:, 1] = np.cos(angle * 1.5), np.sin(angle * 1.5)
    start = _start(np.eye(30)[:1] + 0.02 * np.eye(30)[1], 20.0)
    start = start._replace(concentrations=np.ones(1))
    model = _mixture(start, 1.0, 40).fit(rows)
    assert any("step shortened" in entry["stage"] for entry in model.history_)
    _assert_reached(model, reference.nested_em(start, rows, 1.0), rows)


@pytest.mark.parametrize("n_columns", [3, 20, 384])
@pytest.mark.parametrize("cosine", [0.3, 0, -0.3, -0.9])
@pytest.mark.parametrize("noise", [0.5, 3])
def test_a_single_unchecked_step_from_a_poor_start_gains(n_columns, cosine, noise):
    rows, _, (mean,) = planted(500, n_columns, 1, noise=noise)
    across = reference.unit(np.roll(mean, 1) - (np.roll(mean, 1) @ mean) * mean)
    start = _start([cosine * mean + np.sqrt(1 - cosine**2) * across], 1e-3)
    model = _mixture(start, max_iter=1).fit(rows)
    assert model.score(rows) > _likelihoods(model)[0] - 1e-3


@pytest.mark.parametrize("assignment", ["soft", "hard"])
def test_the_stop_on_memberships_is_the_first_pass_that_moves_them_little(problem, assignment):
    rows, start = problem
    options = {"assignment": assignment, "stop_on": "memberships", "tol": 1e-3}
    stopped = _mixture(start, **options).fit(rows)
    assert stopped.converged_

    def memberships_in_pass(number):
        fitted = start
        if number > 1:
            model = _mixture(start, max_iter=number - 1, assignment=assignment).fit(rows)
            fitted = reference.Model(model.means_, model.weights_, model.concentrations_)
        return reference.memberships(fitted, reference.unit(rows), assignment == "hard")[0]

    last_passes = map(memberships_in_pass, range(1, stopped.n_iter_ + 1)[-3:])
    *earlier, last = (np.linalg.norm(b - a) / np.sqrt(len(rows)) for a, b in pairwise(last_passes))
    assert last < 1e-3 <= min(earlier, default=1)
