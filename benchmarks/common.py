"""What the benchmarks share: the data sets, timing, and a command's peak memory."""

import multiprocessing
import os
import queue
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import numpy as np

LABELLED = ("agnews", "stackoverflow", "banking77", "clinc150", "classic3")
SPEED_PARTS = ("agnews", "stackoverflow", "banking77", "clinc150", "clinc150_oos", "dblp")
BLOCK_ROWS = 1 << 15


def unit(rows):
    rows = rows.astype(np.float32, copy=False)
    return rows / np.sqrt(np.einsum("ij,ij->i", rows, rows))[:, None]


def embeddings(data, name):
    return unit(np.load(data / "minilm" / name / "embeddings.npy"))


def labelled(data, name):
    """The rows and the class numbers of one of the five labelled sets."""
    if name == "classic3":
        from scipy.sparse import load_npz
        from sklearn.feature_extraction.text import TfidfTransformer

        folder = data / name
        rows = TfidfTransformer().fit_transform(load_npz(folder / "counts.npz"))
    else:
        folder, rows = data / "minilm" / name, embeddings(data, name)
    names = (folder / "labels.txt").read_text(encoding="utf-8").splitlines()
    return rows, np.unique(names, return_inverse=True)[1]


def base_rows(data, model):
    """The speed set for "minilm", or else Banking77 under that model; and the noise for repeats."""
    if model == "minilm":
        return speed_rows(data), 0.3
    return unit(
        np.load(data / model / "banking77" / "embeddings.npy")
    ), 0.1 if model == "e5" else 0.3


def speed_rows(data, n_columns=384):
    """The speed set: all six folders, shuffled, and mapped to `n_columns`."""
    rng = np.random.default_rng(0)
    rows = np.vstack([embeddings(data, name) for name in SPEED_PARTS])
    rows = rows[rng.permutation(len(rows))]
    if n_columns != rows.shape[1]:
        basis = np.linalg.qr(rng.standard_normal((n_columns, rows.shape[1])))[0]
        rows = rows @ basis.T.astype(np.float32)
    return rows


def tokens(data, folder="wordnet"):
    """The real rows, or the wide ones: shuffled, as float16."""
    if not (file := data / folder / "tokens.npy").exists():
        sys.exit(f"{file} is missing: scripts/make_real_rows.py writes it")
    return np.random.default_rng(0).permutation(np.load(file))


def with_noise(block, rng, length=0.3):
    block += rng.standard_normal(block.shape, np.float32) * np.float32(
        length / block.shape[1] ** 0.5
    )
    return unit(block)


def repeated(rows, n_rows, noise=0.3, seed=0):
    """Blocks of the rows, over and over, with Gaussian noise of that total length on each."""
    rng = np.random.default_rng([1, seed])
    for low in range(0, n_rows, BLOCK_ROWS):
        yield with_noise(
            rows[np.arange(low, min(low + BLOCK_ROWS, n_rows)) % len(rows)], rng, noise
        )


def speed_blocks(data, n_rows=None, n_columns=384, seed=0):
    """The speed set in blocks; repeated, given `n_rows`."""
    rows = speed_rows(data, n_columns)
    return iter([rows]) if n_rows is None else repeated(rows, n_rows, seed=seed)


def large_blocks(data, n_rows, seed=0):
    """The large set: each row blends a speed-set row and two of its 50 nearest, with the noise."""
    from snstream.execution.resources import Resources
    from snstream.execution.sample import as_rows

    rows, rng = speed_rows(data), np.random.default_rng([2, seed])
    neighbours = as_rows(rows, Resources.of()).nearest(rows, 51)[0][:, 1:]
    for low in range(0, n_rows, BLOCK_ROWS):
        own = rng.integers(len(rows), size=min(BLOCK_ROWS, n_rows - low))
        parts = own, *neighbours[own, rng.integers(50, size=(2, len(own)))]
        shares = rng.dirichlet(np.ones(3), len(own)).astype(np.float32).T[:, :, None]
        yield with_noise(unit(sum(s * rows[p] for s, p in zip(shares, parts, strict=True))), rng)


def stacked(blocks, n_rows, n_columns=384):
    rows = np.empty((n_rows, n_columns), np.float32)
    for index, block in enumerate(blocks):
        rows[index * BLOCK_ROWS :][:BLOCK_ROWS] = block
    return rows


def repeated_set(data, model, n_rows):
    rows, noise = base_rows(data, model)
    return stacked(repeated(rows, n_rows, noise), n_rows, rows.shape[1])


def speed_set(data, n_rows=None, n_columns=384):
    if n_rows is None:
        return speed_rows(data, n_columns)
    return stacked(speed_blocks(data, n_rows, n_columns), n_rows, n_columns)


