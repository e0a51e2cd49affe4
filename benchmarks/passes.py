"""One soft EM pass beside one Lloyd iteration of each peer, on real rows."""

import time

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import common, harness

_COUNTS = 16, 64, 256, 1024
_CASES = [*(("wordnet", count) for count in (*_COUNTS, 4096)), ("wordnet-wide", 1024)]
_N_ROWS = 200_000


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

    from snstream.kernels.simd.product import multiply
    from snstream.kernels.tiles.layout import aligned_zeros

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
    """The share counts 2 n K d operations against the tile's rate, so sketches can pass 100%."""
    tile, columns = tile_alone(args.threads), ("scikit-learn", "faiss", "SuperKMeans")
    title = f"Milliseconds for an iteration over {_N_ROWS:,} real or wide rows"
    table = harness.Table(title, "columns", "K", "snstream", *columns, "share of the limit")
    for folder, count in args.pick(_CASES, [("wordnet", 16)]):
        rows = common.unit(common.tokens(args.data, folder)[:_N_ROWS])
        (*times, operation), other = _with_lloyd(args, rows, count, tile), np.nan
        if args.has("superkmeans"):
            other = superkmeans_iteration(rows, count, args.threads)
        share = 2 * rows.size * count * operation / times[0]
        milliseconds = (f"{1e3 * seconds:,.0f}" for seconds in (*times, other))
        table.row(f"{rows.shape[1]:,}", f"{count:,}", *milliseconds, f"{share:.0%}")


def _with_lloyd(args, rows, count, *others):
    """Seconds for snstream, scikit-learn, faiss and the other timers."""
    own, parameters = ours(rows, count, args.threads)
    given = rows, parameters.means, args.threads
    faiss = faiss_iteration(*given) if args.has("faiss") else lambda: np.nan
    return take_turns([own, sklearn_iteration(*given), faiss, *others], args.pick(6, 0))


if __name__ == "__main__":
    harness.run_parts(__doc__, against_peers)
