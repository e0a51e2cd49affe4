"""Topics on six labelled sets, beside the plain mixture, UMAP and EVoC."""

from collections import defaultdict
from functools import cache
from pathlib import Path

import numpy as np
from sklearn.cluster import HDBSCAN, KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.metrics import normalized_mutual_info_score as nmi

from benchmarks import common
from benchmarks.stores import forget_cached
from snstream import SphericalNormalMixture, TopicMixture, load

SETS = (*(f"minilm/{name}" for name in common.LABELLED[:4]), "mpnet/banking77", "e5/banking77")


def classes_in(path):
    return np.unique(path.read_text(encoding="utf-8").splitlines(), return_inverse=True)[1]


@cache
def topic_set(data, name):
    if name == "classic3":
        return common.labelled(data, name)
    rows = common.unit(np.load(data / name / "embeddings.npy"))
    return rows, classes_in(data / name / "labels.txt")


def without_noise(rows, labels):
    """Noise rows go to the cluster with the nearest normalised average."""
    centres = common.unit(
        np.array([rows[labels == k].sum(axis=0) for k in range(labels.max() + 1)])
    )
    return np.where(labels < 0, (rows @ centres.T).argmax(axis=1), labels)


def ours(rows, count, seed):
    for name, model in {
        "snstream, plain": SphericalNormalMixture(count, random_state=seed),
        "snstream topics": TopicMixture(count, random_state=seed),
        "snstream topics, no number": TopicMixture(random_state=seed),
    }.items():
        yield name, *common.timed(lambda: model.fit_predict(rows))  # noqa: B023


def peers(rows, count, seed):
    """BERTopic's settings. UMAP is left unseeded, since a seed holds it to one thread."""
    from evoc import EVoC
    from umap import UMAP

    seconds, labels = common.timed(lambda: EVoC(random_state=seed).fit_predict(rows))
    yield "EVoC, no number", seconds, without_noise(rows, labels)
    umap = UMAP(n_neighbors=15, n_components=5, min_dist=0, metric="cosine")
    first, reduced = common.timed(lambda: umap.fit_transform(rows))
    seconds, labels = common.timed(lambda: KMeans(count, random_state=seed).fit_predict(reduced))
    yield "UMAP, KMeans", first + seconds, labels
    seconds, labels = common.timed(lambda: HDBSCAN(10, copy=True).fit_predict(reduced))
    yield "UMAP, HDBSCAN, no number", first + seconds, without_noise(rows, labels)


def against_peers(args):
    methods, found = [ours] if args.alone else [ours, peers], defaultdict(list)
    for method in methods:  # compiles
        list(method(topic_set(args.data, SETS[0])[0], 4, 0))
    for name in SETS:
        rows, classes = topic_set(args.data, name)
        runs = (m(rows, classes.max() + 1, seed) for seed in range(args.seeds) for m in methods)
        for method, seconds, labels in (result for run in runs for result in run):
            scores = nmi(classes, labels), adjusted_rand_score(classes, labels)
            found[method].append((*scores, seconds, len(np.unique(labels))))
    more = "mean NMI", "mean ARI", "seconds on 20,000 rows", "topics"
    table = common.Table("NMI for each set", "method", *SETS, *more)
    for method, results in found.items():
        scores, aris, seconds, counts = np.reshape(results, (len(SETS), -1, 4)).mean(axis=1).T
        cells = (f"{score:.3f}" for score in (*scores, scores.mean(), aris.mean()))
        table.row(method, *cells, f"{seconds[1]:.1f}", ", ".join(f"{n:.0f}" for n in counts))


def _table_of_means(title, trial, args, sets=SETS):
    """`trial(rows, classes, seed)` gives a dict of figures."""
    found = [[trial(*topic_set(args.data, n), seed) for seed in range(args.seeds)] for n in sets]
    table = common.Table(title, "figure", *sets, "mean")
    for name in found[0][0]:
        means = np.mean([[run[name] for run in runs] for runs in found], axis=1)
        table.row(name, *(f"{mean:.3f}" for mean in (*means, means.mean())))


def _both(rows, count, seed):
    for kind in (SphericalNormalMixture, TopicMixture):
        yield kind(count, random_state=seed).fit(rows)


