"""Near-duplicates against brute force and the peers; balanced clusters; a split of many."""

import json
import warnings
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import zarr

from benchmarks import common
from benchmarks.stores import forget_cached
from snstream import SphericalKMeans, SphericalNormalMixture, find_duplicates, split
from snstream.curation.cells import find_cells


def best_earlier(rows, chosen):
    """Each chosen row's highest cosine with a row before it, by brute force. They are rising."""
    best = np.full(len(chosen), -1.0)
    for low in range(0, len(chosen), 1024):
        own = chosen[low : low + 1024]
        for first in range(0, own[-1], 16384):
            cosines = rows[own] @ rows[first : min(first + 16384, own[-1])].T
            if first + 16384 > own[0]:
                cosines[own[:, None] <= first + np.arange(cosines.shape[1])] = -1
            np.maximum(best[low : low + 1024], cosines.max(axis=1), out=best[low : low + 1024])
    return best


def within_clusters(rows, threshold):
    """The rows that SemDeDup's rule marks, on the cells that snstream would use."""
    cells = find_cells(common.executor_of(rows), len(rows), threshold)
    labels, marked = cells.scorer.assign(rows).label[:, 0], np.zeros(len(rows), bool)
    for own in (np.flatnonzero(labels == label) for label in np.unique(labels)):
        marked[own] = best_earlier(rows[own], np.arange(len(own))) >= threshold
    return marked


def recall(args):
    """A row whose best cosine is within 1e-6 of the threshold may go either way."""
    columns = "duplicates", "recall", "its estimate", "wrongly marked", "SemDeDup's rule", "seconds"
    table = common.Table("Against brute force", "set", "threshold", *columns)
    narrow = common.unit(np.load(args.data / "e5/banking77/embeddings.npy"))
    repeated = common.stacked(common.repeated(narrow, 40_000, 0.1), 40_000)
    sets = {"speed set": common.speed_rows(args.data), "e5": narrow, "e5, repeated": repeated}
    for name, rows in sets.items():
        best = best_earlier(rows, np.arange(len(rows)))
        for threshold in (0.9, 0.95) if name == "speed set" else (0.98,):
            seconds, found = common.timed(lambda: find_duplicates(rows, threshold))  # noqa: B023
            marked, true = found["duplicate_of"].to_numpy() >= 0, best >= threshold + 1e-6
            estimate = json.loads(found.schema.metadata[b"snstream"])["recall"]
            shares = marked[true].mean(), estimate, within_clusters(rows, threshold)[true].mean()
            ours, estimated, theirs = (f"{share:.4f}" for share in shares)
            wrong = np.sum(marked & (best < threshold - 1e-6))
            table.row(
                name, threshold, f"{true.sum():,}", ours, estimated, wrong, theirs, f"{seconds:.1f}"
            )


def faiss_marks(rows, threshold, enough, n_lists=2048):
    """IVF with the fewest probes that are `enough`. Finding that number is not timed."""
    import faiss

    def build():
        index = faiss.index_factory(rows.shape[1], f"IVF{n_lists},Flat", faiss.METRIC_INNER_PRODUCT)
        index.cp.max_points_per_centroid = 40
        index.train(rows)
        index.add(rows)
        return index

    def marks(chosen):
        limits, _, others = index.range_search(rows[chosen], threshold)
        owners = np.repeat(np.arange(len(chosen)), np.diff(limits).astype(int))
        return np.bincount(owners, others < chosen[owners], len(chosen)) > 0

    building, index = common.timed(build)
    while not enough(marks):
        index.nprobe += 1
    searching, marked = common.timed(lambda: marks(np.arange(len(rows))))
    return f"faiss IVF, {n_lists:,} lists, {index.nprobe} probed", building + searching, marked


