"""The screen never drops a component that matters."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from snstream.kernels.scorer import WINDOW, Scorer
from tests import reference
from tests.engine.cases import gather, parameters_of


def _just_short_of_rounding(rng, shape):
    """Rounding to 8 bits loses all but one entry, and its errors line up with other vectors."""
    values = rng.choice([0, 0.0039, 0.0078], (shape[0], 1)) * np.ones(shape)
    values[np.arange(shape[0]), rng.integers(3, size=shape[0])] = 1
    return values + 1e-5 * rng.standard_normal(shape)


VECTORS = {
    "wide": lambda rng, shape: rng.standard_normal(shape),
    "narrow": lambda rng, shape: rng.standard_normal(shape) + 5,
    "spiky": lambda rng, shape: rng.standard_cauchy(shape) ** 3,
    "signs": lambda rng, shape: rng.choice([-1.0, 1.0], shape),
    "near duplicates": lambda rng, shape: np.arange(shape[1]) + 0.01 * rng.standard_normal(shape),
    "two poles": lambda rng, shape: rng.choice([-30, 30], (shape[0], 1)) + rng.normal(size=shape),
    "aligned errors": _just_short_of_rounding,
}


@pytest.mark.parametrize("kind", VECTORS)
@settings(max_examples=30)
@given(
    seed=st.integers(0, 2**32),
    n_columns=st.sampled_from([48, 67, 384, 1030]),
    n_components=st.integers(33, 90),
    concentration=st.sampled_from([1e-3, 10, 300, 1e4, 1e7]),
    separate=st.booleans(),
    geodesic=st.booleans(),
)
def test_screening_finds_all_that_scoring_every_component_finds(
    kind, seed, n_columns, n_components, concentration, separate, geodesic
):
    rng = np.random.default_rng(seed)
    means = reference.unit(VECTORS[kind](rng, (n_components, n_columns)))
    ends = means[rng.integers(n_components, size=(2, 40))]
    others = [VECTORS[name](rng, (60 if name == kind else 5, n_columns)) for name in VECTORS]
    rows = np.vstack([*others, means[:9], -means[:9], ends.sum(axis=0) + 1e-9]).astype(np.float32)
    weights = rng.dirichlet(np.full(n_components, 0.3)) * (rng.random(n_components) < 0.8)
    concentrations = concentration * 3 ** (separate * rng.uniform(-1, 1, n_components))
    model = reference.Model(means, weights / weights.sum(), concentrations, geodesic)
    scorer = Scorer(parameters_of(model))

    every = scorer.assign(rows, n_components)
    for top in (1, 4):
        found = scorer.assign(rows, top)
        assert_array_equal(found.label, every.label[:, :top])
        assert_array_equal(found.probability, every.probability[:, :top])
        assert_array_equal(found.log_density, every.log_density)
    matters = every.probability >= every.probability[:, :1] * np.exp(-WINDOW)
    assert gather(scorer, rows).n_pairs == matters.sum()
    hard_counts = gather(scorer, rows, assignment="hard").counts
    assert_array_equal(hard_counts, np.bincount(every.label[:, 0], minlength=n_components))
    assert not hard_counts[weights == 0].any()
