"""The screen never drops a component that matters."""

from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from snstream.kernels.scorer import WINDOW, Scorer
from snstream.kernels.sweeps import subspace
from snstream.kernels.sweeps.packing import screen_instructions
from tests import reference
from tests.cases import check_against_reference, gather, parameters_of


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
    _check_screen(kind, seed, n_columns, n_components, concentration, separate, geodesic)


@pytest.mark.skipif(not screen_instructions(), reason="sketches need the integer screen")
@pytest.mark.parametrize("kind", VECTORS)
@settings(max_examples=8)
@given(
    seed=st.integers(0, 2**32),
    n_columns=st.sampled_from([131, 192]),
    concentration=st.sampled_from([10, 300, 1e4, 1e7]),
    left_out=st.sampled_from([0.99, 0.6]),
)
def test_screening_sketches_finds_all_that_scoring_every_component_finds(
    kind, seed, n_columns, concentration, left_out
):
    always = {"MIN_COMPONENTS": 0, "_ROWS_THAT_PAY": 0, "_PAIR_COST": 0, "_LEFT_OUT": [left_out]}
    with (
        patch.multiple(subspace, **always),
        patch.object(subspace, "with_sketches", wraps=subspace.with_sketches) as sketching,
    ):
        _check_screen(kind, seed, n_columns, 400, concentration, True, True)
    assert sketching.called


@pytest.mark.skipif(not screen_instructions(), reason="sketches need the integer screen")
@pytest.mark.parametrize(("decay", "sketched"), [(0.96, True), (1, False)])
def test_sketches_serve_where_the_means_lie_near_a_subspace_and_change_no_bit(decay, sketched):
    rng = np.random.default_rng(0)
    vectors = rng.standard_normal((2048 + 13_000, 160)) * decay ** np.arange(160)
    means, rows = reference.unit(vectors[:2048]), vectors[2048:].astype(np.float32)
    model = reference.Model(means, np.full(2048, 1 / 2048), np.full(2048, 500.0))
    with patch.object(subspace, "with_sketches", wraps=subspace.with_sketches) as sketching:
        found = gather(scorer := Scorer(parameters_of(model)), rows)
        check_against_reference(model, rows[:200], tolerance=1e-3, scorer=scorer)
    assert sketching.called == sketched
    with patch.object(subspace, "MIN_COMPONENTS", 10**9):
        assert_array_equal(found.sums, gather(Scorer(parameters_of(model)), rows).sums)


def _check_screen(kind, seed, n_columns, n_components, concentration, separate, geodesic):
    rng = np.random.default_rng(seed)
    means = reference.unit(VECTORS[kind](rng, (n_components, n_columns)))
    ends = means[rng.integers(n_components, size=(2, 40))]
    others = [VECTORS[name](rng, (60 if name == kind else 5, n_columns)) for name in VECTORS]
    rows = np.vstack([*others, means[:9], -means[:9], ends.sum(axis=0) + 1e-9]).astype(np.float32)
    weights = rng.dirichlet(np.full(n_components, 0.3)) * (rng.random(n_components) < 0.8)
    concentrations = concentration * 3 ** (separate * rng.uniform(-1, 1, n_components))
    model = reference.Model(means, weights / weights.sum(), concentrations, geodesic)
    scorer = Scorer(parameters_of(model))

    every = Scorer(parameters_of(model)).assign(rows, n_components)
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