def against_peers(args):
    rows = common.speed_set(args.data, args.rows // 10)
    checked = np.sort(np.random.default_rng(0).choice(len(rows), 4096, replace=False))
    true = checked[best_earlier(rows, checked) >= args.threshold]
    find_duplicates(rows[:20_000])  # loads the kernels
    seconds, found = common.timed(lambda: find_duplicates(rows, args.threshold))
    own = "snstream", seconds, found["duplicate_of"].to_numpy() >= 0
    wanted = min(own[2][true].mean(), 0.99)
    title = f"{len(rows):,} rows at {args.threshold}, recall from {len(true):,} sampled duplicates"
    table = common.Table(title, "method", "seconds", "recall")
    for name, seconds, marked in (
        own,
        faiss_marks(rows, args.threshold, lambda marks: marks(true).mean() >= wanted),
    ):
        table.row(name, f"{seconds:.1f}", f"{marked[true].mean():.4f}")


def from_disk(args):
    """In the last run, every tenth row of the large store is a copy of its first."""
    table = common.Table("`dedup --memory 2GB`", "rows", "seconds", "peak MB", "marked", "recall")
    find_duplicates(common.speed_set(args.data, 20_000))  # compiles the kernels
    for n_rows, copies in ((args.rows // 10, False), (args.rows, False), (args.rows, True))[
        : args.runs
    ]:
        with common.scratch_folder(args.scratch, n_rows * 384 * 4 * 3) as folder:
            store = (
                folder / "rows.zarr" if copies else (args.stores or folder) / f"large-{n_rows}.zarr"
            )
            if not store.exists():
                common.write_store(store, common.large_blocks(args.data, n_rows), n_rows)
            if copies:
                array = zarr.open_array(store, mode="r+")
                array[::10] = array[0]
            forget_cached(store)
            flags = "--memory", "2GB", "--threads", args.threads
            seconds, peak = common.run_command("dedup", store, "-o", folder / "d.parquet", *flags)
            facts = json.loads(pq.read_metadata(folder / "d.parquet").metadata[b"snstream"])
        found = f"{facts['removed']['0.95']:,}", f"{facts['recall']} of {facts['recall_from']}"
        table.row(
            f"{n_rows:,}" + ", a tenth copies" * copies,
            f"{seconds:.0f}",
            f"{peak / 1e6:,.0f}",
            *found,
        )


def balance(args):
    columns = "largest", "smallest", "cosine", "plain cosine", "seconds", "plain seconds"
    table = common.Table("balanced=True; sizes in shares", "rows", "K", *columns)
    for rows in (common.speed_set(args.data), common.speed_set(args.data, args.rows // 10)):
        for count in (64, 1024):
            found = []
            for balanced in (True, False):
                model = SphericalNormalMixture(count, balanced=balanced, random_state=0)
                seconds, labels = common.timed(lambda: model.fit_predict(rows))  # noqa: B023
                found.append((labels, np.cos(model.outlier_scores(rows)).mean(), seconds))
            sizes = np.bincount(found[0][0], minlength=count) * count / len(rows)
            figures = [f"{sizes.max():.3f}", f"{sizes.min():.3f}", *(f"{f[1]:.4f}" for f in found)]
            table.row(f"{len(rows):,}", count, *figures, *(f"{f[2]:.1f}" for f in found))


def many_shards(args):
    rows = common.speed_set(args.data)
    model = SphericalKMeans(10_000, means_init=rows[:10_000], max_iter=1)
    with warnings.catch_warnings(action="ignore"):  # some of those rows are copies
        model.fit(rows[:10_000])
    with common.scratch_folder(args.scratch, 3 * rows.nbytes) as folder:
        seconds, _ = common.timed(lambda: split(model, rows, folder / "out"))
        back = pq.read_table(folder / "out")["embedding"].combine_chunks().flatten().to_numpy()
    same = np.array_equal(
        back.reshape(rows.shape), rows[np.argsort(model.predict(rows).astype(str), kind="stable")]
    )
    table = common.Table("A split at K=10,000", "rows", "seconds", "every row once")
    table.row(f"{len(rows):,}", f"{seconds:.1f}", same)


if __name__ == "__main__":
    options = common.parser(__doc__, recall, against_peers, from_disk, balance, many_shards)
    options.add_argument("--rows", type=int, default=10_000_000)
    options.add_argument("--threshold", type=float, default=0.9)
    options.add_argument("--runs", type=int, default=3, help="how many of from_disk's to make")
    options.add_argument("--stores", type=Path, help="keep the large stores here, for the next run")
    common.run_parts(options)