def held_out(args):
    def trial(rows, classes, seed):
        new, old = np.split(np.random.default_rng(seed).permutation(len(rows)), [len(rows) // 4])
        plain, model = _both(rows[old], classes.max() + 1, seed)
        labels, top = model.predict(rows[new]), model.predict_proba(rows[new]).max(axis=1)
        neighbours = np.argpartition(-rows[new] @ rows[old].T, 10)[:, :10]
        shares = np.mean(model.predict(rows[old])[neighbours] == labels[:, None], axis=1)
        bins = np.array_split(np.argsort(top, kind="stable"), 10)
        return {
            "NMI, plain": nmi(classes[new], plain.predict(rows[new])),
            "NMI, topics": nmi(classes[new], labels),
            "membership's error": np.mean([abs(np.mean(top[b] - shares[b])) for b in bins]),
        }

    _table_of_means("A quarter held out", trial, args)


def disturbed(args):
    """The copies are of 10 rows."""

    def trial(rows, classes, seed):
        rng, count = np.random.default_rng(seed), classes.max() + 1
        copies = rng.choice(rng.choice(len(rows), 10), len(rows) * 3 // 7)
        orders = {
            "shuffled": rng.permutation(len(rows)),
            "sorted": np.argsort(classes, kind="stable"),
            "30% copies": rng.permutation(np.append(np.arange(len(rows)), copies)),
        }
        fits = {k: TopicMixture(count, random_state=seed).fit(rows[o]) for k, o in orders.items()}
        return {name: nmi(classes, model.predict(rows)) for name, model in fits.items()}

    _table_of_means("NMI on the distinct rows", trial, args)


def cuts(args):
    domains = classes_in(args.data / "minilm/clinc150/domains.txt")

    def trial(rows, classes, seed):
        plain = SphericalNormalMixture(10, random_state=seed).fit(rows)
        broad = TopicMixture(150, random_state=seed).fit(rows).cut(10)
        return {n: nmi(domains, m.predict(rows)) for n, m in (("plain", plain), ("cut", broad))}

    _table_of_means("NMI with the 10 domains", trial, args, ["minilm/clinc150"])


def sparse_rows(args):
    def trial(rows, classes, seed):
        models = *_both(rows, 3, seed), TopicMixture(random_state=seed).fit(rows)
        names = "plain", "topics", "no number"
        return {n: nmi(classes, m.predict(rows)) for n, m in zip(names, models, strict=True)}

    _table_of_means("NMI", trial, args, ["classic3"])


def growth(args):
    """The first fit has half of the rows of four fifths of the classes."""

    def trial(rows, classes, seed):
        rng, count = np.random.default_rng(seed), classes.max() + 1
        known = rng.permutation(count)[classes] < (n_known := count * 4 // 5)
        first = known & (rng.random(len(rows)) < 0.5)
        model, calm = (TopicMixture(n_known, random_state=seed).fit(rows[first]) for _ in range(2))
        before, after = model.predict(rows), model.update(rows[~first], grow=True).predict(rows)
        return {
            "old rows that keep their id": np.mean(before[first] == after[first]),
            "new classes' rows in new topics": np.mean(after[~known] >= n_known),
            "topics added for a new class": (model.n_topics_ - n_known) / (count - n_known),
            "topics that old classes alone add": len(
                calm.update(rows[known & ~first], grow=True).last_update_["added"]
            ),
        }

    _table_of_means("Growth", trial, args, SETS[1:4])


def from_disk(args):
    table = common.Table("`topics --labels --memory 2GB`", "rows", "seconds", "peak MB", "topics")
    TopicMixture().fit_predict(topic_set(args.data, SETS[0])[0])  # compiles the kernels
    for n_rows in (args.rows // 10, args.rows):
        with common.scratch_folder(args.scratch, n_rows * 384 * 4) as folder:
            store = (args.stores or folder) / f"large-{n_rows}.zarr"
            if not store.exists():
                common.write_store(store, common.large_blocks(args.data, n_rows), n_rows)
            outputs = "-o", folder / "model.npz", "--labels", folder / "labels.parquet"
            forget_cached(store)
            limits = "--memory", "2GB", "--threads", args.threads
            seconds, peak = common.run_command("topics", store, *outputs, *limits)
            count = load(folder / "model.npz").n_topics_
        table.row(f"{n_rows:,}", f"{seconds:.0f}", f"{peak / 1e6:,.0f}", count)


if __name__ == "__main__":
    parts = against_peers, held_out, disturbed, cuts, sparse_rows, growth, from_disk
    options = common.parser(__doc__, *parts)
    options.add_argument("--seeds", type=int, default=3)
    options.add_argument("--alone", action="store_true", help="leave out the peers")
    options.add_argument("--rows", type=int, default=10_000_000)
    options.add_argument("--stores", type=Path, help="keep the large stores here, for the next run")
    common.run_parts(options)
