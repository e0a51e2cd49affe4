"""Whole fits of real rows, no two the same: the token vectors of WordNet's glosses."""

import sys
from functools import partial

import numpy as np
import zarr

from benchmarks import common, fits, harness
from snstream import load


def tokens(data):
    """Shuffled, as float16."""
    if not (file := data / "wordnet" / "tokens.npy").exists():
        sys.exit(f"{file} is missing: docs/benchmarks.md says what it holds")
    return np.random.default_rng(0).permutation(np.load(file))


def in_memory(args):
    rows = tokens(args.data)
    peers = "SuperKMeans", "faiss e-means"
    table = harness.Table("Seconds (mean cosine)", "rows", "K", "snstream", *peers)
    for n_rows, count, names in [
        (1_000_000, args.pick(1024, 16), ["snstream", *peers]),
        (500_000, args.pick(16_384, 400), ["snstream, recall 0.99", peers[0]]),
    ]:
        some = common.unit(rows[:n_rows])
        found = fits.compare(args, some, count, names)
        cells = ("{} ({})".format(*found[n]) if n in found else "" for n in (names[0], *peers))
        table.row(f"{len(some):,}", f"{count:,}" + ", `recall=0.99`" * ("," in names[0]), *cells)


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
    harness.run_parts(__doc__, in_memory, from_disk)
