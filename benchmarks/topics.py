"""Topics on six labelled sets, beside the plain mixture, UMAP and EVoC."""

from collections import defaultdict
from functools import cache, partial

import numpy as np
from sklearn.cluster import HDBSCAN, KMeans
from sklearn.metrics import normalized_mutual_info_score as nmi

from benchmarks import common, harness
from snstream import SphericalNormalMixture, TopicMixture, load

SETS = (*(f"minilm/{name}" for name in common.LABELLED[:4]), "mpnet/banking77", "e5/banking77")
_SEEDS = 3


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
        "snstream topics, auto": TopicMixture(random_state=seed),
    }.items():
        yield name, *common.timed(lambda: model.fit_predict(rows))  # noqa: B023


def peers(rows, count, seed):
    """BERTopic's settings. UMAP is left unseeded, since a seed holds it to one thread."""
    from evoc import EVoC
    from umap import UMAP

    seconds, labels = common.timed(lambda: EVoC(random_state=seed).fit_predict(rows))
    yield "EVoC, auto", seconds, without_noise(rows, labels)
    umap = UMAP(n_neighbors=15, n_components=5, min_dist=0, metric="cosine")
    first, reduced = common.timed(lambda: umap.fit_transform(rows))
    seconds, labels = common.timed(lambda: KMeans(count, random_state=seed).fit_predict(reduced))
    yield "UMAP + KMeans", first + seconds, labels
    seconds, labels = common.timed(lambda: HDBSCAN(10, copy=True).fit_predict(reduced))
    yield "UMAP + HDBSCAN, auto", first + seconds, without_noise(rows, labels)


def against_peers(args):
    """The seconds are for Stack Overflow's 20,000 rows, with labels, once all is compiled."""
    methods = [ours, peers] if not args.quick else [ours]
    found, seeds = defaultdict(list), range(args.pick(_SEEDS, 1))
    for method in methods:  # compiles
        list(method(topic_set(args.data, SETS[0])[0], 4, 0))
    for name in SETS:
        rows, classes = topic_set(args.data, name)
        runs = (method(rows, classes.max() + 1, seed) for seed in seeds for method in methods)
        for method, seconds, labels in (result for run in runs for result in run):
            found[method].append((nmi(classes, labels), seconds, len(np.unique(labels))))
    names = [name.removeprefix("minilm/").removesuffix("/banking77") for name in SETS]
    title = f"NMI; means over {_SEEDS} seeds. “Auto” is not told the number of classes"
    table = harness.Table(title, "method", *names, "mean NMI", "seconds")
    for method, results in found.items():
        scores, seconds, counts = np.reshape(results, (len(SETS), -1, 3)).mean(axis=1).T
        cells = [f"{score:.3f}" for score in (*scores, scores.mean())]
        if method == "snstream topics, auto":
            cells[:-1] = (f"{cell} ({n:.0f})" for cell, n in zip(cells, counts, strict=False))
        table.row(method, *cells, f"{seconds[1]:.1f}")


def other_trials(args):
    """Each trial gives a dict of figures for one set."""
    table = harness.Table("Means over the sets, with one seed", "trial", "snstream topics", "plain")
    trials = [(held_out, SETS), (disturbed, SETS), (growth, SETS[1:4]), (sparse_rows, ["classic3"])]
    for trial, sets in [*trials, (partial(cuts, args.data), ["minilm/clinc150"])]:
        found = [trial(*topic_set(args.data, name), 0) for name in sets[: args.pick(None, 1)]]
        for name in found[0]:
            means = np.mean([np.atleast_1d(each[name]) for each in found], axis=0)
            table.row(name, *[*(f"{mean:.3f}" for mean in means), ""][:2])


def _both(rows, count, seed):
    for kind in (TopicMixture, SphericalNormalMixture):
        yield kind(count, random_state=seed).fit(rows)


