"""Whole fits of real rows, no two the same: the token vectors of WordNet's glosses."""

import sys
from functools import partial

import numpy as np
import zarr

from benchmarks import common, fits, harness, many, passes
from snstream import SphericalNormalMixture, load
from snstream.execution.recall import routes_for


def tokens(data, folder="wordnet"):
    """Shuffled, as float16."""
    if not (file := data / folder / "tokens.npy").exists():
        sys.exit(f"{file} is missing: docs/benchmarks.md says what it holds")
    return np.random.default_rng(0).permutation(np.load(file))


def in_memory(args):
    peers = "SuperKMeans", "faiss e-means"
    table = harness.Table("Seconds (mean cosine)", "rows", "K", "snstream", *peers)
    for folder, n_rows, count, names in [
        ("wordnet", 1_000_000, args.pick(1024, 16), ["snstream", *peers]),
        ("wordnet-wide", None, args.pick(1024, 16), ["snstream", *peers]),
        ("wordnet", 500_000, args.pick(16_384, 400), ["snstream, recall 0.99", peers[0]]),
    ]:
        rows = common.unit(tokens(args.data, folder)[:n_rows])
        found = fits.compare(args, rows, count, names)
        cells = ("{} ({})".format(*found[n]) if n in found else "" for n in (names[0], *peers))
        asked = f"{count:,}, `recall=0.99`" if "recall" in names[0] else f"{count:,}"
        table.row("{:,} x {}".format(*rows.shape), asked, *cells)


def wide_passes(args):
    """The recall is counted over all rows."""
    rows = common.unit(tokens(args.data, "wordnet-wide"))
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
    rows, count = tokens(args.data), args.pick(1024, 16)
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
    harness.run_parts(__doc__, in_memory, wide_passes, from_disk)
