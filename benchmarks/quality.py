"""How well the clusters match the classes of five labelled sets, beside the peers."""

import numpy as np
from sklearn.cluster import KMeans, MiniBatchKMeans
from sklearn.metrics import adjusted_rand_score, normalized_mutual_info_score

from benchmarks import common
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


def umap_kmeans(rows, count, seed):
    """UMAP with BERTopic's settings. It is left unseeded, since a seed holds it to one thread."""
    from umap import UMAP

    reduced = UMAP(n_neighbors=15, n_components=5, min_dist=0, metric="cosine").fit_transform(rows)
    return KMeans(count, random_state=seed).fit_predict(reduced)


def estimator(kind):
    return lambda rows, count, seed: kind(count, random_state=seed).fit_predict(rows)


METHODS = {
    "snstream": estimator(SphericalNormalMixture),
    "KMeans": estimator(KMeans),
    "MiniBatchKMeans": estimator(MiniBatchKMeans),
    "faiss k-means": faiss_kmeans,
    "faiss e-means": e_means,
    "UMAP, then KMeans": umap_kmeans,
}


def own_cosine(rows, labels):
    """The mean cosine between a row and its cluster's normalised average."""
    sums = (np.asarray(rows[labels == label].sum(axis=0)) for label in np.unique(labels))
    return sum(map(np.linalg.norm, sums)) / rows.shape[0]


def measure(method, rows, classes, seed):
    seconds, labels = common.timed(lambda: method(rows, int(classes.max()) + 1, seed))
    scores = normalized_mutual_info_score(classes, labels), adjusted_rand_score(classes, labels)
    return *scores, own_cosine(rows, labels), seconds


def against_peers(args):
    sets = [common.labelled(args.data, name) for name in common.LABELLED]
    means = "mean NMI", "mean ARI", "mean cosine", "seconds"
    table = common.Table("NMI for each set", "method", *common.LABELLED, *means)
    for name, method in METHODS.items():
        seeds = range(args.umap_seeds if method is umap_kmeans else args.seeds)
        for rows, _ in (sets[0], sets[-1]) if name == "snstream" else ():
            method(rows[:500], 3, 0)  # loads the kernels
        if seeds:
            found = np.mean([[measure(method, *one, seed) for one in sets] for seed in seeds], 0)
            scores = [*found[:, 0], *found[:, :3].mean(axis=0)]
            table.row(name, *(f"{score:.3f}" for score in scores), f"{found[:, 3].mean():.1f}")


def choosing_k(args):
    table = common.Table(
        f"K among {CANDIDATES}", "set", "classes", "recommended", "lowest BIC", "best held-out"
    )
    for name in common.LABELLED:
        rows, classes = common.labelled(args.data, name)
        found = select_n_components(rows, CANDIDATES, random_state=0)
        by_bic = min(found.table, key=lambda row: row["bic"])["n_components"]
        by_held_out = max(found.table, key=lambda row: row["held_out"])["n_components"]
        table.row(name, classes.max() + 1, found.recommended, by_bic, by_held_out)


def sorted_stores(args):
    """The memory limit is a third of the store, and 0.2% of the rows are a planted topic."""
    table = common.Table(
        "Sorted stores", "set", "NMI sorted", "NMI shuffled", "reads", "rare topic: F1"
    )
    for name in ("stackoverflow", "banking77", "clinc150"):
        rows, classes = common.labelled(args.data, name)
        rng, count = np.random.default_rng(0), int(classes.max()) + 2
        rare = rng.standard_normal(384) + 0.7 * rng.standard_normal((len(rows) // 500, 384))
        rows = np.vstack([rows, common.unit(rare)])
        classes = np.append(classes, np.full(len(rare), count - 1))
        orders = np.argsort(classes, kind="stable"), rng.permutation(len(rows))
        found = np.array(
            [[out_of_core(rows[o], classes[o], count, seed) for seed in range(3)] for o in orders]
        )
        scores = (f"{score:.3f}" for score in found[:, :, 0].mean(axis=1))
        table.row(name, *scores, f"{found[:, :, 1].max():.1f}", f"{found[:, :, 2].min():.2f}")


def out_of_core(rows, classes, count, seed):
    array, store = common.counted_array(rows, chunk_rows=512)
    model = SphericalNormalMixture(count, random_state=seed, memory_limit=rows.nbytes // 3)
    labels, rare = model.fit_predict(array), classes == count - 1
    claimed = labels == np.bincount(labels[rare]).argmax()
    f1 = 2 * (claimed & rare).sum() / (claimed.sum() + rare.sum())
    return normalized_mutual_info_score(classes, labels), store.reads.total() / array.nchunks, f1


if __name__ == "__main__":
    options = common.parser(__doc__, against_peers, choosing_k, sorted_stores)
    options.add_argument("--seeds", type=int, default=5)
    options.add_argument("--umap-seeds", type=int, default=1)
    common.run_parts(options)
