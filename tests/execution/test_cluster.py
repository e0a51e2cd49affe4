"""Fits and labels on worker processes, against the same on local threads."""

import gc
import io
import json
import os
import pickle
import signal
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import cloudpickle
import dask
import dask.array as da
import numpy as np
import pyarrow.parquet as pq
import pytest
import zarr

import snstream
from snstream.execution.gather import Gather
from snstream.io.outputs.labels.spool import LabelSpool
from snstream.io.outputs.row_tables import RowLayout
from snstream.io.sources.weights import Weights
from snstream.io.sources.zarr.rows import ZarrSource
from snstream.io.storage.files import sizes_in
from snstream.io.storage.places import Place
from tests import resilience as support
from tests.report.samples import table_of
from tests.resilience import (
    QUICK,
    append,
    assert_same_model,
    labels_at,
    mixture,
    topics,
    write_store,
)

distributed = pytest.importorskip("distributed")

ROWS = topics(90_000)
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None}


@pytest.fixture(scope="module")
def client(s3):  # after `s3`, so that the workers inherit its environment
    # Without stealing and the memory manager, only snstream decides where data goes.
    settings = {"work-stealing": False, "active-memory-manager.start": False}
    with (
        dask.config.set({f"distributed.scheduler.{k}": v for k, v in settings.items()}),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            **LOOPBACK,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return write_store(tmp_path_factory.mktemp("cluster") / "rows.zarr", ROWS, 5000)


@pytest.fixture(scope="module")
def model(store):
    return mixture().fit(store)


def on(client, action):
    """The result of `action()` with the cluster active, which must have had work to do."""
    before = client.cluster.scheduler.n_tasks
    with client.as_current():
        result = action()
    assert client.cluster.scheduler.n_tasks > before
    return result


def fetched_keys(client, since):
    """For each worker, how often it has fetched each key from another."""
    logs = client.run(lambda dask_worker: list(dask_worker.transfer_incoming_log))
    return [
        Counter(key for entry in log if entry["start"] >= since for key in entry["keys"])
        for log in logs.values()
    ]


@pytest.mark.slow
def test_workers_give_the_labels_of_the_last_pass(client, store, tmp_path, monkeypatch):
    monkeypatch.setattr("snstream.fitting.options.LARGE_FROM", 1000)
    local, remote = (snstream.SphericalNormalMixture(6, random_state=0) for _ in range(2))
    monkeypatch.setattr("snstream.workflows.label.scorer_for", None)  # no reading of their own
    labels = local.fit_predict(store)
    on(client, lambda: remote.fit_predict(store, out=tmp_path / "labels.zarr"))
    assert_same_model(remote, local)
    np.testing.assert_array_equal(labels_at(tmp_path / "labels.zarr"), labels)
    np.testing.assert_array_equal(on(client, lambda: remote.fit_predict(store)), labels)


@pytest.mark.parametrize(
    "options",
    [
        {"assignment": "soft", "init": "auto"},
        {"assignment": "hard", "stop_on": "memberships"},
        {"assignment": "stochastic", "concentration": "separate"},
        {"kind": snstream.VonMisesFisherMixture},
        {"kind": snstream.GeodesicKMeans},
        {"kind": snstream.SphericalKMeans},
    ],
    ids=str,
)
@pytest.mark.slow_but_first
def test_a_cluster_gives_the_local_model_and_labels(client, store, options):
    local, remote = mixture(**options), mixture(**options)
    labels = on(client, lambda: remote.fit_predict(store))
    np.testing.assert_array_equal(labels, local.fit_predict(store))
    assert_same_model(remote, local)


@pytest.mark.slow
def test_tasks_that_sum_whole_subtrees_keep_the_order(client, tmp_path):
    np.save(path := tmp_path / "long.npy", topics(1_700_000, 4))
    weights = np.random.default_rng(0).random(1_700_000)
    local, remote = mixture(max_iter=1), mixture(max_iter=1)
    on(client, lambda: remote.fit(path, sample_weight=weights))
    assert_same_model(remote, local.fit(path, sample_weight=weights))
    assert on(client, lambda: remote.score(path)) == local.score(path)


def _filtered(rows):
    array = da.from_array(rows, (7001, -1))
    return array[array[:, 0] < np.inf]


ARRAYS = {
    "lazy": lambda rows: da.from_array(rows, (7001, -1)) * 2,
    "split columns": lambda rows: da.from_array(rows, (20_000, 5)),
    "empty chunks": lambda rows: da.from_array(rows, ((0, 40_000, 0, 3, 49_997, 0), -1)),
    "unknown chunks": _filtered,
}


@pytest.mark.parametrize("persist", [False, True])
@pytest.mark.parametrize("layout", ARRAYS)
@pytest.mark.slow_but_first
def test_dask_arrays_give_the_local_model_and_labels(client, layout, persist, tmp_path):
    array, weights = ARRAYS[layout](ROWS), np.arange(len(ROWS)) % 3
    array = client.persist(array) if persist else array
    local, remote = (mixture(assignment="stochastic", max_iter=2) for _ in range(2))
    out = tmp_path / "labels.zarr"
    on(client, lambda: remote.fit_predict(array, sample_weight=weights, out=out))
    with client.as_current():
        source = snstream.open_source(array)
    assert_same_model(remote, local.fit(source, sample_weight=weights))
    np.testing.assert_array_equal(labels_at(out), local.predict(ROWS))


def test_blocks_of_several_pieces_are_summed_as_on_threads(client):
    array = da.from_array(topics(9000, 500), (4500, -1))
    assert_same_model(on(client, lambda: mixture().fit(array)), mixture().fit(array))


@pytest.mark.parametrize("layout", ARRAYS)
@pytest.mark.slow_but_first
def test_results_for_a_dask_array_are_lazy(client, model, layout):
    array, dense = ARRAYS[layout](ROWS), ("predict", "predict_proba", "transform", "score_samples")
    lazy = [getattr(model, name)(array) for name in dense] + [model.predict_proba(array, top=2)]
    assert all(isinstance(result, da.Array) for result in lazy)
    *found, top = client.compute(lazy, sync=True)
    for name, result in zip(dense, found, strict=True):
        np.testing.assert_array_equal(result, getattr(model, name)(ROWS), name)
    assert (top != model.predict_proba(ROWS, top=2)).nnz == 0


def test_refits_on_a_cluster_equal_local_ones(client, tmp_path):
    path = write_store(tmp_path / "rows.zarr", ROWS[:30_500])
    local, remote = mixture().fit(path), mixture().fit(path)
    append(path, ROWS[30_500:50_000])
    array = da.from_array(ROWS[50_000:], (9000, -1))
    for refit in (
        lambda m: m.update(path),
        lambda m: m.update(array, grow=True),
        lambda m: m.partial_fit(array),
    ):
        assert_same_model(on(client, lambda refit=refit: refit(remote)), refit(local))
    assert remote.n_samples_seen_ == 130_000


@pytest.mark.parametrize("suffix", ["zarr", "parquet"])
@pytest.mark.slow_but_first
def test_only_workers_read_rows_and_write_labels(client, store, model, suffix, tmp_path):
    expected, out = model.predict(ROWS), tmp_path / f"labels.{suffix}"
    with pytest.MonkeyPatch.context() as driver:
        driver.setattr(ZarrSource, "read", None)
        driver.setattr(LabelSpool, "write_chunk", None)
        on(client, lambda: mixture(verbose=True).fit_predict(store, out=out))
    np.testing.assert_array_equal(labels_at(out), expected)


def test_means_travel_once_a_pass_and_persisted_blocks_stay(client, model):
    first, second = client.nthreads()
    halves = [
        client.persist(da.from_array(rows, (3000, -1)) + 0, workers=[worker])
        for rows, worker in ((ROWS[:45_000], first), (ROWS[45_000:], second))
    ]
    array = client.persist(da.concatenate(halves))
    with client.as_current():
        distributed.wait(array)
    began = time.time()
    on(client, lambda: mixture().fit(array).update(array))
    fetched = fetched_keys(client, began)
    jobs = [n for keys in fetched for key, n in keys.items() if "snstream-job" in str(key)]
    assert set(jobs) == {1}
    assert [key for keys in fetched for key in keys if "snstream-" not in str(key)] == []


@pytest.mark.parametrize("verbose", [False, True])
@pytest.mark.slow_but_first
def test_errors_name_the_row(client, model, tmp_path, verbose):
    rows = ROWS.copy()
    rows[77_777, 3] = np.nan
    path = write_store(tmp_path / "bad.zarr", rows, 5000)
    masked = da.ma.masked_invalid(da.from_array(rows, (7001, -1)))
    with client.as_current():
        with pytest.raises(ValueError, match=r"bad\.zarr, row 77777 is null"):
            mixture(verbose=verbose).fit(path)
        with pytest.raises(ValueError, match="X, row 77777 is null"):
            mixture(verbose=verbose).fit(masked)
        with pytest.raises(ValueError, match="row 77777"):
            model.predict(path, tmp_path / "labels.zarr")
    with pytest.raises(ValueError, match="X, row 77777 is null"):
        client.compute(model.predict(masked), sync=True)
    assert not (tmp_path / "labels.zarr").exists()


def test_a_block_of_another_length_than_its_chunk_is_refused(client, model):
    array = da.from_array(ROWS, (30_000, -1)).map_blocks(lambda block: block.repeat(2, axis=0))
    with client.as_current(), pytest.raises(ValueError, match="the array's chunks say"):
        model.score(array)


def test_the_graph_for_a_billion_rows_holds_no_data(client, model):
    source = snstream.open_source(da.ones((10**9, 16), chunks=(100_000, -1), dtype="float32"))
    with client.as_current():
        plan = model._settings.executor(source).build_graph(Gather(model._scorer))
    assert sum(n_rows for _, n_rows in plan.tasks) == 10**9
    assert len(cloudpickle.dumps(plan.graph)) < 400 * len(plan.tasks)


def _held(dask_worker):
    gc.collect()
    scorers = sum(type(item).__name__ == "Scorer" for item in gc.get_objects())
    return sum("snstream" in str(key) for key in dask_worker.data), scorers


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_passes_leave_nothing_on_the_workers(client, store):
    def held():
        return np.sum(list(client.run(_held).values()), axis=0)

    before = held()[1]
    on(client, lambda: mixture(max_iter=10).fit(store))
    wait_for(lambda: held()[0] == 0)
    assert held()[1] <= before + 2


def test_workers_read_and_write_an_object_store(client, model, s3, caplog):
    bucket, options = s3
    url = write_store(f"{bucket}/cluster/rows.zarr", ROWS, 5000, storage_options=options)
    out, remote = f"{bucket}/cluster/labels.zarr", mixture(checkpoint=f"{bucket}/cluster/at.npz")
    on(client, lambda: remote.fit_predict(url, out=out, storage_options=options))
    assert_same_model(remote, model)
    np.testing.assert_array_equal(labels_at(out, options), model.predict(ROWS))
    np.save(spoilt := io.BytesIO(), np.zeros((9, 16)))
    Place.of(bucket, options).fs.pipe(f"{bucket}/zeros.npy", spoilt.getvalue())
    with client.as_current(), pytest.raises(ValueError, match="row 0 is all zeros") as caught:
        remote.predict(f"{bucket}/zeros.npy", storage_options=options)
    said = [caught.value, caplog.text, client.get_worker_logs(), client.get_scheduler_logs()]
    assert options["secret"] not in json.dumps(said, default=str) + str(pickle.dumps(remote))


def test_the_command_joins_a_scheduler(client, store, model, tmp_path):
    saved, out = tmp_path / "model.npz", tmp_path / "labels.npy"
    joining = "--scheduler", client.scheduler.address
    before = client.cluster.scheduler.n_tasks
    support.snstream("fit", store, *QUICK, "-o", saved, "--labels", out, *joining)
    assert client.cluster.scheduler.n_tasks > before
    assert_same_model(snstream.load(saved), model)
    np.testing.assert_array_equal(np.load(out), model.predict(ROWS))


def _held_up(block, gate, block_id=(0, 0)):
    """Block 5 waits in the first pass, once sampling has read it, until the gate opens."""
    if block_id[0] == 5 and (gate / "sampled").exists() and not (gate / "open").exists():
        (gate / "draft").write_text(str(os.getpid()))
        (gate / "draft").rename(gate / "waiting")
        wait_for((gate / "open").exists)
    elif block_id[0] == 5:
        (gate / "sampled").touch()
    return block


@pytest.mark.parametrize("event", ["killed", pytest.param("added", marks=pytest.mark.slow)])
def test_a_worker_that_dies_or_joins_mid_pass_changes_nothing(client, event, tmp_path):
    plain = da.from_array(ROWS, (7001, -1))
    array = plain.map_blocks(_held_up, gate=tmp_path, meta=ROWS[:0])
    with ThreadPoolExecutor(1) as pool:
        fitting = pool.submit(on, client, lambda: mixture().fit(array))
        try:
            wait_for(lambda: (tmp_path / "waiting").exists() or fitting.done())
            if event == "killed":
                os.kill(int((tmp_path / "waiting").read_text()), signal.SIGKILL)
            else:
                client.cluster.scale(3)
                client.wait_for_workers(3)
        finally:
            (tmp_path / "open").touch()
        assert_same_model(fitting.result(), mixture().fit(plain))
    client.wait_for_workers(2)


def test_topics_on_workers_are_those_on_threads(client, tmp_path):
    store = write_store(tmp_path / "rows.zarr", ROWS[:1500], 300)

    def memberships():
        return snstream.TopicMixture(random_state=0).fit(store).predict_proba(store)

    np.testing.assert_array_equal(on(client, memberships), memberships())


@pytest.mark.slow
def test_curation_on_workers_and_on_s3_gives_the_local_files(client, s3, model, tmp_path):
    (bucket, options), rows = s3, ROWS[:18_000]
    local = write_store(tmp_path / "rows.zarr", rows, 6000)
    remote = write_store(f"{bucket}/curated.zarr", rows, 6000, storage_options=options)

    def curate(data, out):
        snstream.find_duplicates(data, 0.9, out=f"{out}/marks.parquet")
        snstream.balanced_sample(model, data, 99, random_state=0, out=f"{out}/sample.parquet")
        snstream.split(model, data, f"{out}/split")
        place = Place.of(out)
        return {name: place.fs.cat_file(f"{place.path}/{name}") for name in sizes_in(place)}

    expected = curate(local, tmp_path / "out")
    assert len(expected) == 4 + support.K
    assert on(client, lambda: curate(remote, f"{bucket}/curated")) == expected


def test_threads_and_workers_write_the_same_parts(client, model, tmp_path):
    data = tmp_path / "rows.parquet"
    pq.write_table(table_of(ROWS, id=np.arange(len(ROWS)) * 3), data, row_group_size=7000)

    def write(out):
        model.predict(data, out / "labels")
        snstream.find_duplicates(data, 0.97, out=out / "marks", kept=out / "clean")
        snstream.balanced_sample(model, data, 99, random_state=0, out=out / "sample")
        snstream.balanced_sample(model, data, 99, power=0.5, random_state=0, kept=out / "subset")
        return {name: (out / name).read_bytes() for name in sizes_in(Place.of(out))}

    expected = write(tmp_path / "threads")
    assert sum(name.endswith(".parquet") for name in expected) > 6
    with mock.patch.object(RowLayout, "_read", side_effect=AssertionError("the driver reads ids")):
        assert on(client, lambda: write(tmp_path / "workers")) == expected


@pytest.mark.parametrize("form", ["column", "zarr", "dask", "persisted", "beside dask rows"])
@pytest.mark.slow_but_first
def test_workers_read_the_weights_themselves(client, form, tmp_path):
    weights = np.random.default_rng(5).exponential(size=len(ROWS))
    data = tmp_path / "rows.parquet"
    pq.write_table(table_of(ROWS, w=weights), data, row_group_size=7000)
    lazy = da.from_array(weights, 11_000)
    given = {"column": "w", "zarr": zarr.create_array(tmp_path / "w.zarr", data=weights)}
    given = client.persist(lazy) if form == "persisted" else given.get(form, lazy)
    data = da.from_array(ROWS, (7000, -1)) if form == "beside dask rows" else data
    expected = mixture().fit(data, sample_weight=weights).update(data, sample_weight=weights)

    def fit():
        return mixture().fit(data, sample_weight=given).update(data, sample_weight=given)

    with mock.patch.object(
        Weights, "_checked", side_effect=AssertionError("the driver reads them")
    ):
        assert_same_model(on(client, fit), expected)


def test_a_cluster_that_cannot_find_the_duplicates_is_warned_of(client):
    with client.as_current(), pytest.warns(UserWarning, match="not on the cluster, since X is no"):
        snstream.find_duplicates(ROWS[:500])


@pytest.mark.usefixtures("searching_in_files")
@pytest.mark.slow
def test_workers_search_as_threads_do(client, store, s3, monkeypatch):
    def fit(**options):
        return snstream.SphericalNormalMixture(200, max_iter=1, random_state=0, **options).fit(
            store
        )

    expected = fit()
    with client.as_current():
        with monkeypatch.context() as patch:  # nothing of the sample is regrouped here
            patch.delattr("snstream.search.stored.steps.read_file")
            assert_same_model(fit(), expected)
            assert_same_model(fit(checkpoint=f"{s3[0]}/search.npz"), expected)
        with pytest.warns(UserWarning, match="the workers cannot see"):
            assert_same_model(fit(checkpoint="memory://folder/search.npz"), expected)
