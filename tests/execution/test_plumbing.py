"""Labels that agree, memory that is respected, and data that is read no more than it must be."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal
from scipy import sparse
from threadpoolctl import threadpool_info, threadpool_limits

from snstream import (
    GeodesicKMeans,
    SphericalKMeans,
    SphericalNormalMixture,
    VonMisesFisherMixture,
    load,
)
from snstream.execution.resources import PROCESS_BYTES, Resources, available_cores
from tests.cases import planted
from tests.io.stores import WatchedStore

KINDS = [SphericalNormalMixture, VonMisesFisherMixture, GeodesicKMeans, SphericalKMeans]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n_components", [4, 35])
def test_all_ways_to_labels_agree_after_one_pass(kind, n_components, tmp_path):
    rows = planted(500, 50, n_components, noise=3)[0]
    model = kind(n_components, init="random", max_iter=1, tol=0, random_state=0)
    labels = model.fit_predict(rows)
    model.save(tmp_path / "model.npz")
    model.predict(rows, out=tmp_path / "labels.npy")
    assert_array_equal(model.predict(rows), labels)
    assert_array_equal(load(tmp_path / "model.npz").predict(rows), labels)
    assert_array_equal(np.load(tmp_path / "labels.npy"), labels)
    assert_array_equal([model.predict(row[None])[0] for row in rows[:60]], labels[:60])
    if hasattr(model, "predict_proba"):
        assert_array_equal(model.predict_proba(rows).argmax(axis=1), labels)
    else:
        assert_array_equal(model.labels_, labels)


def test_a_dense_result_that_cannot_fit_is_refused_naming_top():
    rows, _, means = planted(1000, 4, 1000)
    model = SphericalNormalMixture(1000, concentration=50, means_init=means, max_iter=1, tol=0)
    model.fit(rows).set_params(memory_limit="1GB")
    for method in (model.predict_proba, model.transform):
        with pytest.raises(ValueError, match=r"8,000 MB.*top=3"):
            method(np.broadcast_to(rows[0], (1_000_000, 4)))
    top, dense = model.predict_proba(rows, top=3), model.predict_proba(rows)
    np.testing.assert_allclose(np.sort(top.data.reshape(-1, 3)), np.sort(dense)[:, -3:], atol=1e-6)


@pytest.mark.parametrize("init", ["auto", "kmeans"])
def test_two_fits_at_once_are_right_and_leave_the_blas_setting(init):
    def fit(seed):
        rows = planted(9000, 50, 12, seed)[0]
        return SphericalNormalMixture(12, init=init, random_state=seed, n_jobs=2).fit(rows).means_

    def blas_threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before, one_by_one = blas_threads(), [fit(0), fit(1)]
        with ThreadPoolExecutor(2) as pool:
            assert_array_equal(list(pool.map(fit, [0, 1])), one_by_one)
        assert blas_threads() == before


def _watched(rows, chunks):
    store = WatchedStore(zarr.storage.MemoryStore())
    array = zarr.create_array(store, data=rows, chunks=chunks)
    store.reads.clear()
    return array, store.reads


@pytest.mark.parametrize("chunks", [(3000, 20), (15_000, 3), (20_000, 20)])
def test_what_fits_in_the_budget_is_read_once(chunks):
    array, reads = _watched(planted(20_000, 20, 5)[0], chunks)
    SphericalNormalMixture(5, random_state=0, max_iter=3, tol=0).fit_predict(array)
    assert len(reads) == len(set(reads)) == array.nchunks


@pytest.mark.parametrize("chunks", [(3000, 20), (15_000, 3), (40_000, 7)])
@pytest.mark.parametrize("n_jobs", [1, 3])
def test_beyond_the_budget_each_chunk_is_decoded_once_a_pass(chunks, n_jobs):
    rows, _, means = planted(40_000, 20, 5)
    array, reads = _watched(rows, chunks)
    options = {"max_iter": 3, "tol": 0, "memory_limit": "100kB", "n_jobs": n_jobs}
    SphericalNormalMixture(5, concentration=50, means_init=means, **options).fit(array)
    assert list(Counter(reads).values()) == [3] * array.nchunks


@pytest.mark.parametrize("layout", [np.float16, np.float32, np.float64, sparse.csr_array])
def test_the_callers_arrays_are_left_as_they_were(layout):
    def arrays():
        rows, _, means = planted(300, 20, 3)
        return layout(7 * rows), 3 * means, np.arange(1.0, 4), np.arange(300.0)

    rows, means, weights, row_weights = given = arrays()
    for start in ({}, {"means_init": means, "weights_init": weights}):
        model = SphericalNormalMixture(3, random_state=0, **start).fit(rows, None, row_weights)
        model.update(rows).partial_fit(rows, None, row_weights).predict_proba(rows)
    for used, fresh in zip(given, arrays(), strict=True):
        assert not (used != fresh).sum()


def test_limits_are_read_as_users_write_them():
    assert Resources.of("1GB", 3) == Resources(10**9 - PROCESS_BYTES, 3)
    assert Resources.of("2 GiB").memory == Resources.of(2**31).memory
    assert Resources.of(None, -1).n_threads == Resources.of().n_threads == available_cores()


@pytest.mark.parametrize("memory", ["lots", "", "-1GB", 4, "4", np.nan, np.inf, [1]])
def test_a_senseless_memory_limit_is_refused(memory):
    with pytest.raises(ValueError, match="such as '1GB'"):
        Resources.of(memory)


@pytest.mark.parametrize("n_jobs", [0, 1.5, "2"])
def test_a_senseless_thread_count_is_refused(n_jobs):
    with pytest.raises(ValueError, match="number of threads"):
        Resources.of(None, n_jobs)
