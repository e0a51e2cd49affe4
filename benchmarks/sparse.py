"""A million sparse rows of 100,000 columns: memory, and a pass beside scikit-learn's iteration."""

import threading

import numpy as np
import psutil
from scipy import sparse

from benchmarks import common, harness
from benchmarks.passes import sklearn_iteration, take_turns
from snstream import SphericalNormalMixture

N_COLUMNS, PER_ROW, N_TOPICS = 100_000, 100, 100


def topical_rows(n_rows):
    """A row has one term in each hundredth of the vocabulary: half are among its topic's five."""
    rng, stretch = np.random.default_rng(0), N_COLUMNS // PER_ROW
    favourites = rng.integers(stretch, size=(N_TOPICS, PER_ROW, 5), dtype=np.int32)
    columns = np.empty((n_rows, PER_ROW), np.int32)
    for block in np.array_split(columns, 50):
        topics = rng.integers(N_TOPICS, size=(len(block), 1))
        own = favourites[topics, np.arange(PER_ROW), rng.integers(5, size=block.shape)]
        anywhere = rng.integers(stretch, size=block.shape)
        block[:] = np.where(rng.random(block.shape) < 0.5, own, anywhere) + stretch * np.arange(
            PER_ROW
        )
    values = common.unit(rng.random((n_rows, PER_ROW), np.float32) + 0.5)
    starts = np.arange(0, columns.size + 1, PER_ROW, dtype=np.int32)
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(n_rows, N_COLUMNS))


def peak_growth(action):
    """The most by which the resident memory rises during `action`, and its result."""
    process, done, seen = psutil.Process(), threading.Event(), []

    def watch():
        while not done.wait(0.005):
            seen.append(process.memory_info().rss)

    before, watcher = process.memory_info().rss, threading.Thread(target=watch)
    watcher.start()
    try:
        result = action()
    finally:
        done.set()
        watcher.join()
    return max(seen) - before, result


def sparse_rows(args):
    rows = topical_rows(n_rows := args.pick(1_000_000, 1000))
    model = SphericalNormalMixture(args.pick(N_TOPICS, 4), random_state=0, n_jobs=args.threads)
    growth, (seconds, _) = peak_growth(lambda: common.timed(lambda: model.fit(rows)))
    executor, parameters = common.executor_of(rows, args.threads), model._fitted.parameters
    own, peer = take_turns(
        [
            lambda: common.timed(lambda: common.soft_pass(executor, parameters))[0],
            sklearn_iteration(rows, parameters.means, args.threads),
        ],
        args.pick(10, 0),
        least=1,  # the peer takes about a minute
    )
    columns = "seconds to fit", "MB beyond the matrix", "a pass", "scikit-learn's"
    table = harness.Table(f"{n_rows:,} x {N_COLUMNS:,} sparse, K={N_TOPICS}", *columns)
    table.row(f"{seconds:.0f}", f"{growth / 1e6:.0f}", f"{own:.1f}", f"{peer:.1f}")


if __name__ == "__main__":
    harness.run_parts(__doc__, sparse_rows)
