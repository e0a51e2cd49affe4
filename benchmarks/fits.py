"""Whole default fits with labels on a million rows, beside the peers' defaults."""

from pathlib import Path

import numpy as np

from benchmarks import common
from snstream import SphericalNormalMixture, load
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


def superkmeans(rows, count, threads):
    """By default it turns hierarchical above 100,000 rows. Its labels take its own fast way."""
    from superkmeans import SuperKMeans

    kmeans = SuperKMeans(count, rows.shape[1], n_threads=threads)
    seconds, centres = common.timed(lambda: kmeans.train(rows))
    kmeans.assign_training_points(rows, centres)
    print(f"(SuperKMeans trained for {seconds:.1f} s before it labelled)")
    return centres


METHODS = {
    "snstream": snstream_fit,
    "faiss e-means": e_means,
    "faiss k-means": faiss_kmeans,
    "MiniBatchKMeans": mini_batch_kmeans,
    "SuperKMeans": superkmeans,
}


def compare(args, n_columns, count, names):
    rows = common.speed_set(args.data, args.rows, n_columns)
    snstream_fit(rows[:5000], 64, args.threads)  # loads the kernels
    title = f"{len(rows):,} x {n_columns}, K={count:,}"
    table, results = common.Table(title, "method", "seconds", "mean cosine"), {}
    for name in names:
        seconds, centres = common.timed(lambda: METHODS[name](rows, count, args.threads))  # noqa: B023
        results[name] = seconds, mean_cosine(rows, centres)
        table.row(name, f"{seconds:.1f}", f"{results[name][1]:.5f}")
    return title, results


def at_384(args):
    for count in (256, 1024):
        compare(args, 384, count, ["snstream", "faiss e-means"])


def at_768(args):
    title, results = compare(args, 768, 1024, METHODS)
    if args.chart:
        draw_chart(f"{title}, {args.threads} threads, defaults", results, args.chart)


def many_clusters(args):
    """snstream runs as a command, from a file, so that its memory limit covers everything."""
    count, rows = 16384, common.speed_set(args.data, args.rows, 768)
    table = common.Table(
        f"{len(rows):,} x 768, K={count:,}", "method", "seconds", "mean cosine", "peak MB"
    )
    with common.scratch_folder(args.scratch, rows.nbytes) as folder:
        np.save(folder / "rows.npy", rows)
        snstream_fit(rows[:20_000], 2048, args.threads)  # compiles the kernels for many clusters
        outputs = "-o", folder / "model.npz", "--labels", folder / "labels.npy"
        limits = "--memory", "2GB", "--threads", args.threads
        seconds, peak = common.run_command(
            "fit", folder / "rows.npy", "-k", count, *outputs, *limits
        )
        cosine = mean_cosine(rows, load(folder / "model.npz").means_)
    table.row("snstream", f"{seconds:.1f}", f"{cosine:.5f}", f"{peak / 1e6:,.0f}")
    seconds, centres = common.timed(lambda: superkmeans(rows, count, args.threads))
    table.row("SuperKMeans", f"{seconds:.1f}", f"{mean_cosine(rows, centres):.5f}", "in memory")


def draw_chart(title, results, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, (seconds, cosine) in results.items():
        own = name == "snstream"
        axes.scatter(seconds, cosine, s=90 if own else 50, color="#d1495b" if own else "#30638e")
        label = {"textcoords": "offset points", "weight": "bold" if own else "normal"}
        axes.annotate(f"{name}, {seconds:.0f} s", (seconds, cosine), (0, 9), ha="center", **label)
    axes.set(title=title, xlabel="seconds to fit and label (lower is better)")
    axes.set_ylabel("mean cosine to the nearest centre")
    axes.margins(0.16, 0.2)
    axes.set_xlim(left=0)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    figure.savefig(path, dpi=130, metadata={"Software": None})


if __name__ == "__main__":
    options = common.parser(__doc__, at_384, at_768, many_clusters)
    options.add_argument("--rows", type=int, default=1_000_000)
    options.add_argument("--chart", type=Path, help="draw quality against time to this file")
    common.run_parts(options)
