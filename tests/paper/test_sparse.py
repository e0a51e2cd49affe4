import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse


def term_counts():
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.gamma(0.3, 1.5, (3, 40))[np.arange(120) % 3]).astype(float)
    assert counts.any(axis=1).all()
    return counts


def with_duplicates(dense):
    """Each value as two entries of opposite sign, in falling column order."""
    rows, columns = np.nonzero(dense[:, ::-1])
    columns = dense.shape[1] - 1 - columns
    values = np.column_stack([dense[rows, columns] + 2, np.full(len(rows), -2.0)]).ravel()
    starts = 2 * np.searchsorted(rows, np.arange(len(dense) + 1))
    return sparse.csr_array((values, columns.repeat(2), starts), shape=dense.shape)


def unsorted(dense):
    flipped = sparse.csr_array(dense[:, ::-1])
    arrays = flipped.data, dense.shape[1] - 1 - flipped.indices, flipped.indptr
    return sparse.csr_array(arrays, shape=dense.shape)


def wide_indices(dense):
    matrix = sparse.csr_array(dense)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


FORMS = {
    "csr": sparse.csr_array,
    "csr matrix": sparse.csr_matrix,
    "csc": sparse.csc_array,
    "coo": sparse.coo_array,
    "duplicates": with_duplicates,
    "coo duplicates": lambda dense: with_duplicates(dense).tocoo(),
    "unsorted": unsorted,
    "wide indices": wide_indices,
    "int64": lambda dense: sparse.csr_array(dense.astype(np.int64)),
    "uint8": lambda dense: sparse.csr_array(dense.astype(np.uint8)),
    "float32": lambda dense: sparse.csr_array(dense.astype(np.float32)),
}


def contents(matrix):
    indices = matrix.coords if matrix.format == "coo" else (matrix.indices, matrix.indptr)
    return pickle.dumps((matrix.data, indices))


@pytest.mark.parametrize("form", FORMS)
def test_sparse_rows_give_the_dense_fit_and_stay_unchanged(estimator_class, form):
    dense, weights = term_counts(), np.linspace(0.5, 2, 120)
    matrix = FORMS[form](dense)
    before = contents(matrix)
    expected, model = (
        estimator_class(3, means_init=dense[:3], tol=0, max_iter=6).fit(X, sample_weight=weights)
        for X in (dense, matrix)
    )
    assert_allclose(model.means_, expected.means_, atol=1e-7)
    assert_array_equal(model.predict(matrix), expected.predict(dense))
    assert_allclose(model.transform(matrix), expected.transform(dense), atol=1e-7)
    assert model.score(matrix) == pytest.approx(expected.score(dense), rel=1e-7)
    if hasattr(model, "predict_proba"):
        assert_allclose(model.predict_proba(matrix), expected.predict_proba(dense), atol=1e-6)
    assert contents(matrix) == before


@pytest.mark.parametrize("init", ["auto", "kmeans", "k-means++"])
def test_every_start_finds_the_dense_clusters(estimator_class, init):
    dense = term_counts()
    matrix = with_duplicates(dense)
    before = contents(matrix)
    expected, labels = (
        estimator_class(3, init=init, random_state=0).fit_predict(X) for X in (dense, matrix)
    )
    assert_array_equal(labels, expected)
    assert contents(matrix) == before


@pytest.mark.parametrize("cancelling", [False, True], ids=["no entries", "entries that cancel"])
def test_empty_rows_are_refused_or_skipped(estimator_class, cancelling):
    dense = term_counts()
    matrix = with_duplicates(dense)
    for row in (7, 119):
        dense[row] = 0
        matrix.data[matrix.indptr[row] : matrix.indptr[row + 1] : 2] = 2
    matrix = matrix if cancelling else sparse.csr_array(dense)
    with pytest.raises(ValueError, match="row 7 is all zeros"):
        estimator_class(3, random_state=0).fit(matrix)
    model = estimator_class(3, on_invalid="skip", random_state=0)
    labels = model.fit_predict(matrix)
    assert_array_equal(np.flatnonzero(labels == -1), [7, 119])
    assert model.n_skipped_ == 2
    assert_array_equal(labels, model.predict(dense))


def test_a_wide_matrix_is_never_made_dense(estimator_class):
    rng, n_rows, n_columns = np.random.default_rng(0), 4000, 100_000
    places = np.arange(n_rows).repeat(5), rng.integers(n_columns, size=5 * n_rows)
    matrix = sparse.csr_array((np.ones(5 * n_rows), places), shape=(n_rows, n_columns))
    model = estimator_class(2, init="k-means++", tol=0, max_iter=2, random_state=0)
    model.fit(matrix[:10])  # so that compiling is not measured
    tracemalloc.start()
    try:
        model.fit_predict(matrix)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < n_rows * n_columns / 4
