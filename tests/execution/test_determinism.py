"""From a given start, threads and memory change nothing, and chunking only the rounding."""

import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats

from snstream import SphericalNormalMixture
from snstream.execution.plan import fold_tree
from snstream.kernels.scorer import Scorer
from tests import reference
from tests.cases import contested, gather, parameters_of

MODEL, ROWS = contested(45_000, 50, 35)
ROWS = ROWS.astype(np.float32)


def _fit(X, assignment="soft", concentration=60.0, **options):
    return SphericalNormalMixture(
        35,
        assignment=assignment,
        means_init=MODEL.means,
        concentrations_init=concentration,
        max_iter=3,
        tol=0,
        **{"random_state": 0, **options},
    ).fit(X)


def _store(path, chunks, dtype="f4"):
    zarr.create_array(path, data=ROWS.astype(dtype), chunks=chunks, compressors=None)
    return path


@pytest.mark.parametrize("kind", ["array", "csr", "small chunks", "one chunk", "dense memberships"])
@pytest.mark.parametrize("assignment", ["soft", "stochastic"])
@pytest.mark.slow_but_first
def test_threads_and_memory_change_no_bit(kind, assignment, tmp_path):
    X = sparse.csr_array(ROWS) if kind == "csr" else ROWS
    if "chunk" in kind:
        X = _store(tmp_path / "rows.zarr", ROWS.shape if kind == "one chunk" else (1700, 50))
    concentration = 3.0 if kind == "dense memberships" else 60.0
    first, *others = (
        _fit(X, assignment, concentration, n_jobs=threads, memory_limit=memory)
        for threads, memory in [(1, None), (2, "100kB"), (8, "60MB"), (8, None)]
    )
    for other in others:
        for name in ("means_", "weights_", "concentrations_"):
            assert_array_equal(getattr(other, name), getattr(first, name))
        assert other.history_ == first.history_


@pytest.mark.parametrize("assignment", ["soft", "hard", "stochastic"])
@pytest.mark.parametrize(("dtype", "rounding"), [("f4", 1e-7), ("f8", 1e-13)])
@pytest.mark.slow_but_first
def test_chunking_changes_only_the_rounding(assignment, dtype, rounding, tmp_path):
    expected = _fit(ROWS.astype(dtype), assignment)
    for index, chunks in enumerate([(997, 50), (20_000, 50), (30_000, 7)]):
        found = _fit(_store(tmp_path / f"{index}.zarr", chunks, dtype), assignment)
        assert_allclose(found.means_, expected.means_, rtol=0, atol=rounding)
        assert_allclose(found.weights_, expected.weights_, rtol=0, atol=rounding)


def test_stochastic_fits_follow_the_seed():
    one, other = (_fit(ROWS[:3000], "stochastic", random_state=seed) for seed in (1, 2))
    assert np.abs(one.weights_ - other.weights_).max() > 1e-4


@pytest.mark.parametrize("dense_memberships", [False, True])
def test_draws_follow_the_memberships_across_rows_and_across_keys(dense_memberships):
    broad = MODEL._replace(concentrations=MODEL.concentrations / 20)
    scorer = Scorer(parameters_of(broad), dense_memberships)
    law = reference.memberships(broad, reference.unit(ROWS[:1]))[0][0]
    copies = np.repeat(ROWS[:1], 50_000, axis=0)
    across_rows = gather(scorer, copies, assignment="stochastic", key=5, first_row=2**33).counts
    across_keys = sum(
        gather(scorer, ROWS[:1], assignment="stochastic", key=key).counts for key in range(2000)
    )
    for counts in (across_rows, across_keys):
        assert stats.chisquare(counts, law * counts.sum()).pvalue > 1e-3


def test_results_are_summed_once_each_in_order_and_in_groups_of_eight():
    for count in range(1, 600):
        assert fold_tree(([n] for n in range(count)), list.__add__) == list(range(count))
    grouped = fold_tree("abcdefghij", lambda left, right: f"({left}{right})")
    assert grouped == "((((((((ab)c)d)e)f)g)h)(ij))"
