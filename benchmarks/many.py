"""Thousands to hundreds of thousands of clusters: recall, the cost of a pass, and a whole job."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import zarr

from benchmarks import common
from benchmarks.fits import mean_cosine
from benchmarks.stores import forget_cached
from snstream import SphericalKMeans, SphericalNormalMixture, load
from snstream.execution.recall import routes_for
from snstream.execution.resources import Resources
from snstream.execution.sample import as_rows
from snstream.fitting.em import EMState, Stopping, advance, pass_job
from snstream.model.parameters import Variant


def planted(args):
    """Sizes run from 5 to 100 rows. A cluster has a mean if the two are each other's nearest."""
    table = common.Table("Planted clusters", "K", "columns", "seconds", "with a mean", "empty")
    for count, width in ((2048, 32), (2048, 384), (5000, 128), (20_000, 128)):
        rng = np.random.default_rng(count)
        centres = common.unit(rng.standard_normal((count, width)))
        sizes = np.geomspace(5, 100, count).round().astype(int)
        rows = common.with_noise(np.repeat(centres, sizes, axis=0), rng)
        model = SphericalNormalMixture(count, random_state=0, n_jobs=args.threads)
        seconds, labels = common.timed(lambda: model.fit_predict(rows))  # noqa: B023
        own = as_rows(centres, Resources.of()).nearest(model.means_)[0][:, 0]
        back, chords = as_rows(model.means_, Resources.of()).nearest(centres)
        found = (back[own, 0] == np.arange(count)) & (chords[own, 0] < 0.2)
        empty = count - len(np.unique(labels))
        table.row(f"{count:,}", width, f"{seconds:.1f}", f"{found.mean():.2%}", empty)


def unseen(args):
    """The speed set's last tenth stays out of the fit, copies and all."""
    base = common.speed_rows(args.data)
    seen, held = np.split(base, [len(base) * 9 // 10])
    rows = common.stacked(common.repeated(seen, 500_000), 500_000)
    model = SphericalNormalMixture(16384, recall=0.99, random_state=0, n_jobs=args.threads)
    table = common.Table("Recall at K=16,384, asked for 0.99", "rows", "recall")
    table.row("fitted, as reported", f"{model.fit(rows).recall_:.4f}")
    for name, source in (("new copies", seen), ("of unseen texts", held)):
        new = common.stacked(common.repeated(source, 100_000, seed=1), 100_000)
        routed, exact = (model.set_params(recall=r).predict(new) for r in (0.99, 1.0))
        table.row(name, f"{np.mean(routed == exact):.4f}")


def routed_pass(executor, parameters, recall=0.99):
    """A whole iteration, with the finding and checking of its routes."""
    routes, measured = routes_for(executor, parameters, recall)
    variant, start = Variant(parameters.family), EMState.starting_at(parameters)
    results = executor.reduce(pass_job(variant, replace(start, routes=routes)))
    advance(variant, start, results, Stopping(max_iter=1, tol=0))
    return measured


def passes(args):
    rows = common.stacked(common.large_blocks(args.data, args.pass_rows), args.pass_rows)
    executor, options = common.executor_of(rows, args.threads), {"recall": 0.99, "random_state": 0}
    models = {
        count: SphericalNormalMixture(count, n_jobs=args.threads, **options).fit(rows)
        for count in (4096, 65536)
    }
    actions = {
        count: lambda model=model: routed_pass(executor, model._fitted.parameters)
        for count, model in models.items()
    }
    seconds = common.race(actions, 2)
    title = f"A pass over {len(rows):,} rows of the large set, recall 0.99"
    table = common.Table(title, "K", "seconds", "× the first", "recall")
    for count, took in seconds.items():
        ratio, recall = took / seconds[4096], models[count].recall_
        table.row(f"{count:,}", f"{took:.1f}", f"{ratio:.2f}", f"{recall:.4f}")


def from_disk(args):
    """The command, so that its memory limit covers everything."""
    n_rows, count = args.job_rows, args.job_clusters
    with common.scratch_folder(args.scratch, n_rows * 384 * 4) as folder:
        store = args.store or folder / "rows.zarr"
        if not store.exists():
            common.write_store(store, common.large_blocks(args.data, n_rows), n_rows)
        some = zarr.open_array(store)[:81_920]
        SphericalKMeans(512, recall=0.9, random_state=0).fit(some)  # compiles the kernels
        outputs = "-o", folder / "model.npz", "--labels", folder / "labels.npy"
        limits = "--recall", 0.99, "--memory", "4GB", "--threads", args.threads
        forget_cached(store)
        seconds, peak = common.run_command("fit", store, "-k", count, *outputs, *limits)
        model, labels = load(folder / "model.npz"), np.load(folder / "labels.npy")
    parameters = model._fitted.parameters
    job = pass_job(Variant(parameters.family), EMState.starting_at(parameters))
    # The first slice packs the means. The difference of the others leaves out all fixed costs.
    slices = (common.executor_of(some[:size], args.threads) for size in (16_384, 16_384, 81_920))
    _, short, long = (common.timed(partial(each.reduce, job))[0] for each in slices)
    exact = (long - short) * n_rows / 65_536
    recall = np.mean(model.set_params(recall=1.0).predict(some[:20_000]) == labels[:20_000])
    table = common.Table(f"{n_rows:,} x 384 of the large set, K={count:,}", "figure", "value")
    table.row("seconds with labels", f"{seconds:.0f}")
    table.row("an exact pass, extrapolated", f"{exact:.0f}")
    table.row("their ratio", f"{seconds / exact:.2f}")
    table.row("peak MB", f"{peak / 1e6:,.0f}")
    table.row("recall of the labels", f"{recall:.4f}")
    table.row("mean cosine", f"{mean_cosine(some[:20_000], model.means_):.4f}")
    table.row("empty clusters", count - len(np.unique(labels)))


if __name__ == "__main__":
    options = common.parser(__doc__, planted, unseen, passes, from_disk)
    options.add_argument("--pass-rows", type=int, default=2_000_000)
    options.add_argument("--job-rows", type=int, default=10_000_000)
    options.add_argument("--job-clusters", type=int, default=131_072)
    options.add_argument("--store", type=Path, help="keep the job's rows here, for the next run")
    common.run_parts(options)
