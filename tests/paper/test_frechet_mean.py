import dask.array as da
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from snstream import SphericalNormal, frechet_mean
from tests.paper import reference

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
steps = pytest.mark.parametrize("step", ["curvature", "line-search", "fixed"])


@steps
@pytest.mark.parametrize(
    ("n_columns", "spread"), [(2, 0.4), (3, 1e-4), (6, 0.6), (384, 0.1), (384, 0.4)]
)
def test_every_rule_reaches_the_weighted_mean(step, n_columns, spread):
    rows, _ = reference.blobs(200, n_columns, 1, spread)
    weights = np.random.default_rng(1).integers(4, size=200)
    expected = reference.frechet_mean(rows, weights)
    assert_allclose(frechet_mean(rows, weights, step=step), expected, atol=1e-10)


@steps
@pytest.mark.parametrize("dtype", [np.float32, np.float16, np.int8])
def test_narrow_rows_converge_as_far_as_their_digits_allow(step, dtype):
    rows = (20 * reference.blobs(500, 64, 1, 0.2)[0]).astype(dtype)
    expected = reference.frechet_mean(rows.astype(float))
    assert_allclose(frechet_mean(rows, step=step), expected, atol=2e-6)


@steps
def test_rows_along_one_great_circle_do_not_make_the_steps_overshoot(step):
    angles, rows = np.array([-1.55, -1.5, 1.45, 1.5, 1.55]), np.zeros((5, 50))
    rows[:, 0], rows[:, 1] = np.cos(angles), np.sin(angles)
    mean = frechet_mean(rows, step=step)
    assert np.arctan2(mean[1], mean[0]) == pytest.approx(angles.mean(), abs=1e-10)


@steps
@pytest.mark.parametrize(("weights", "angle"), [([1, 1], np.pi / 2), ([2, 1], np.pi / 3)])
def test_opposite_rows_meet_between_them(step, weights, angle):
    mean = frechet_mean([[1.0, 0, 0], [-1, 0, 0]], weights, step=step)
    assert np.arccos(mean[0]) == pytest.approx(angle, abs=1e-9)


def test_a_fixed_step_is_a_quarter_of_the_gradient():
    rows, _ = reference.blobs(50, 4, 2, 0.3)
    start = reference.unit(reference.unit(rows).mean(axis=0))
    tangent = 0.25 * 2 * reference.mean_log_map(rows, start)
    length = np.linalg.norm(tangent)
    expected = np.cos(length) * start + np.sin(length) * tangent / length
    assert_allclose(frechet_mean(rows, step="fixed", tol=0, max_iter=1), expected, atol=1e-12)
    with pytest.warns(ConvergenceWarning, match="did not settle in 1 steps"):
        frechet_mean(rows, step="fixed", max_iter=1)


def test_every_kind_of_source_gives_the_same_fit(tmp_path):
    distributed = pytest.importorskip("distributed")
    rows, _ = reference.blobs(6000, 12, 1, 0.3)
    weights, store = np.linspace(0, 1, len(rows)), tmp_path / "rows.zarr"
    zarr.create_array(store, data=rows, chunks=(1500, 12))
    expected = SphericalNormal.fit(rows, weights)
    laws = [
        SphericalNormal.fit(X, weights, memory_limit="100kB")
        for X in (store, da.from_array(rows, chunks=(2000, 5)), sparse.csr_array(rows))
    ]
    options = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp"}
    with distributed.Client(processes=False, n_workers=1, **options) as client:
        laws.append(SphericalNormal.fit(store, weights))
        assert client.cluster.scheduler.n_tasks > 0
    for law in laws:
        assert_allclose(law.mean, expected.mean, atol=1e-11)
        assert law.concentration == pytest.approx(expected.concentration, rel=1e-10)


def test_invalid_rows_are_refused_or_skipped():
    rows, _ = reference.blobs(20, 4, 1, 0.3)
    rows[17] = np.nan
    with pytest.raises(ValueError, match="row 17 is null or holds NaN"):
        frechet_mean(rows)
    assert_array_equal(frechet_mean(rows[:18], on_invalid="skip"), frechet_mean(rows[:17]))
    with pytest.raises(ValueError, match="all rows are invalid"):
        frechet_mean(rows[17:18], on_invalid="skip")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step": "newton"}, "step must be one of"),
        ({"tol": -1}, "tol must be"),
        ({"max_iter": 0}, "max_iter must be"),
        ({"sample_weight": [1, -1]}, "row 1 is negative"),
        ({"sample_weight": [0, 0]}, "not zero"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        frechet_mean(np.eye(2), **options)
