import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from snstream.model.concentration import MAX_CONCENTRATION, MIN_CONCENTRATION, solve_concentration
from snstream.model.family import SPHERICAL_NORMAL, VON_MISES_FISHER
from snstream.model.radial import radial_law

DIMENSIONS = [1, 2, 3, 20, 383, 1535, 100_000]
families = pytest.mark.parametrize(
    "family", [SPHERICAL_NORMAL, VON_MISES_FISHER], ids=["sn", "vmf"]
)


@pytest.fixture(params=["newton exact", "newton finite", "halley exact", "halley finite"])
def solver(request):
    return request.param.split()


@pytest.fixture(scope="module")
def quadrature(shared_data):
    return np.loadtxt(shared_data / "log_normalizer.csv", delimiter=",", skiprows=1)


def test_the_normaliser_matches_high_precision_quadrature(quadrature):
    for p, concentration, log_normalizer, mean_squared_angle in quadrature:
        law = radial_law(SPHERICAL_NORMAL, int(p), concentration)
        # Beyond 5e5 in size, neighbouring floats lie more than 1e-10 apart.
        assert law.log_normalizer == pytest.approx(log_normalizer, abs=1e-10, rel=3e-16)
        assert law.mean == pytest.approx(mean_squared_angle, abs=0, rel=1e-10)


def test_roots_match_high_precision_quadrature(quadrature, solver):
    for p, concentration, _, mean_squared_angle in quadrature:
        root = solve_concentration(SPHERICAL_NORMAL, int(p), mean_squared_angle, *solver)
        assert root == pytest.approx(concentration, rel=1e-8, abs=1e-11 * p)


@families
def test_every_concentration_is_recovered(family, solver):
    concentrations = np.geomspace(1e-3, 1e7, 41)
    for p in DIMENSIONS:
        mean_loss = radial_law(family, p, concentrations).mean
        roots = solve_concentration(family, p, mean_loss, *solver)
        # Near the uniform law the loss depends on λ / p, so that is what its digits determine.
        assert_allclose(roots, concentrations, rtol=1e-8, atol=1e-11 * p)


@families
def test_losses_without_a_root_get_the_limits(family, solver):
    for p in DIMENSIONS:
        uniform = float(radial_law(family, p, 1e-12).mean)
        losses = np.array([0, 1e-300, 1e-12, uniform, 1.01 * uniform, np.pi**2])
        expected = 3 * [MAX_CONCENTRATION] + 3 * [MIN_CONCENTRATION]
        assert_array_equal(solve_concentration(family, p, losses, *solver), expected)
