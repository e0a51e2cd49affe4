"""Dask used in other ways: from within tasks, with two clusters, and with no worker at first."""

import cloudpickle
import dask.array as da
import joblib
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from dask.sizeof import sizeof

from snstream import SphericalNormalMixture, find_duplicates, open_source, split
from snstream.execution.assign import Assign
from snstream.execution.cluster import ClusterExecutor
from snstream.execution.draw import Draw
from snstream.execution.job import Dataset, Piece, run_segment
from snstream.execution.resources import Resources
from snstream.workflows.label import best_label
from tests.resilience import assert_same_model, mixture, topics

distributed = pytest.importorskip("distributed")

ROWS = topics(3000)
SMALL = {
    "threads_per_worker": 1,
    "processes": False,
    "protocol": "tcp://",
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
}


@pytest.fixture
def client():
    with distributed.Client(n_workers=1, **SMALL) as client:
        yield client


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    np.save(path := tmp_path_factory.mktemp("uses") / "rows.npy", ROWS)
    return path


@pytest.fixture(scope="module")
def model(path):
    return mixture().fit(path)


def fit(data):
    return mixture().fit(data)


def fit_persisted(rows):
    return fit(distributed.get_client().persist(da.from_array(rows, (1000, -1))))


def test_fits_within_tasks_leave_no_thread_waiting(model, path, client):
    assert_same_model(client.submit(fit, path).result(60), model)
    with joblib.parallel_config(backend="dask"):
        for found in joblib.Parallel(2, timeout=60)(joblib.delayed(fit)(path) for _ in "ab"):
            assert_same_model(found, model)
    found = client.submit(fit_persisted, ROWS).result(60)
    np.testing.assert_allclose(found.means_, model.means_, atol=1e-5)


def test_persisted_blocks_are_read_on_their_own_cluster(model, client):
    array = da.from_array(ROWS, (1000, -1)).persist()
    expected = fit(array)
    with distributed.Client(n_workers=1, **SMALL):
        assert_same_model(fit(array), expected)
        labels, top = model.predict(array), model.predict_proba(array, top=2)
        np.testing.assert_array_equal(labels.compute(), model.predict(ROWS))
        np.testing.assert_array_equal(client.compute(labels, sync=True), model.predict(ROWS))
        assert (top.compute() != model.predict_proba(ROWS, top=2)).nnz == 0


def test_an_adaptive_cluster_may_start_without_workers(model, path):
    with distributed.LocalCluster(n_workers=0, **SMALL) as cluster, distributed.Client(cluster):
        cluster.adapt(minimum=0, maximum=1, interval="50ms")
        assert_same_model(fit(path), model)
        assert cluster.scheduler.n_tasks


def test_dask_knows_the_size_of_jobs_and_results(client):
    rows = topics(400, 256)
    model = SphericalNormalMixture(100, means_init=rows[:100], max_iter=1).fit(rows)
    data, job = Dataset(open_source(da.from_array(rows))), Assign(model._scorer, 1, best_label)
    graph = ClusterExecutor(data, Resources.of(), client=client).build_graph(job).graph
    (unpack, pickled), *_ = (task for key, task in graph.items() if "snstream-job" in key)
    assert sizeof(unpack(pickled)) >= model.means_.nbytes
    lazy = cloudpickle.loads(cloudpickle.dumps(dict(model.predict(da.from_array(rows)).dask)))
    works = [getattr(task, "value", task) for key, task in lazy.items() if "_Work" in key]
    assert sizeof(works) >= model.means_.nbytes
    assert sizeof(run_segment(Draw(np.arange(400), False), [Piece(data, 0, rows)])) >= rows.nbytes


def test_no_task_carries_the_list_of_shards(client, tmp_path):
    class Weighing(distributed.SchedulerPlugin):
        def transition(self, key, before, after, *_, **__):
            if after == "processing" and isinstance(key, tuple):  # The shared job has a plain name.
                sizes[-1].append(len(cloudpickle.dumps(scheduler.tasks[key].run_spec)))

    sizes, scheduler = [], client.cluster.scheduler
    scheduler.add_plugin(Weighing())
    for n_shards in (2, 60):
        (folder := tmp_path / str(n_shards)).mkdir()
        for at, ids in enumerate(np.split(np.arange(600), n_shards)):
            table = pa.table({"id": ids, "vector": list(ROWS[ids % 590])})
            pq.write_table(table, folder / f"part-{at}.parquet")
        sizes.append([])
        find_duplicates(folder, 0.999, out=f"{folder}.parquet", kept=f"{folder}-kept")
        split(fit(folder), folder, f"{folder}-split")
    assert max(sizes[1]) < 1.05 * max(sizes[0])
