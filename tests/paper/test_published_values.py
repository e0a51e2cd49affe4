import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.metrics import normalized_mutual_info_score

from snstream import SphericalNormal, SphericalNormalMixture
from tests.paper import reference


@pytest.fixture(scope="module")
def household(shared_data):
    table = pd.read_csv(shared_data / "household.csv")
    return table[["housing", "service", "food"]].to_numpy(), table["gender"].to_numpy(str)


def paper_fit(X, count):
    """About one k-means start in 15 misses the optimum at K=3, hence the restarts."""
    options = {"concentration": "separate", "init": "kmeans", "n_init": 5, "random_state": 0}
    return SphericalNormalMixture(count, **options).fit(X)


@pytest.mark.parametrize("step", ["curvature", "line-search", "fixed"])
@pytest.mark.parametrize("method", ["newton", "halley"])
@pytest.mark.parametrize("derivatives", ["exact", "finite"])
def test_household_by_gender(household, step, method, derivatives):
    X, gender = household
    expected = {
        "female": ([0.9544, 0.2662, 0.1352], 95.743),
        "male": ([0.6438, 0.4079, 0.6474], 19.639),
    }
    for group, (mean, concentration) in expected.items():
        options = {"step": step, "method": method, "derivatives": derivatives}
        law = SphericalNormal.fit(X[gender == group], **options)
        assert_allclose(law.mean, mean, atol=5e-5)
        assert law.concentration == pytest.approx(concentration, abs=5e-4)


@pytest.mark.parametrize(
    ("count", "log_likelihood", "indices"),
    [(2, 8.305, [0.7385, 0.5920, 0.5105]), (3, 24.830, [0.8603, 0.7275, 0.7244])],
)
def test_household_mixtures(household, count, log_likelihood, indices):
    X, gender = household
    model = paper_fit(X, count)
    labels = model.predict(X)
    nmi = normalized_mutual_info_score(gender, labels, average_method="geometric")
    assert len(X) * model.score(X) == pytest.approx(log_likelihood, abs=5e-4)
    assert_allclose([*reference.pair_indices(gender, labels), nmi], indices, atol=5e-5)


def test_household_criteria(household):
    X, _ = household
    models = {count: paper_fit(X, count) for count in range(1, 6)}
    lowest = {
        name: min(models, key=lambda count: getattr(models[count], name)(X))
        for name in ("aic", "aicc", "bic", "hqic")
    }
    assert lowest.pop("aic") != 3
    assert set(lowest.values()) == {3}
    assert models[3].bic(X) == pytest.approx(-9.08, abs=5e-3)


def test_household_has_a_better_optimum_than_the_published_one(household):
    X, gender = household
    options = {"concentration": "separate", "init": "random", "n_init": 20, "random_state": 0}
    model = SphericalNormalMixture(2, **options).fit(X)
    assert len(X) * model.score(X) == pytest.approx(11.885, abs=5e-4)
    assert reference.pair_indices(gender, model.predict(X))[0] == pytest.approx(0.95)


def test_classic3_with_the_defaults(shared_data):
    X = TfidfTransformer().fit_transform(sparse.load_npz(shared_data / "classic3/counts.npz"))
    truth = np.loadtxt(shared_data / "classic3/labels.txt", dtype=str)
    labels = SphericalNormalMixture(3, random_state=0).fit_predict(X)
    assert normalized_mutual_info_score(truth, labels) >= 0.94
