"""Out of core: memory, scaling, and the cost of reading Zarr, Parquet, Delta and Lance."""

import itertools

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import common, harness
from snstream import open_source

ROW_BYTES = 384 * 4
_DELETED = "id < 100000 and id % 100 = 0"


def fit_command(data, folder, count, threads):
    outputs = "-o", folder / "model.npz", "--labels", folder / "labels.zarr", "--force"
    return common.run_command(
        "fit", data, "-k", count, *outputs, "--memory", "1GB", "--threads", threads
    )


def within_the_limit(args):
    """Zarr starts from a cold cache. Delta and Lance get ten appends, and then lose some rows."""
    title = "`fit -k 1000 --labels --memory 1GB`"
    table, count = harness.Table(title, "format", "GB", "seconds", "peak MB"), args.pick(1000, 20)

    def run(name, path, folder):
        seconds, peak = fit_command(path, folder, count, args.threads)
        size = open_source(path).n_rows * ROW_BYTES / 1e9
        table.row(name, f"{size:.1f}", f"{seconds:.0f}", f"{peak / 1e6:.0f}")

    for n_rows in args.pick((1_000_000, 10_000_000), (20_000,)):
        with (
            common.large_store(args, n_rows) as path,
            common.scratch_folder(args.scratch, 1e9) as out,
        ):
            common.forget_cached(path)
            run("Zarr", path, out)
    for name, write in {"Parquet": _parquet, "Delta": _delta, "Lance": _lance}.items():
        with common.scratch_folder(args.scratch, args.pick(3e9, 0)) as folder:
            write(folder / "table", appends(args.data, args.pick(1_300_000, 2000)))
            run(name, folder / "table", folder)


def _parquet(path, tables):
    path.mkdir()
    for index, table in enumerate(tables):
        target = path / f"part-{index}.parquet"
        pq.write_table(table, target, row_group_size=common.BLOCK_ROWS, use_dictionary=False)


def _delta(path, tables):
    import deltalake

    for table in tables:
        deltalake.write_deltalake(path, table, mode="append")
    deltalake.DeltaTable(path).delete(_DELETED)


def _lance(path, tables):
    import lance

    for index, table in enumerate(tables):
        lance.write_dataset(table, path, mode="append" if index else "create")
    lance.dataset(path).delete(_DELETED)


def appends(data, n_rows):
    blocks, first = common.speed_blocks(data, n_rows), 0
    while some := list(itertools.islice(blocks, n_rows // common.BLOCK_ROWS // 10 + 1)):
        vectors = pa.FixedSizeListArray.from_arrays(np.vstack(some).ravel(), 384)
        yield pa.table({"id": first + np.arange(len(vectors)), "embedding": vectors})
        first += len(vectors)


if __name__ == "__main__":
    harness.run_parts(__doc__, within_the_limit)
