"""A pass on Dask workers against local threads and dask-ml; its memory and its graph."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager

import cloudpickle
import dask.array as da
import numpy as np
import psutil
from distributed import Client, LocalCluster

from benchmarks import common
from snstream.execution.gather import Gather
from snstream.kernels.scorer import Scorer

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


def compare_passes(executors, parameters, rounds):
    actions = {
        name: lambda executor=executor: common.soft_pass(executor, parameters)
        for name, executor in executors.items()
    }
    means = [action().means for action in actions.values()]  # also loads kernels and page cache
    seconds = common.race(actions, rounds)
    table = common.Table("One EM pass", "on", "seconds", "against 2 workers", "same means")
    for (name, taken), found in zip(seconds.items(), means, strict=True):
        same = "yes" if np.array_equal(found, means[0]) else "NO"
        table.row(name, f"{taken:.2f}", f"{taken / seconds['2 workers']:.2f}", same)
    return seconds


def _resident_bytes():
    return psutil.Process().memory_info().rss


def follow_passes(client, executor, parameters, n_passes):
    table = common.Table(
        "From pass to pass on 2 workers (the driver holds the scheduler)",
        *("pass", "driver MB", "largest worker MB", "tasks"),
        *("driver CPU s", "driver CPU ms a task"),
    )

    def counters():
        resident = max(client.run(_resident_bytes).values())
        return resident, np.array([client.cluster.scheduler.n_tasks, time.process_time()])

    for number in range(1, n_passes + 1):
        before = counters()[1]
        parameters = common.soft_pass(executor, parameters)
        resident, after = counters()
        tasks, cpu = after - before
        sizes = _resident_bytes(), resident
        megabytes = (f"{size / 1e6:.0f}" for size in sizes)
        table.row(number, *megabytes, int(tasks), f"{cpu:.2f}", f"{1e3 * cpu / tasks:.1f}")


def dask_ml_iteration(address, store, means):
    """Seconds for one more Lloyd iteration, which leaves out its checks and its final labelling."""
    from dask_ml.cluster import KMeans

    def fit(n_iter):
        model = KMeans(len(means), init=means, max_iter=n_iter, tol=0)
        return common.timed(lambda: model.fit(da.from_zarr(store)))[0]

    with Client(address):
        KMeans(len(means), init=means, max_iter=1).fit(da.from_zarr(store)[: 4 * len(means)])
        return (fit(3) - fit(1)) / 2


def compare_with_dask_ml(client, store, parameters, own_seconds):
    # In a process of its own, so that it shares neither memory nor a default client with ours.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        arguments = client.scheduler.address, store, parameters.means.astype(np.float32)
        seconds = pool.submit(dask_ml_iteration, *arguments).result()
    table = common.Table("One iteration on 2 workers", "method", "seconds", "against snstream")
    table.row("snstream, soft EM", f"{own_seconds:.2f}", "1.00")
    table.row("dask-ml KMeans", f"{seconds:.2f}", f"{seconds / own_seconds:.2f}")


def build_large_graph(client, parameters, n_rows):
    def build():
        array = da.random.default_rng(0).standard_normal(
            (n_rows, COLUMNS), chunks=(common.BLOCK_ROWS, -1), dtype=np.float32
        )
        making, executor = time.perf_counter() - began, executor_on(client, array)
        plan = executor.build_graph(Gather(Scorer(parameters)))
        return making, plan.graph.cull({plan.root})

    began = time.perf_counter()
    seconds, (making, graph) = common.timed(build)
    table = common.Table(
        "The graph of a pass over a lazy array",
        *("rows", "seconds for the array", "seconds for the pass", "tasks", "pickled MB"),
    )
    size = len(cloudpickle.dumps(graph)) / 1e6
    table.row(f"{n_rows:,}", f"{making:.1f}", f"{seconds - making:.1f}", len(graph), f"{size:.0f}")


def main(args):
    with ExitStack() as stack:
        folder = stack.enter_context(common.scratch_folder(args.scratch, 4 * COLUMNS * args.rows))
        blocks = common.speed_blocks(args.data, args.rows)
        store = str(common.write_store(folder / "rows.zarr", blocks, args.rows))
        parameters = common.warm_parameters(common.speed_set(args.data, 32 * args.k), args.k)
        print(f"{args.rows:,} x {COLUMNS}, {4e-9 * COLUMNS * args.rows:.1f} GB, K={args.k:,}")
        two = stack.enter_context(workers(2))
        executor = executor_on(two, store)
        with workers(1) as one:
            executors = {
                "2 threads": common.executor_of(store, 2),
                "2 workers": executor,
                "1 worker": executor_on(one, store),
            }
            seconds = compare_passes(executors, parameters, args.rounds)
        follow_passes(two, executor, parameters, args.passes)
        build_large_graph(two, parameters, args.graph_rows)
        if not args.without_dask_ml:
            compare_with_dask_ml(two, store, parameters, seconds["2 workers"])


if __name__ == "__main__":
    options = common.parser(__doc__)
    options.add_argument("--rows", type=int, default=3_260_000, help="the default makes 5 GB")
    options.add_argument("-k", type=int, default=1024)
    options.add_argument("--rounds", type=int, default=3, help="timings of each executor")
    options.add_argument("--passes", type=int, default=8, help="passes over which to watch memory")
    options.add_argument("--graph-rows", type=int, default=10**9)
    options.add_argument("--without-dask-ml", action="store_true")
    main(options.parse_args())
