"""Streams, growth, merging and updates, each against a full fit."""

import copy
from itertools import product

import numpy as np
from sklearn.cluster import MiniBatchKMeans
from sklearn.metrics import normalized_mutual_info_score as nmi

from benchmarks import common, harness
from snstream import SphericalNormalMixture, merge


def fitted(rows, count, seed=0):
    return SphericalNormalMixture(count, random_state=seed).fit(rows)


def streams(args):
    columns = "full fit", "`partial_fit`, shuffled", "sorted", "MiniBatchKMeans, shuffled", "sorted"
    table = harness.Table("NMI after 10 batches", "set", *columns)
    for name in args.pick(common.LABELLED[1:4], ["banking77"]):
        rows, classes = common.labelled(args.data, name)
        orders = np.random.default_rng(0).permutation(len(rows)), np.argsort(classes, kind="stable")
        models = [fitted(rows, count := int(classes.max()) + 1)]
        for kind, order in product((SphericalNormalMixture, MiniBatchKMeans), orders):
            models.append(kind(count, random_state=0))
            for batch in np.array_split(order, 10):
                models[-1].partial_fit(rows[batch])
        table.row(name, *(f"{nmi(classes, model.predict(rows)):.3f}" for model in models))


def growth(rows, classes, seed):
    """A fit to half of the rows of four fifths of the classes takes the other rows."""
    rng, count = np.random.default_rng(seed), int(classes.max()) + 1
    old = rng.permutation(count)[classes] < (n_old := count * 4 // 5)
    first = rng.random(len(rows)) < 0.5
    model = fitted(rows[old & first], n_old, seed)
    grown, calm = (copy.deepcopy(model).update(rows[~first & s], grow=True) for s in (True, old))
    kept = np.mean(model.predict(rows[old & first]) == grown.predict(rows[old & first]))
    return kept, np.mean(grown.predict(rows[~old & ~first]) >= n_old), len(calm.means_) - n_old


def growing_and_merging(args):
    rows, classes = common.labelled(args.data, "clinc150")
    kept, landed, added = np.mean(
        [growth(rows, classes, s) for s in range(args.pick(3, 1))], axis=0
    )
    table = harness.Table("On clinc150", "trial", "result")
    table.row("Growth by a fifth: old rows that keep their id", f"{kept:.0%}")
    table.row("New classes' rows in new clusters", f"{landed:.0%}")
    table.row("Clusters that old classes alone add", f"{added:.1f}")
    shuffled = np.random.default_rng(0).permutation(len(rows))
    for kind, order in ("random", shuffled), ("consecutive", np.arange(len(rows))):
        merged = merge([fitted(rows[part], classes.max() + 1) for part in np.array_split(order, 4)])
        table.row(
            f"NMI of four {kind} quarters, merged", f"{nmi(classes, merged.predict(rows)):.3f}"
        )


if __name__ == "__main__":
    harness.run_parts(__doc__, streams, growing_and_merging)
