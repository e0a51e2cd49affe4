"""Removing the duplicates of a large folder of Parquet with texts, beside a plain copy of it."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from benchmarks import common, harness
from snstream import find_duplicates

_WINDOW = 40
"""A row of the chain sums so many random steps, so it lies within 0.95 of the next one or two."""


def write_part(folder, index, rows):
    numbers = pa.array(index * common.BLOCK_ROWS + np.arange(len(rows))).cast(pa.string())
    texts = pc.binary_join_element_wise(*[numbers] * 12, " and some words, ")
    vectors = pa.FixedSizeListArray.from_arrays(rows.ravel(), rows.shape[1])
    table = pa.table({"id": numbers, "text": texts, "embedding": vectors})
    write_table(table, folder / f"part-{index}.parquet")


def write_table(table, path):
    """Without a dictionary for the vectors, which would slow pyarrow down."""
    pq.write_table(table, path, use_dictionary=["id", "text"], write_statistics=["id", "text"])


def plain_copy(corpus, out, threads):
    out.mkdir()
    with ThreadPoolExecutor(threads) as pool:
        list(
            pool.map(
                lambda file: write_table(pq.read_table(file), out / file.name), corpus.iterdir()
            )
        )
    common.forget_cached(out)  # waits for the disk, as snstream does before it publishes


def chain_blocks(n_blocks, n_rows):
    rng = np.random.default_rng(0)
    steps = rng.standard_normal((_WINDOW, 384))
    for _ in range(n_blocks):
        steps = np.vstack([steps[-_WINDOW:], rng.standard_normal((n_rows, 384))])
        sums = steps.cumsum(axis=0)
        yield common.unit(sums[_WINDOW:] - sums[:-_WINDOW])


def from_disk(args):
    """The chain and the copies take the place of the first tenth of the fewer rows."""
    fewer, more, n_rows = args.pick((30, 305, common.BLOCK_ROWS), (10, 12, 2000))
    table = harness.Table("`dedup --memory 2GB`", "", "rows", "seconds", "peak MB", "removed")
    find_duplicates(common.speed_set(args.data, 20_000))  # compiles the kernels

    def write(blocks):
        for index, block in enumerate(blocks):
            write_part(corpus, index, block[:n_rows])

    def run(name, *output):
        common.forget_cached(corpus)
        marks, limits = folder / "marks", ("--memory", "2GB", "--threads", args.threads)
        limits += "--threshold", 0.95
        seconds, peak = common.run_command("dedup", corpus, "-o", marks, *output, *limits)
        facts = json.loads(pq.read_metadata(min(marks.glob("part-*"))).metadata[b"snstream"])
        figures = f"{seconds:.0f}", f"{peak / 1e6:,.0f}", f"{facts['removed']['0.95']:,}"
        table.row(name, f"{facts['rows']:,}", *figures)
        for each in (marks, *output[1:]):
            shutil.rmtree(each)

    with common.scratch_folder(args.scratch, 3.5 * more * n_rows * 384 * 4) as folder:
        (corpus := folder / "corpus").mkdir()
        write(common.large_blocks(args.data, fewer * common.BLOCK_ROWS))
        run("marks alone")
        write(chain_blocks(fewer // 10, n_rows))
        run("marks, a tenth in one chain")
        write([np.tile(common.speed_rows(args.data)[:1], (n_rows, 1))] * (fewer // 10))
        run("marks, a tenth copies")
        write(common.large_blocks(args.data, more * common.BLOCK_ROWS))
        run("`--kept`", "--kept", folder / "kept")
        common.forget_cached(corpus)
        seconds, _ = common.timed(lambda: plain_copy(corpus, folder / "copy", args.threads))
        table.row("a copy by pyarrow", f"{more * n_rows:,}", f"{seconds:.0f}", "", "")


def appending(args):
    """A twentieth of the new rows are near-copies of kept ones. Both commands read a cold disk."""
    n_blocks, n_rows = args.pick((305, common.BLOCK_ROWS), (10, 2000))
    n_new, rng = n_blocks * n_rows // 100, np.random.default_rng(0)
    columns = "command", "seconds", "peak MB", "rows removed", "old parts rewritten"
    table = harness.Table(f"{n_new:,} more rows for {n_blocks * n_rows:,}, in 2 GB", *columns)
    limits = "--memory", "2GB", "--threads", args.threads
    with common.scratch_folder(args.scratch, 3.5 * n_blocks * n_rows * 384 * 4) as folder:
        (raw := folder / "raw").mkdir()
        clean, model, copies = folder / "clean", folder / "model.npz", []
        for index, block in enumerate(common.large_blocks(args.data, n_blocks * common.BLOCK_ROWS)):
            write_part(raw, index, block[:n_rows])
            copies.append(common.with_noise(block[: n_rows // 2000], rng, 0.15))
        common.run_command("dedup", raw, "--kept", clean, "--append", *limits)
        common.run_command("fit", raw / "part-0.parquet", "-k", args.pick(1024, 64), "-o", model)
        copies, parts = np.vstack(copies), {x: x.stat().st_mtime_ns for x in clean.glob("part*")}
        fresh = common.large_blocks(args.data, n_new - len(copies), seed=1)
        write_part(raw, n_blocks, rng.permutation(np.vstack([copies, *fresh])))
        common.forget_cached(clean)
        seconds, peak = common.run_command(
            "predict", model, clean, "-o", folder / "labels", *limits
        )
        table.row("`predict` of the kept rows", f"{seconds:.0f}", f"{peak / 1e6:,.0f}", "", "")
        common.forget_cached(clean)
        seconds, peak = common.run_command("dedup", raw, "--kept", clean, "--append", *limits)
        added = sum(pq.read_metadata(x).num_rows for x in clean.glob("part*") if x not in parts)
        n_changed = sum(part.stat().st_mtime_ns != time for part, time in parts.items())
        cells = f"{seconds:.0f}", f"{peak / 1e6:,.0f}", f"{n_new - added:,} of {len(copies):,}"
        table.row("`dedup --append`", *cells, n_changed)


def default_threshold(args):
    table = harness.Table("Banking77 at the default threshold", "model", "threshold", "removed")
    for name in "minilm", "mpnet", "e5":
        marks = find_duplicates(np.load(args.data / name / "banking77" / "embeddings.npy"))
        threshold = json.loads(marks.schema.metadata[b"snstream"])["threshold"]
        table.row(name, threshold, f"{1 - marks['keep'].to_numpy().mean():.1%}")


if __name__ == "__main__":
    harness.run_parts(__doc__, from_disk, appending, default_threshold)
