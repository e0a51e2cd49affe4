"""A pass on Dask workers against threads and dask-ml."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster

from benchmarks import common, harness

COLUMNS = 384


@contextmanager
def workers(count):
    """Single-thread worker processes on loopback. The scheduler runs in this process."""
    scheduler = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with (
        LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs=scheduler,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def executor_on(client, X):
    with client.as_current():
        return common.executor_of(X)


def dask_ml_iteration(address, store, means):
    """Seconds for one more Lloyd iteration, which leaves out its checks and its final labelling."""
    from dask_ml.cluster import KMeans

    def fit(n_iter):
        model = KMeans(len(means), init=means, max_iter=n_iter, tol=0)
        return common.timed(lambda: model.fit(da.from_zarr(store)))[0]

    with Client(address):
        KMeans(len(means), init=means, max_iter=1).fit(da.from_zarr(store)[: 4 * len(means)])
        return (fit(3) - fit(1)) / 2


def _dask_ml_seconds(client, store, parameters):
    # In a process of its own, so that it shares neither memory nor a default client with ours.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        arguments = client.scheduler.address, store, parameters.means.astype(np.float32)
        return pool.submit(dask_ml_iteration, *arguments).result()


def passes(args):
    n_rows, count = args.pick((1_000_000, 1024), (20_000, 40))
    parameters = common.warm_parameters(common.speed_set(args.data, 32 * count), count)
    with common.large_store(args, n_rows) as store, workers(2) as two:
        with workers(1) as one:
            executors = {"2 threads": common.executor_of(store, 2)}
            executors |= {"2 workers": executor_on(two, store), "1 worker": executor_on(one, store)}
            actions = {n: partial(common.soft_pass, e, parameters) for n, e in executors.items()}
            means = [action().means for action in actions.values()]  # also loads kernels and cache
            assert all(np.array_equal(each, means[0]) for each in means), "the means differ"
            seconds = common.race(actions, 3)
        if args.has("dask_ml"):
            seconds["dask-ml on 2 workers"] = _dask_ml_seconds(two, str(store), parameters)
    title = f"Seconds for a pass over {n_rows:,} rows at K={count:,}"
    harness.Table(title, *seconds).row(*(f"{each:.2f}" for each in seconds.values()))


if __name__ == "__main__":
    harness.run_parts(__doc__, passes)
