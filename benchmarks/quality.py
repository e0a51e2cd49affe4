"""How well the clusters match the classes of five labelled sets, beside the peers."""

import numpy as np
from sklearn.cluster import KMeans, MiniBatchKMeans
from sklearn.metrics import normalized_mutual_info_score

from benchmarks import common, harness
from snstream import SphericalNormalMixture, select_n_components

CANDIDATES = (2, 4, 8, 16, 32, 64, 128, 256)


def dense(rows):
    return rows if isinstance(rows, np.ndarray) else rows.toarray().astype(np.float32)


def faiss_kmeans(rows, count, seed):
    import faiss

    kmeans = faiss.Kmeans(rows.shape[1], count, spherical=True, seed=seed)
    kmeans.train(rows := dense(rows))
    return kmeans.assign(rows)[1]


def e_means(rows, count, seed):
    from faiss.contrib.e_means import NumpyEmeans

    return NumpyEmeans(rows.shape[1], count, spherical=True, seed=seed).train(dense(rows))[1]


def estimator(kind):
    return lambda rows, count, seed: kind(count, random_state=seed).fit_predict(rows)


METHODS = {
    "snstream": estimator(SphericalNormalMixture),
    "KMeans": estimator(KMeans),
    "MiniBatchKMeans": estimator(MiniBatchKMeans),
    "faiss k-means": faiss_kmeans,
    "faiss e-means": e_means,
}


def measure(method, rows, classes, seed):
    seconds, labels = common.timed(lambda: method(rows, int(classes.max()) + 1, seed))
    return normalized_mutual_info_score(classes, labels), seconds


def against_peers(args):
    sets = [common.labelled(args.data, name) for name in common.LABELLED]
    title = "NMI with K equal to the number of classes; means over 3 seeds"
    table = harness.Table(title, "method", *common.LABELLED, "mean", "seconds")
    for rows, _ in (sets[0], sets[-1]):
        METHODS["snstream"](rows[:500], 3, 0)  # loads the kernels
    for name, method in METHODS.items():
        if "faiss" not in name or args.has("faiss"):
            seeds = range(args.pick(3, 1))
            found = np.mean([[measure(method, *one, seed) for one in sets] for seed in seeds], 0)
            scores = (f"{score:.3f}" for score in (*found[:, 0], found[:, 0].mean()))
            table.row(name, *scores, f"{found[:, 1].mean():.1f}")


def choosing_k(args):
    counts, found = args.pick(CANDIDATES, (2, 4)), []
    for name in common.LABELLED:
        rows, classes = common.labelled(args.data, name)
        choice = select_n_components(rows, counts, random_state=0)
        by_bic = min(choice.table, key=lambda row: row["bic"])["n_components"]
        found.append((classes.max() + 1, choice.recommended, by_bic))
    table = harness.Table("K among the powers of two from 2 to 256", "", *common.LABELLED)
    for row in zip(("classes", "recommended", "lowest BIC"), *found, strict=True):
        table.row(*row)


def sorted_stores(args):
    """The memory limit is a third of the store, and 0.2% of the rows are a planted topic."""
    table = harness.Table(
        "With memory for a third of the rows, and a planted topic of 0.2%",
        "set",
        "NMI sorted",
        "shuffled",
        "readings",
        "its worst F1",
    )
    for name in args.pick(common.LABELLED[1:4], ["banking77"]):
        rows, classes = common.labelled(args.data, name)
        rng, count = np.random.default_rng(0), int(classes.max()) + 2
        rare = rng.standard_normal(384) + 0.7 * rng.standard_normal(
            (len(rows) // args.pick(500, 50), 384)
        )
        rows = np.vstack([rows, common.unit(rare)])
        classes = np.append(classes, np.full(len(rare), count - 1))
        orders = np.argsort(classes, kind="stable"), rng.permutation(len(rows))
        found = np.array(
            [
                [out_of_core(rows[o], classes[o], count, seed) for seed in range(args.pick(3, 1))]
                for o in orders
            ]
        )
        scores = (f"{score:.3f}" for score in found[:, :, 0].mean(axis=1))
        table.row(name, *scores, f"{found[:, :, 1].max():.0f}", f"{found[:, :, 2].min():.2f}")


def out_of_core(rows, classes, count, seed):
    array, store = common.counted_array(rows, chunk_rows=512)
    model = SphericalNormalMixture(count, random_state=seed, memory_limit=rows.nbytes // 3)
    labels, rare = model.fit_predict(array), classes == count - 1
    claimed = labels == np.bincount(labels[rare]).argmax()
    f1 = 2 * (claimed & rare).sum() / (claimed.sum() + rare.sum())
    return normalized_mutual_info_score(classes, labels), store.reads.total() / array.nchunks, f1


if __name__ == "__main__":
    harness.run_parts(__doc__, against_peers, choosing_k, sorted_stores)
