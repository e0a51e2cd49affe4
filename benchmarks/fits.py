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


def snstream_fit(rows, count, threads, random_state=0, **options):
    model = SphericalNormalMixture(count, random_state=random_state, n_jobs=threads, **options)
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
    """Its labels take its own fast way."""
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


OURS = {"snstream": snstream_fit, "snstream, quick": partial(snstream_fit, effort="quick")}
SUPERKMEANS = {
    ", ".join(filter(None, ["SuperKMeans", quantizer, shape])): partial(
        superkmeans, quantizer=quantizer or "f32", hierarchical=not shape
    )
    for quantizer in ("", "rabitq", "sq8", "lvq4")
    for shape in ("", "flat")
} | {"SuperKMeans, refined": partial(superkmeans, hierarchical=True, iters_refinement=2)}
OTHERS = {
    "faiss e-means": ("faiss", e_means),
    "faiss k-means": ("faiss", faiss_kmeans),
    "MiniBatchKMeans": ("sklearn", mini_batch_kmeans),
    "Lance": ("lance", lance_kmeans),
    "QGKMeans": ("rabitqlib", qg_kmeans),
}
_PATIENCE = 2.5
"""A mode of SuperKMeans is stopped when it has taken this many times as long as the default one."""


def compare(args, rows, count, modes, others, **options):
    """Each method's cell: its seconds and its mean cosine. The `options` are snstream's.

    Ours, SuperKMeans' default and its quickest mode take turns for three rounds.
    """
    given = {"count": count, "threads": args.threads}
    methods = {name: partial(fit, **given, **options) for name, fit in OURS.items()}
    methods |= {n: partial(OTHERS[n][1], **given) for n in others if args.has(OTHERS[n][0])}
    snstream_fit(rows[:40_000], 512, args.threads, recall=0.9)  # loads the kernels
    found = {name: common.timed(partial(fit, rows)) for name, fit in methods.items()}
    raced, limit = list(OURS), None
    if args.has("superkmeans"):
        theirs = {name: partial(SUPERKMEANS[name], **given) for name in modes}
        limit = _try_modes(args, rows, theirs, found)
        quickest = min(filter(found.get, theirs), key=lambda name: found[name][0])
        raced, methods = [*raced, "SuperKMeans", quickest], methods | theirs
    medians = common.race({name: partial(methods[name], rows) for name in raced}, args.pick(3, 1))
    return {
        name: f"{medians.get(name, result[0]):.1f} ({mean_cosine(rows, result[1]):.4f})"
        if result
        else f"over {limit:.0f}"
        for name, result in found.items()
    }


def _try_modes(args, rows, modes, found):
    """Put their seconds and centres into `found`. Returns the limit, which the first sets."""
    limit = None
    with common.scratch_folder(args.scratch, rows.nbytes) as folder:
        np.save(file := folder / "rows.npy", rows)
        for name, fit in modes.items():
            found[name] = common.timed_within(limit, partial(np.load, file), fit)
            limit = limit or max(_PATIENCE * found[name][0], 10)
    return limit