def held_out(rows, classes, seed):
    new, old = np.split(np.random.default_rng(seed).permutation(len(rows)), [len(rows) // 4])
    model, plain = _both(rows[old], classes.max() + 1, seed)
    labels, top = model.predict(rows[new]), model.predict_proba(rows[new]).max(axis=1)
    neighbours = np.argpartition(-rows[new] @ rows[old].T, 10)[:, :10]
    shares = np.mean(model.predict(rows[old])[neighbours] == labels[:, None], axis=1)
    bins = np.array_split(np.argsort(top, kind="stable"), 10)
    return {
        "NMI of a held-out quarter": [
            nmi(classes[new], m.predict(rows[new])) for m in (model, plain)
        ],
        "Its top memberships' distance from the neighbours' shares": np.mean(
            [abs(np.mean(top[b] - shares[b])) for b in bins]
        ),
    }


def disturbed(rows, classes, seed):
    rng, count = np.random.default_rng(seed), classes.max() + 1
    copies = rng.choice(rng.choice(len(rows), 10), len(rows) * 3 // 7)
    orders = {
        "NMI if sorted by class": np.argsort(classes, kind="stable"),
        "NMI with 30% copies of 10 rows": rng.permutation(np.append(np.arange(len(rows)), copies)),
    }
    fits = {k: TopicMixture(count, random_state=seed).fit(rows[o]) for k, o in orders.items()}
    return {name: nmi(classes, model.predict(rows)) for name, model in fits.items()}


def cuts(data, rows, classes, seed):
    domains = classes_in(data / "minilm/clinc150/domains.txt")
    plain = SphericalNormalMixture(10, random_state=seed).fit(rows)
    broad = TopicMixture(classes.max() + 1, random_state=seed).fit(rows).cut(10)
    scores = [nmi(domains, model.predict(rows)) for model in (broad, plain)]
    return {"NMI of clinc150's cut to 10 with its domains": scores}


def sparse_rows(rows, classes, seed):
    scores = [nmi(classes, model.predict(rows)) for model in _both(rows, classes.max() + 1, seed)]
    return {"NMI of classic3, sparse": scores}


def growth(rows, classes, seed):
    """The first fit has half of the rows of four fifths of the classes."""
    rng, count = np.random.default_rng(seed), classes.max() + 1
    known = rng.permutation(count)[classes] < (n_known := count * 4 // 5)
    first = known & (rng.random(len(rows)) < 0.5)
    model = TopicMixture(n_known, random_state=seed).fit(rows[first])
    before, after = model.predict(rows), model.update(rows[~first], grow=True).predict(rows)
    return {
        "Growth by a fifth: old rows that keep their id": np.mean(before[first] == after[first]),
        "New classes' rows in new topics": np.mean(after[~known] >= n_known),
        "Topics added for each new class": (model.n_topics_ - n_known) / (count - n_known),
    }


def from_disk(args):
    TopicMixture().fit_predict(topic_set(args.data, SETS[0])[0])  # compiles the kernels
    n_rows = args.pick(10_000_000, 20_000)
    with common.large_store(args, n_rows) as store, common.scratch_folder(args.scratch, 1e9) as out:
        outputs = "-o", out / "model.npz", "--labels", out / "labels.parquet", "--levels"
        common.forget_cached(store)
        limits = "--memory", "2GB", "--threads", args.threads
        seconds, peak = common.run_command("topics", store, *outputs, *limits)
        model = load(out / "model.npz")
    table = harness.Table(
        "`topics --labels --levels --memory 2GB`",
        "rows",
        "components",
        "topics",
        "seconds",
        "peak MB",
    )
    counts = (f"{count:,}" for count in (n_rows, len(model.means_), model.n_topics_))
    table.row(*counts, f"{seconds:.0f}", f"{peak / 1e6:,.0f}")


if __name__ == "__main__":
    harness.run_parts(__doc__, against_peers, other_trials, from_disk)
