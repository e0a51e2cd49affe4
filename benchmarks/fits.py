"""Whole fits with labels: ours, and the peers' with their defaults."""

from functools import partial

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


def lance_kmeans(rows, count, threads):
    """What Lance trains an IVF index with. It takes all cores."""
    from lance.util import KMeans

    kmeans = KMeans(count, "cosine")
    kmeans.fit(rows)
    kmeans.predict(rows)
    return kmeans.centroids.to_numpy_ndarray()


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
    "SuperKMeans, refined": partial(superkmeans, iters_refinement=2),
    "Lance": lance_kmeans,
    "QGKMeans": qg_kmeans,
}
PACKAGES = {"snstream": "snstream", "faiss": "faiss", "MiniBatchKMeans": "sklearn"}
PACKAGES |= {"SuperKMeans": "superkmeans", "QGKMeans": "rabitqlib", "Lance": "lance"}
RACED = "snstream", "snstream, recall 0.99", "SuperKMeans"
"""These take turns for three rounds, since their times are compared closely."""


def compare(args, rows, count, names):
    """Each method's seconds and mean cosine."""
    names = [name for name in names if args.has(PACKAGES[name.split()[0].strip(",")])]
    snstream_fit(rows[:40_000], 512, args.threads, recall=0.9)  # loads the kernels
    seconds, centres = {name: [] for name in names}, {}
    for name in names + [name for name in names if name in RACED] * args.pick(2, 0):
        took, centres[name] = common.timed(partial(METHODS[name], rows, count, args.threads))
        seconds[name].append(took)
    return {
        name: (f"{np.median(seconds[name]):.1f}", f"{mean_cosine(rows, centres[name]):.4f}")
        for name in names
    }
