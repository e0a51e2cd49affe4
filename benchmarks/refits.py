"""Streams, growth, merging and updates, each against a full fit."""

import copy

import numpy as np
import zarr
from sklearn.cluster import MiniBatchKMeans
from sklearn.metrics import normalized_mutual_info_score as nmi

from benchmarks import common
from snstream import SphericalNormalMixture, load, merge


def fitted(rows, count, seed=0):
    return SphericalNormalMixture(count, random_state=seed).fit(rows)


def streams(args):
    columns = "set", "order", "batches", "full fit", "partial_fit", "MiniBatchKMeans", "seconds"
    table = common.Table("NMI after one pass of partial_fit", *columns)
    for name in ("stackoverflow", "banking77", "clinc150"):
        rows, classes = common.labelled(args.data, name)
        count = int(classes.max()) + 1
        full = nmi(classes, fitted(rows, count).predict(rows))
        shuffled = np.random.default_rng(0).permutation(len(rows))
        for kind, order in ("shuffled", shuffled), ("sorted", np.argsort(classes, kind="stable")):
            for n_batches in args.batches:
                batches = [rows[batch] for batch in np.array_split(order, n_batches)]
                own, peer = (
                    k(count, random_state=0) for k in (SphericalNormalMixture, MiniBatchKMeans)
                )
                seconds = [feed(model, batches) for model in (own, peer)]
                scores = full, *(nmi(classes, model.predict(rows)) for model in (own, peer))
                table.row(name, kind, n_batches, *(f"{s:.3f}" for s in scores), f"{seconds[0]:.1f}")


def feed(model, batches):
    return common.timed(lambda: [model.partial_fit(batch) for batch in batches])[0]


def growth(args):
    rows, classes = common.labelled(args.data, "clinc150")
    columns = (
        "old rows keep their id",
        "new classes in new clusters",
        "added",
        "added by old classes",
    )
    table = common.Table("Fit 120 classes, then grow", "rows fitted first", "seed", *columns)
    for share, seed in [(share, seed) for share in (0.5, 0.8) for seed in range(3)]:
        rng = np.random.default_rng(seed)
        old, first = np.isin(classes, rng.permutation(150)[:120]), rng.random(len(rows)) < share
        model = fitted(rows[old & first], 120, seed)
        grown, calm = (
            copy.deepcopy(model).update(rows[~first & s], grow=True) for s in (True, old)
        )
        kept = (model.predict(rows[old & first]) == grown.predict(rows[old & first])).mean()
        landed = (grown.predict(rows[~old & ~first]) >= 120).mean()
        added = (len(m.means_) - 120 for m in (grown, calm))
        table.row(f"{share:.0%}", seed, f"{kept:.1%}", f"{landed:.1%}", *added)


def merging(args):
    rows, classes = common.labelled(args.data, "clinc150")
    table = common.Table("Merge four fits of clinc150", "parts", "NMI")
    table.row("one full fit", f"{nmi(classes, fitted(rows, 150).predict(rows)):.3f}")
    shuffled = np.random.default_rng(0).permutation(len(rows))
    for kind, order in ("random", shuffled), ("as stored", np.arange(len(rows))):
        merged = merge([fitted(rows[part], 150) for part in np.array_split(order, 4)])
        table.row(kind, f"{nmi(classes, merged.predict(rows)):.3f}")


def update_cost(args):
    n_new = args.rows // 100
    with common.scratch_folder(args.scratch, 1536 * (args.rows + n_new)) as folder:
        path, saved = folder / "rows.zarr", folder / "model.npz"
        common.write_store(path, common.speed_blocks(args.data, args.rows), args.rows)
        SphericalNormalMixture(256, random_state=0).fit(path).save(saved)
        appended = np.vstack(list(common.speed_blocks(args.data, n_new, seed=1)))
        zarr.open_array(path, mode="r+").append(appended)
        store = common.counting_store(zarr.storage.LocalStore(path, read_only=True))
        load(saved).update(zarr.open_array(store, mode="r"))
        old = [key for key in store.reads if int(key.split("/")[1]) < args.rows // 8192]
        seconds = common.timed(lambda: load(saved).update(path).save(saved))[0]
        refit = common.timed(lambda: SphericalNormalMixture(256, random_state=0).fit(path))[0]
    table = common.Table(
        f"1% appended to {args.rows:,} rows, K=256",
        "update s",
        "refit s",
        "share",
        "old chunks read",
    )
    table.row(f"{seconds:.2f}", f"{refit:.1f}", f"{seconds / refit:.1%}", len(old))


if __name__ == "__main__":
    options = common.parser(__doc__, streams, growth, merging, update_cost)
    options.add_argument("--rows", type=int, default=5_000_000)
    options.add_argument("--batches", type=int, nargs="+", default=[10, 100])
    common.run_parts(options)
