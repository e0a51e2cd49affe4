"""The shuffle: its requests as the data grows, and Dask's own shuffle on the same work."""

import os
import shutil
import signal
import sys
import threading
from collections import Counter
from functools import partial
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import common, harness
from benchmarks.cluster import workers
from benchmarks.long import CENTRES, COLUMNS, long_set, peak_bytes
from snstream import SphericalKMeans, find_duplicates, split

_SHUFFLES = "/shuffle/", "/cells/", "/matches/"
_VECTOR = pa.binary(2 * COLUMNS)


def _bytes_read():
    """By this process. Mapped vectors do not count, but `split` also reads its whole rows once."""
    return int(Path("/proc/self/io").read_text().split()[1])


def requests(args):
    """Each file that is opened or put in place would be one request. Deletes go by the 1,000."""
    counts = Counter()

    def count(event, arguments):
        if event in ("open", "os.rename"):
            path = str(arguments[event == "os.rename"])
            counts["requests"] += any(name in path for name in _SHUFFLES)

    sys.addaudithook(count)
    columns = "GB", "requests for each MB", "bytes read, for each of the input"
    table = harness.Table("Regrouping float32 rows of the large set", "command", *columns)
    model = SphericalKMeans(args.pick(10_000, 50), max_iter=1, recall=0.99, random_state=0)
    model.fit(common.speed_set(args.data))
    for n_rows in args.pick((520_000, 5_200_000), (2000,)):
        n_bytes = n_rows * 384 * 4
        with (
            common.large_store(args, n_rows) as store,
            common.scratch_folder(args.scratch, 3 * n_bytes) as folder,
        ):
            for name, work in {"split": partial(split, model), "dedup": find_duplicates}.items():
                counts.clear()
                before = _bytes_read()
                work(store, out=folder / name)
                figures = counts["requests"] / n_bytes * 1e6, (_bytes_read() - before) / n_bytes
                table.row(f"`{name}`", f"{n_bytes / 1e9:.1f}", *(f"{x:.2f}" for x in figures))
                shutil.rmtree(folder / name)


def _as_bytes(vectors):
    """Dask's shuffle refuses a column of Arrow's lists, so they travel as their bytes."""
    values = vectors.combine_chunks().values.buffers()[1]
    return pa.Array.from_buffers(_VECTOR, len(vectors), [None, values]).cast(pa.binary())


def _as_lists(vectors):
    values = vectors.combine_chunks().cast(_VECTOR).buffers()[1]
    flat = np.frombuffer(values, np.float16, len(vectors) * COLUMNS)
    return pa.FixedSizeListArray.from_arrays(flat, COLUMNS)


def _labelled_frame(file, model):
    table = pq.read_table(file)
    table = table.append_column("label", pa.array(model.predict(table)))
    table = table.set_column(3, "embedding", _as_bytes(table["embedding"]))
    return table.to_pandas(types_mapper=pd.ArrowDtype)


def _write_shards(frame, out, partition_info):
    for label, rows in frame.groupby("label"):
        (folder := out / f"label={label}").mkdir(parents=True, exist_ok=True)
        table = pa.Table.from_pandas(rows.drop(columns="label"), preserve_index=False)
        table = table.set_column(3, "embedding", _as_lists(table["embedding"]))
        file = folder / f"part-{partition_info['number']:05}.parquet"
        pq.write_table(table, file, use_dictionary=["id", "text", "weight"])
    return pd.Series([len(frame)])


def split_by_dask(model, data, out):
    """With the same labels, Arrow's types throughout, and a partition for each file."""
    files = sorted(data.iterdir())
    meta = _labelled_frame(files[0], model)[:0]
    frame = dd.from_map(_labelled_frame, files, model=model, meta=meta)
    regrouped = frame.shuffle("label", shuffle_method="p2p")
    regrouped.map_partitions(_write_shards, out, meta=(None, "int64")).compute()


def _is_in_order(out):
    ids = pq.read_table(out / "label=0", columns=["id"])["id"].to_pylist()
    return bool(np.all(np.diff([int(name.removeprefix("doc-")) for name in ids]) > 0))


def against_dask(args):
    """A killed worker is replaced at once."""
    n_rows = args.pick(10_000_000, 12_000)
    columns = "seconds", "with a worker killed at 70%", "a worker's MB", "rows in order"
    title = f"A split of {n_rows:,} rows of the long set, on 2 workers"
    table = harness.Table(title, "shuffle", *columns)
    with long_set(args, n_rows) as data, common.scratch_folder(args.scratch, 400 * n_rows) as out:
        model = SphericalKMeans(CENTRES, random_state=0).fit(min(data.iterdir()))
        for name, work in {"snstream's": split, "Dask's P2P": split_by_dask}.items():
            with workers(2) as client, client.as_current():
                client.run(model.predict, model.means_.astype(np.float16))  # loads the kernels
                seconds = common.timed(partial(work, model, data, out / "whole"))[0]
                peak = max(client.run(peak_bytes).values())
                victim = min(client.run(os.getpid).values())
                killing = threading.Timer(0.7 * seconds, os.kill, (victim, signal.SIGKILL))
                killing.start()
                with_kill = common.timed(partial(work, model, data, out / "killed"))[0]
                killing.join()
            ordered = "yes" if _is_in_order(out / "killed") else "no"
            table.row(name, f"{seconds:.0f}", f"{with_kill:.0f}", f"{peak / 1e6:,.0f}", ordered)
            for folder in out.iterdir():
                shutil.rmtree(folder)


if __name__ == "__main__":
    harness.run_parts(__doc__, requests, against_dask)