def write_store(path, blocks, n_rows, n_columns=384):
    """An uncompressed float32 Zarr array with chunks of whole rows."""
    import zarr

    shape, chunks = (n_rows, n_columns), (BLOCK_ROWS // 4, n_columns)
    array = zarr.create_array(path, shape=shape, chunks=chunks, dtype="float32", compressors=None)
    low = 0
    for block in blocks:
        array[low : low + len(block)] = block
        low += len(block)
    return path


@contextmanager
def large_store(args, n_rows):
    """The first rows of the large set on disk. They stay in `--stores`, for other benchmarks."""
    name = f"large-{n_rows}.zarr"
    kept = args.stores and (args.stores / name).exists()
    with scratch_folder(args.stores or args.scratch, 0 if kept else n_rows * 384 * 4) as folder:
        store = (args.stores or folder) / name
        if not kept:
            write_store(folder / "draft", large_blocks(args.data, n_rows), n_rows).rename(store)
        yield store


def forget_cached(path):
    """Drop a store's files from the page cache, so that the next reading goes to the disk."""
    os.sync()
    for file in filter(lambda file: file.is_file(), path.rglob("*")):
        with file.open("rb") as opened:
            os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def counting_store(inner):
    """A Zarr store whose `reads` counts how often each chunk is fetched."""
    from zarr.storage import WrapperStore

    reads = Counter()

    class Counting(WrapperStore):
        async def get(self, key, *arguments, **options):
            if key.startswith("c/"):
                reads[key] += 1
            return await super().get(key, *arguments, **options)

    Counting.reads = reads
    return Counting(inner)


def counted_array(rows, chunk_rows):
    import zarr

    inner = zarr.storage.MemoryStore()
    zarr.create_array(inner, data=rows, chunks=(chunk_rows, rows.shape[1]), compressors=None)
    store = counting_store(inner)
    return zarr.open_array(store), store


@contextmanager
def scratch_folder(parent, needed_bytes):
    """A folder that is deleted afterwards, on a disk that is known to have room."""
    with tempfile.TemporaryDirectory(dir=parent) as folder:
        free = shutil.disk_usage(folder).free
        if free < 1.1 * needed_bytes:
            sys.exit(f"{needed_bytes / 1e9:.0f} GB are needed, and {free / 1e9:.0f} GB are free")
        yield Path(folder)


def timed(action):
    """The seconds that `action()` takes, and its result."""
    began = time.perf_counter()
    result = action()
    return time.perf_counter() - began, result


def timed_within(most_seconds, prepare, action):
    """`timed` for `action(prepare())` in a process of its own. None if it has to be stopped."""
    spawning = multiprocessing.get_context("spawn")
    results = spawning.Queue()
    process = spawning.Process(target=_prepare_and_time, args=(prepare, action, results))
    process.start()
    try:
        results.get(timeout=600)
        return results.get(timeout=most_seconds)
    except queue.Empty:
        if not process.is_alive():
            raise RuntimeError(f"{action} failed") from None
        return None
    finally:
        process.kill()


def _prepare_and_time(prepare, action, results):
    prepared = prepare()
    results.put("ready")
    results.put(timed(lambda: action(prepared)))


def race(actions, rounds):
    """Each action's median seconds, taking turns so that noise falls on all alike."""
    seconds = [[timed(action)[0] for action in actions.values()] for _ in range(rounds)]
    return dict(zip(actions, np.median(seconds, axis=0).tolist(), strict=True))


# A child's peak counts the pages of the process that forked it, so a small one stands between.
_MEASURE = """import resource, subprocess, sys
code = subprocess.call(sys.argv[1:], stdout=sys.stderr)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(code)"""


def run_command(*arguments, env=None):
    """Run `snstream` as a process. Return its seconds and its peak resident bytes."""
    command = [sys.executable, "-c", _MEASURE, sys.executable, "-m", "snstream"]
    command += map(str, arguments)
    environment = {**os.environ, **(env or {})}
    seconds, done = timed(
        lambda: subprocess.run(command, capture_output=True, text=True, env=environment)
    )
    if done.returncode:
        sys.exit(done.stderr)
    return seconds, int(done.stdout) * (1 if sys.platform == "darwin" else 1024)


def soft_pass(executor, parameters):
    """One whole EM iteration: pack the means, make the pass, take the M-step and its fallback."""
    from snstream.fitting.em import EMState, Stopping, advance, pass_job
    from snstream.model.parameters import Variant

    variant, start = Variant(parameters.family), EMState.starting_at(parameters)
    results = executor.reduce(pass_job(variant, start))
    return advance(variant, start, results, Stopping(max_iter=2, tol=0)).parameters


def executor_of(X, threads=None, memory=None):
    """An executor that keeps no rows between passes: on the active cluster, if there is one."""
    from snstream import open_source
    from snstream.execution.choice import executor_for
    from snstream.execution.job import Dataset
    from snstream.execution.resources import Resources

    return executor_for(Dataset(open_source(X)), Resources.of(memory, threads))


def warm_parameters(rows, count):
    """A model a few passes into a fit, so that its memberships are as sparse as is usual."""
    from snstream import SphericalNormalMixture

    model = SphericalNormalMixture(count, means_init=rows[:count], max_iter=3, tol=0)
    return model.fit(rows)._fitted.parameters
