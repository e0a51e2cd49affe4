import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from snstream import SphericalKMeans, SphericalNormalMixture, load, merge
from tests import reference
from tests.planted import planted, shuffled

ROWS, _ = shuffled(*planted([1500, 500, 300, 100], 16, 0.8))


def largest_share(labels, count, weights=None):
    sizes = np.bincount(labels, weights, count)
    return sizes.max() / sizes.mean()


def test_sizes_are_even_and_a_saved_model_agrees(estimator_class, tmp_path):
    model = estimator_class(6, balanced=True, init="k-means++", random_state=0)
    labels = model.fit_predict(ROWS)
    assert largest_share(labels, 6) <= 1.05
    assert_allclose(model.weights_, np.bincount(labels) / len(ROWS))
    model.save(tmp_path / "model.npz")
    assert_array_equal((again := load(tmp_path / "model.npz")).predict(ROWS), labels)
    with np.load(tmp_path / "model.npz") as archive:
        cosines = reference.unit(ROWS.astype(float)) @ archive["means"].T
        losses = np.arccos(cosines) ** 2 if model._family.geodesic else 2 - 2 * cosines
        assert np.mean((losses - archive["biases"]).argmin(axis=1) == labels) > 0.999
    assert again.balanced
    assert largest_share(again.update(ROWS[:200]).predict(ROWS), 6) <= 1.1


def test_passes_even_out_what_a_small_sample_leaves():
    rows, _ = shuffled(*planted([20_000, 9000, 1000], 16, 1.0))
    weights = np.random.default_rng(0).uniform(0.5, 2, len(rows))
    model = SphericalKMeans(24, balanced=True, random_state=0, memory_limit="400kB")
    assert largest_share(model.fit_predict(rows, None, weights), 24, weights) <= 1.05
    assert model.n_iter_ > 1


def test_densities_know_no_biases():
    model = SphericalNormalMixture(4, balanced=True, random_state=0).fit(ROWS)
    plain = SphericalNormalMixture(4, random_state=0).fit(ROWS)
    assert plain.score(ROWS) - 3 < model.score(ROWS) < plain.score(ROWS)
    assert_array_equal(model.predict_proba(ROWS).argmax(axis=1), model.predict(ROWS))


@pytest.mark.filterwarnings("ignore:.*have no rows")
def test_what_cannot_be_balanced_is_warned_of_or_refused():
    model = SphericalKMeans(4, balanced=True, random_state=0)
    with pytest.warns(UserWarning, match="times its share in spite of balancing"):
        model.fit(np.vstack([ROWS[:300], ROWS[[0] * 300]]))
    for action in (model.partial_fit, lambda X: model.update(X, True), lambda _: merge([model])):
        with pytest.raises(ValueError, match=r"cannot keep .*clusters"):
            action(ROWS)
    with pytest.raises(ValueError, match="does not go with tol"):
        model.set_params(tol=1e-3).fit(ROWS)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("kind", [SphericalKMeans, SphericalNormalMixture])
def test_an_update_keeps_the_clusters_even_or_says_so(kind):
    old, new = np.array_split(ROWS, 2)
    model = kind(4, balanced=True, init="k-means++", random_state=0)
    labels = model.fit_predict(old)
    assert_array_equal(model.update(new).predict(old), labels)
    assert_allclose(model.weights_, np.bincount(model.predict(ROWS)) / len(ROWS))
    assert largest_share(model.predict(ROWS), 4) <= 1.1
    with pytest.warns(UserWarning, match="cluster 2 has .* times its share .* --full"):
        model.update(old[labels == 2])
    rows = np.vstack([ROWS, old[labels == 2] + 0.01])
    assert largest_share(model.update(rows, full=True).predict(rows), 4) <= 1.1
