import threading

import dask.array as da
import numpy as np
import pytest

from snstream.errors import DataError
from snstream.io.sources.dask.arrays import DaskSource
from tests.io.samples import rows_of
from tests.io.stores import matrix


@pytest.mark.parametrize("chunks", [(30, 12), (30, 5), ((0, 40, 0, 0, 60, 0), (12,))])
def test_any_chunks_become_row_blocks(chunks):
    X = matrix()
    source = DaskSource(da.from_array(X, chunks=chunks))
    assert (np.diff(source.cuts) > 0).all()
    assert not source.persisted
    np.testing.assert_array_equal(rows_of(source), X)
    np.testing.assert_array_equal(rows_of(source, 40, 77), X[40:77])


def test_unknown_lengths_are_found_without_touching_the_callers_array():
    X = matrix()
    lazy = da.from_array(X, chunks=(3, 5))
    chosen = lazy[lazy[:, 0] > 60]
    np.testing.assert_array_equal(rows_of(DaskSource(chosen)), X[X[:, 0] > 60])
    assert np.isnan(chosen.shape[0])


def test_only_the_needed_blocks_are_computed_in_the_calling_thread():
    calls = []

    def record(block, block_id=None):
        calls.append((block_id[0], threading.get_ident()))
        return block

    lazy = da.ones((1000, 4), chunks=(10, 4)).map_blocks(record, meta=np.empty((0, 0)))
    rows_of(DaskSource(lazy), 25, 40)
    assert calls == [(2, threading.get_ident()), (3, threading.get_ident())]


def test_a_billion_rows_stay_lazy():
    source = DaskSource(da.ones((10**9, 768), chunks=(50_000, 96), dtype="f4") * 2)
    assert source.cuts[-1] == 10**9
    assert not any(layer.is_materialized() for layer in source.blocks.graph.layers.values())


def test_masked_values_read_as_nan_and_false_chunks_are_refused():
    X = matrix()
    masked = da.ma.masked_greater(da.from_array(X, chunks=(30, 5)), 90)
    np.testing.assert_array_equal(rows_of(DaskSource(masked)), np.where(X > 90, np.nan, X))
    with pytest.raises(DataError, match=r"rows 0 to 29: the block has shape \(29, 12\)"):
        rows_of(DaskSource(da.from_array(X, chunks=(30, 12)).map_blocks(lambda block: block[1:])))


def test_persisted_blocks_are_read_through_the_client():
    distributed = pytest.importorskip("distributed")
    X = matrix()
    loopback = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(processes=False, n_workers=1, **loopback):
        for chunks in [(30, 12), (30, 5)]:
            lazy = da.from_array(X, chunks=chunks) + 1
            assert not DaskSource(lazy).persisted
            source = DaskSource(lazy.persist())
            assert source.persisted
            np.testing.assert_array_equal(rows_of(source, 10, 95), X[10:95] + 1)
