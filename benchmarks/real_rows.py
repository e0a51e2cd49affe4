"""Whole fits of real rows, no two the same: the token vectors of WordNet's glosses."""

from functools import partial

import numpy as np
import zarr

from benchmarks import common, fits, harness, many, passes
from snstream import SphericalNormalMixture, load
from snstream.execution.recall import routes_for


def in_memory(args):
    """The slow peers run only on the first case, and when held to AVX2 not at all."""
    every, others = list(fits.SUPERKMEANS), [] if args.avx2 else list(fits.OTHERS)
    modes = every[:1] if args.avx2 else every
    cases = [
        ("wordnet", 1_000_000, args.pick(1024, 64), modes, others, 1.0),
        ("wordnet-wide", None, args.pick(1024, 16), modes[:4], others[:1], 1.0),
        ("wordnet", 500_000, args.pick(16_384, 400), modes, [], 0.99),
    ]
    columns = {}
    for folder, n_rows, count, *peers, recall in cases:
        rows = common.unit(common.tokens(args.data, folder)[:n_rows])
        cells = fits.compare(args, rows, count, *peers, recall=recall)
        columns["{:,} x {}, K={:,}".format(*rows.shape, count)] = cells
    table = harness.Table("Seconds (mean cosine)", "method", *columns)
    for name in next(iter(columns.values())):
        table.row(name, *(cells.get(name, "") for cells in columns.values()))


def by_rows(args):
    """The last column is the most by which a fit took longer than that of twice the rows."""
    rows = common.unit(common.tokens(args.data))
    sizes = 2 ** np.arange(*args.pick((12, 21), (9, 11)))
    columns = (f"{size:,}" for size in sizes)
    table = harness.Table(
        "Seconds to fit and label so many real rows; medians over 3 seeds", "K", *columns, "worst"
    )
    fits.snstream_fit(rows[:40_000], 512, args.threads)  # loads the kernels
    for count in args.pick((16, 128, 1024), [16]):
        fit = partial(fits.snstream_fit, count=count, threads=args.threads)
        tries = [
            [common.timed(partial(fit, rows[:n], random_state=seed))[0] for n in sizes]
            for seed in range(args.pick(3, 1))
        ]
        seconds = np.median(tries, axis=0)
        worst = max(seconds[:-1] / seconds[1:])
        table.row(f"{count:,}", *(f"{took:.2f}" for took in seconds), f"{worst:.2f}")


def wide_passes(args):
    """The recall is counted over all rows."""
    rows = common.unit(common.tokens(args.data, "wordnet-wide"))
    executor = common.executor_of(rows, args.threads)
    columns = "exact", "`recall=0.99`", "of that, finding routes", "recall", "SuperKMeans"
    table = harness.Table("Seconds for an iteration over the wide rows", "K", *columns)
    for count in args.pick((1024, 4096), [400]):
        model = SphericalNormalMixture(count, recall=0.99, random_state=0).fit(rows)
        parameters = model._fitted.parameters
        actions = {
            "exact": partial(common.soft_pass, executor, parameters),
            "routed": partial(many.routed_pass, executor, parameters),
            "routes": partial(routes_for, executor, parameters, 0.99),
        }
        seconds = [f"{took:.2f}" for took in common.race(actions, args.pick(3, 1)).values()]
        recall = np.mean(model.predict(rows) == model.set_params(recall=1.0).predict(rows))
        theirs = np.nan
        if args.has("superkmeans"):
            theirs = passes.superkmeans_iteration(rows, count, args.threads)
        table.row(f"{count:,}", *seconds, f"{recall:.4f}", f"{theirs:.2f}")


def from_disk(args):
    rows, count = common.tokens(args.data), args.pick(1024, 16)
    title = f"Three times over in float16 Zarr, K={count:,}, `--memory 2GB`"
    table = harness.Table(title, "`fit --labels`", "`predict`", "times", "mean cosine")
    with common.scratch_folder(args.scratch, 4 * rows.nbytes) as folder:
        store, model, labels = (folder / name for name in ("rows.zarr", "model.npz", "labels.zarr"))
        array = zarr.create_array(store, data=rows, chunks=(8192, 384), compressors=None)
        for _ in range(2):
            array.append(rows)
        flags = "--memory", "2GB", "--threads", args.threads, "--force"
        lines = {
            "fit": ("fit", store, "-k", count, "-o", model, "--labels", labels),
            "predict": ("predict", model, store, "-o", labels),
        }
        actions = {name: partial(common.run_command, *line, *flags) for name, line in lines.items()}
        fit, predict = common.race(actions, args.pick(3, 1)).values()
        cosine = fits.mean_cosine(common.unit(rows), load(model).means_)
        table.row(f"{fit:.1f} s", f"{predict:.1f} s", f"{fit / predict:.2f}", f"{cosine:.5f}")


if __name__ == "__main__":
    harness.run_parts(__doc__, in_memory, by_rows, wide_passes, from_disk)
