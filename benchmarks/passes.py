"""One soft EM pass beside one Lloyd iteration of each peer, on all rows of the speed set."""

import time

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import common
from snstream.kernels.packing import screen_instructions


def ours(rows, count, threads):
    executor, parameters = common.executor_of(rows, threads), common.warm_parameters(rows, count)
    return lambda: common.timed(lambda: common.soft_pass(executor, parameters))[0], parameters


def sklearn_iteration(rows, centres, threads):
    """Its own Lloyd step, called bare: `fit` would add validation, centring and a last E-step."""
    from sklearn.cluster import _k_means_lloyd as lloyd

    dense = isinstance(rows, np.ndarray)
    step = lloyd.lloyd_iter_chunked_dense if dense else lloyd.lloyd_iter_chunked_sparse
    centres, ones = centres.astype(rows.dtype), np.ones(rows.shape[0], rows.dtype)
    new, sizes, shifts = np.zeros_like(centres), centres[:, 0].copy(), centres[:, 0].copy()
    labels = np.full(rows.shape[0], -1, np.int32)

    def run():
        with threadpool_limits(1, "blas"):
            arguments = rows, ones, centres, new, sizes, labels, shifts, threads
            return common.timed(lambda: step(*arguments))[0]

    return run


def faiss_iteration(rows, centres, threads):
    import faiss

    faiss.omp_set_num_threads(threads)

    def run():
        options = {"spherical": True, "max_points_per_centroid": len(rows)}
        kmeans = faiss.Kmeans(*centres.shape[::-1], niter=1, min_points_per_centroid=1, **options)
        kmeans.train(rows, init_centroids=centres.astype(np.float32))
        return kmeans.iteration_stats[-1]["time"]

    return run


def superkmeans_iteration(rows, count, threads):
    """The mean of its pruned iterations, which follow the first: flat, float32, on all rows."""
    from superkmeans import SuperKMeans

    def train(n_iter):
        flat = {"hierarchical": False, "sampling_fraction": 1.0, "early_termination": False}
        options = {"max_points_per_cluster": len(rows), "n_threads": threads, "angular": True}
        kmeans = SuperKMeans(count, rows.shape[1], iters=n_iter, **flat, **options)
        return common.timed(lambda: kmeans.train(rows))[0]

    extra = 20 if count <= 64 else 8 if count <= 1024 else 4
    train(1)  # the first call pays for fresh memory
    return (train(1 + extra) - train(1)) / extra


def take_turns(actions, seconds=10.0, least=2):
    """Each action's median, from rounds that go on for about `seconds`."""
    rounds, began = [], time.perf_counter()
    while len(rounds) < least or (time.perf_counter() - began < seconds and len(rounds) < 25):
        rounds.append([])
        for action in actions:
            time.sleep(0.05)  # lets a peer's spinning threads go to sleep
            rounds[-1].append(action())
    return np.median(rounds, axis=0)


def tile_alone(threads):
    """A timer for one operation of the integer tile, on data in the first-level cache."""
    from concurrent.futures import ThreadPoolExecutor

    import numba

    from snstream.kernels.layout import aligned_zeros
    from snstream.kernels.product import multiply

    @numba.njit(nogil=True)
    def repeat(left, right, out, nothing):
        for _ in range(40_000):
            multiply(left, right, out, nothing)

    def run(_=None):
        shapes = ((12, 96), np.int32), ((4, 96, 16), np.int32), ((12, 64), np.float32)
        repeat(*(aligned_zeros(*shape) for shape in shapes), np.empty((0, 0), np.uint8))

    run()
    pool, operations = ThreadPoolExecutor(threads), threads * 40_000 * 12 * 64 * 384 * 2
    return lambda: common.timed(lambda: list(pool.map(run, range(threads))))[0] / operations


def against_peers(args):
    tile = tile_alone(args.threads)
    columns = "snstream ms", "scikit-learn", "faiss", "SuperKMeans", "× faster Lloyd"
    table = common.Table("A pass", "columns", "K", *columns, "× SuperKMeans", "tile GOP/s", "share")
    for n_columns in args.columns:
        rows = common.speed_set(args.data, n_columns=n_columns)
        for count in args.counts:
            own, parameters = ours(rows, count, args.threads)
            peers = [
                p(rows, parameters.means, args.threads)
                for p in (sklearn_iteration, faiss_iteration)
            ]
            *times, operation = take_turns([own, *peers, tile])
            times.append(superkmeans_iteration(rows, count, args.threads))
            ratios = f"{min(times[1:3]) / times[0]:.2f}", f"{times[3] / times[0]:.2f}"
            limit = f"{1e-9 / operation:.0f}", f"{2 * rows.size * count * operation / times[0]:.0%}"
            table.row(n_columns, count, *(f"{1e3 * t:,.0f}" for t in times), *ratios, *limit)


def narrow(args):
    rows = common.speed_set(args.data)
    offset = common.unit(np.random.default_rng(0).standard_normal((1, rows.shape[1])))
    shifted = common.unit(rows + 2.4 * offset)
    lowest = (shifted[:4000] @ shifted[4000:24000].T).min()
    table = common.Table(
        f"Narrow rows (cosines from {lowest:.2f})", "K", "wide ms", "narrow ms", "speed kept"
    )
    for count in args.counts:
        wide, slim = take_turns([ours(r, count, args.threads)[0] for r in (rows, shifted)], 5)
        table.row(count, f"{1e3 * wide:,.0f}", f"{1e3 * slim:,.0f}", f"{wide / slim:.0%}")


def against_lloyd(args):
    rows = common.speed_set(args.data)
    title = f"A pass with {screen_instructions()}"
    table = common.Table(title, "K", "snstream ms", "faster Lloyd", "× faster")
    for count in args.counts[:4]:
        own, parameters = ours(rows, count, args.threads)
        peers = [
            p(rows, parameters.means, args.threads) for p in (sklearn_iteration, faiss_iteration)
        ]
        mine, *theirs = take_turns([own, *peers], 6)
        table.row(
            count, f"{1e3 * mine:,.0f}", f"{1e3 * min(theirs):,.0f}", f"{min(theirs) / mine:.2f}"
        )


if __name__ == "__main__":
    options = common.parser(__doc__, against_lloyd, against_peers, narrow)
    options.add_argument("--columns", type=int, nargs="+", default=[384, 768, 1536])
    options.add_argument("--counts", type=int, nargs="+", default=[16, 64, 256, 1024, 4096])
    common.run_parts(options)
