"""Whole fits with labels, beside the peers' defaults."""

from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import common
from snstream import SphericalNormalMixture
from snstream.execution.assign import Assign, assign_all
from snstream.execution.sample import nearest_scorer


def mean_cosine(rows, centres):
    """To the nearest centre. It is found by snstream, and checked in NumPy on the first rows."""
    centres = common.unit(np.asarray(centres))
    job = Assign(nearest_scorer(centres.astype(float)), 1, lambda found: (found.angle[:, 0],))
    cosines = np.cos(assign_all(common.executor_of(rows), job)[0])
    np.testing.assert_allclose(cosines[:2000], (rows[:2000] @ centres.T).max(axis=1), atol=1e-5)
    return float(cosines.mean())


def snstream_fit(rows, count, threads, **options):
    model = SphericalNormalMixture(count, random_state=0, n_jobs=threads, **options)
    model.fit_predict(rows)
    return model.means_


def e_means(rows, count, threads):
    """Its labels come from its last epoch, at no extra cost."""
    import faiss
    from faiss.contrib.e_means import NumpyEmeans

    faiss.omp_set_num_threads(threads)
    return NumpyEmeans(rows.shape[1], count, spherical=True).train(rows)[0]


def faiss_kmeans(rows, count, threads):
    """By default it trains on 256 rows for each centre, for 25 iterations."""
    import faiss

    faiss.omp_set_num_threads(threads)
    kmeans = faiss.Kmeans(rows.shape[1], count, spherical=True)
    kmeans.train(rows)
    kmeans.assign(rows)
    return kmeans.centroids


def mini_batch_kmeans(rows, count, threads):
    from sklearn.cluster import MiniBatchKMeans
    from threadpoolctl import threadpool_limits

    with threadpool_limits(threads):
        return MiniBatchKMeans(count, random_state=0).fit(rows).cluster_centers_


def superkmeans(rows, count, threads, **options):
    """By default it turns hierarchical above 100,000 rows. Its labels take its own fast way."""
    from superkmeans import SuperKMeans

    kmeans = SuperKMeans(count, rows.shape[1], n_threads=threads, **options)
    centres = kmeans.train(rows)
    kmeans.assign_training_points(rows, centres)
    return centres


def qg_kmeans(rows, count, threads):
    """Ten iterations, without a further labelling."""
    from rabitqlib import QGKMeans

    kmeans = QGKMeans(rows.shape[1], count, niter=10, spherical=True, num_threads=threads)
    kmeans.train(rows)
    return kmeans.centroids


METHODS = {
    "snstream": snstream_fit,
    "snstream, recall 0.99": partial(snstream_fit, recall=0.99),
    "faiss e-means": e_means,
    "faiss k-means": faiss_kmeans,
    "MiniBatchKMeans": mini_batch_kmeans,
    "SuperKMeans": superkmeans,
    "SuperKMeans sq8": partial(superkmeans, quantizer="sq8"),
    "QGKMeans": qg_kmeans,
}
RACED = "snstream", "snstream, recall 0.99", "SuperKMeans"
"""These take turns for `--rounds`, since their times are compared closely."""


def compare(args, title, rows, count, names):
    names = [name for name in names if name not in args.without]
    snstream_fit(rows[:40_000], 512, args.threads, recall=0.9)  # loads the kernels
    title = f"{len(rows):,} x {rows.shape[1]} of {title}, K={count:,}"
    seconds, centres = {name: [] for name in names}, {}
    for name in names + [name for name in names if name in RACED] * (args.rounds - 1):
        took, centres[name] = common.timed(partial(METHODS[name], rows, count, args.threads))
        seconds[name].append(took)
    table, results = common.Table(title, "method", "seconds", "mean cosine"), {}
    for name in names:
        results[name] = np.median(seconds[name]), mean_cosine(rows, centres[name])
        table.row(name, f"{results[name][0]:.1f}", f"{results[name][1]:.5f}")
    return title, results


def default_jobs(args):
    for name in args.sets:
        if name == "minilm":
            base = common.speed_rows(args.data)
        else:
            base = common.unit(np.load(args.data / name / "banking77" / "embeddings.npy"))
        for n_rows in args.rows:
            blocks = common.repeated(base, n_rows, 0.1 if name == "e5" else 0.3)
            rows = common.stacked(blocks, n_rows, base.shape[1])
            compare(args, name, rows, 1024, ["snstream", "SuperKMeans", "faiss e-means"])


def all_peers(args):
    names = [name for name in METHODS if "recall" not in name]
    rows = common.speed_set(args.data, args.rows[0])
    title, results = compare(args, "the speed set", rows, 1024, names)
    if args.chart:
        draw_chart(f"{title}, {args.threads} threads", results, args.chart)


def with_recall(args):
    names = "snstream, recall 0.99", "SuperKMeans", "QGKMeans"
    compare(args, "the speed set", common.speed_set(args.data, args.rows[0]), 16384, names)


def draw_chart(title, results, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.4), layout="constrained")
    axes = figure.subplots()
    for name, (seconds, cosine) in results.items():
        own = name == "snstream"
        axes.scatter(seconds, cosine, s=90 if own else 50, color="#d1495b" if own else "#30638e")
        label = {"textcoords": "offset points", "weight": "bold" if own else "normal"}
        axes.annotate(f"{name}\n{seconds:.1f} s", (seconds, cosine), (0, 9), ha="center", **label)
    axes.set(title=title, xlabel="seconds to fit and label (lower is better)")
    axes.set_ylabel("mean cosine to the nearest centre")
    axes.margins(0.16, 0.25)
    axes.set_xlim(left=0)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    figure.savefig(path, dpi=130, metadata={"Software": None})


if __name__ == "__main__":
    options = common.parser(__doc__, default_jobs, all_peers, with_recall)
    options.add_argument("--rows", type=int, nargs="+", default=[500_000, 1_000_000])
    options.add_argument("--sets", nargs="+", default=["minilm", "mpnet", "e5"])
    options.add_argument("--rounds", type=int, default=3)
    options.add_argument("--without", nargs="+", choices=METHODS, default=[])
    options.add_argument("--chart", type=Path, help="draw quality against time to this file")
    common.run_parts(options)
