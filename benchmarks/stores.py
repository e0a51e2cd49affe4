"""Out of core: memory, scaling, and the cost of reading Zarr, Parquet, Delta and Lance."""

import itertools
import os
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import common
from snstream import open_source
from snstream.io.outputs.convert import convert
from snstream.io.storage.places import Place

ROW_BYTES = 384 * 4


def fit_command(data, folder, count, threads):
    outputs = "-o", folder / "model.npz", "--labels", folder / "labels.zarr", "--force"
    return common.run_command(
        "fit", data, "-k", count, *outputs, "--memory", "1GB", "--threads", threads
    )


def forget_cached(path):
    """Drop a store's files from the page cache, so that the next reading goes to the disk."""
    os.sync()
    for file in filter(lambda file: file.is_file(), path.rglob("*")):
        with file.open("rb") as opened:
            os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def larger_than_memory(args):
    """Both sizes start from a cold cache."""
    table = common.Table(
        "fit -k 1000 --labels --memory 1GB", "store GB", "rows", "seconds", "peak MB"
    )
    for n_rows in (int(args.gigabytes * 1e9 / ROW_BYTES / n) for n in (10, 1)):
        with common.scratch_folder(args.scratch, n_rows * ROW_BYTES) as folder:
            path = common.write_store(
                folder / "rows.zarr", common.speed_blocks(args.data, n_rows), n_rows
            )
            forget_cached(path)
            seconds, peak = fit_command(path, folder, 1000, args.threads)
        table.row(
            f"{n_rows * ROW_BYTES / 1e9:.1f}", f"{n_rows:,}", f"{seconds:.0f}", f"{peak / 1e6:.0f}"
        )


def pass_over(X, parameters, threads):
    executor = common.executor_of(X, threads)
    return lambda: common.soft_pass(executor, parameters)


def converted_store(args):
    rows = common.speed_set(args.data, 1_000_000)
    parameters = common.warm_parameters(rows[:100_000], 256)
    with common.scratch_folder(args.scratch, rows.nbytes) as folder:
        convert(open_source(rows), Place.of(path := folder / "rows.zarr"))
        passes = {
            kind: pass_over(X, parameters, args.threads)
            for kind, X in (("memory", rows), ("warm", path))
        }
        times, actions = (
            common.race(passes, 7),
            (passes["warm"], lambda: read_files(path, args.threads)),
        )
        cold = [[from_cold(path, action) for action in actions] for _ in range(5)]
    (cold_pass, processor), (bare, _) = np.median(cold, axis=0)
    columns = "in memory s", "warm s", "ratio", "cold GB/s", "bare cold read GB/s", "cold: busy"
    common.Table("A pass over a converted store, K=256", *columns).row(
        *(f"{value:.2f}" for value in (*times.values(), times["warm"] / times["memory"])),
        *(f"{rows.nbytes / 1e9 / seconds:.2f}" for seconds in (cold_pass, bare)),
        f"{processor / cold_pass / args.threads:.0%}",
    )


def from_cold(path, action):
    """The seconds that `action` takes with nothing cached, and its processor seconds."""
    forget_cached(path)
    began = time.process_time()
    return common.timed(action)[0], time.process_time() - began


def read_files(path, threads):
    def read(files):
        buffer = bytearray(8 << 20)
        for file in files:
            with file.open("rb", buffering=0) as opened:
                while opened.readinto(buffer):
                    pass

    files = sorted(file for file in path.rglob("*") if file.is_file())
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(read, [files[first::threads] for first in range(threads)]))


def parquet(args):
    """Ten shards with pyarrow's default compression, and row groups of 32,768 rows."""
    n_rows = int(5e9 / ROW_BYTES)
    rows = common.speed_set(args.data, n_rows)
    parameters = common.warm_parameters(rows[:100_000], 256)
    with common.scratch_folder(args.scratch, 6e9) as folder:
        (shards := folder / "shards").mkdir()
        for index, ids in enumerate(np.array_split(np.arange(n_rows), 10)):
            vectors = pa.FixedSizeListArray.from_arrays(rows[ids[0] : ids[-1] + 1].ravel(), 384)
            table = pa.table({"id": ids, "embedding": vectors})
            target = shards / f"part-{index}.parquet"
            pq.write_table(table, target, row_group_size=common.BLOCK_ROWS, use_dictionary=False)
        seconds, peak = fit_command(shards, folder, 256, args.threads)
        actions = {"pass": pass_over(shards, parameters, args.threads)}
        actions["read"] = lambda: read_shards(shards, args.threads)
        actions["memory"] = pass_over(rows, parameters, args.threads)
        times = common.race(actions, 2)
    ratio = times["pass"] / (times["read"] + times["memory"])
    columns = "fit s", "peak MB", "pass s", "bare read s", "in-memory pass s", "ratio"
    common.Table("5 GB of Parquet, K=256, --memory 1GB", *columns).row(
        f"{seconds:.0f}", f"{peak / 1e6:.0f}", *(f"{t:.2f}" for t in (*times.values(), ratio))
    )


def tables(args):
    """Each table is written in ten appends, and then loses some rows of the first."""
    import deltalake
    import lance

    formats = {
        "Delta": (deltalake.write_deltalake, deltalake.DeltaTable),
        "Lance": (
            lambda path, rows, mode: lance.write_dataset(rows, path, mode=mode),
            lance.dataset,
        ),
    }
    results = common.Table("5 GB tables, K=256, --memory 1GB", "format", "GB", "fit s", "peak MB")
    for name, (write, open_table) in formats.items():
        with common.scratch_folder(args.scratch, 7e9) as folder:
            path = folder / "table"
            for index, rows in enumerate(appends(args.data, int(5e9 / ROW_BYTES))):
                write(path, rows, mode="append" if index else "overwrite")
            open_table(path).delete("id < 100000 and id % 100 = 0")
            source = open_source(path)
            seconds, peak = fit_command(path, folder, 256, args.threads)
        size = source.n_rows * source.row_bytes / 1e9
        results.row(name, f"{size:.1f}", f"{seconds:.0f}", f"{peak / 1e6:.0f}")


def appends(data, n_rows):
    blocks, first = common.speed_blocks(data, n_rows), 0
    while some := list(itertools.islice(blocks, n_rows // common.BLOCK_ROWS // 10 + 1)):
        vectors = pa.FixedSizeListArray.from_arrays(np.vstack(some).ravel(), 384)
        yield pa.table({"id": first + np.arange(len(vectors)), "embedding": vectors})
        first += len(vectors)


def read_shards(folder, threads):
    """pyarrow alone, with a file for each thread, since it decodes one column on one thread."""

    def read(path):
        for _ in pq.ParquetFile(path).iter_batches(4096, columns=["embedding"]):
            pass

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(read, sorted(folder.iterdir())))


if __name__ == "__main__":
    options = common.parser(__doc__, larger_than_memory, converted_store, parquet, tables)
    options.add_argument("--gigabytes", type=float, default=32)
    common.run_parts(options)
