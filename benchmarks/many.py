"""Thousands to hundreds of thousands of clusters: planted ones, and a whole job."""

from dataclasses import replace
from functools import partial

import numpy as np
import zarr

from benchmarks import common, harness
from benchmarks.fits import mean_cosine
from snstream import SphericalKMeans, SphericalNormalMixture, load
from snstream.execution.recall import routes_for
from snstream.execution.resources import Resources
from snstream.execution.sample import as_rows
from snstream.fitting.em import EMState, Stopping, advance, pass_job
from snstream.model.parameters import Variant

_PLANTED = (2048, 32), (5000, 128), (20_000, 128), (40_000, 128)


def planted(args):
    """Sizes run from 5 to 100 rows. A cluster has a mean if the two are each other's nearest."""
    cases, shares = args.pick(_PLANTED, [(400, 32)]), []
    for count, width in cases:
        rng = np.random.default_rng(count)
        centres = common.unit(rng.standard_normal((count, width)))
        sizes = np.geomspace(5, 100, count).round().astype(int)
        rows = common.with_noise(np.repeat(centres, sizes, axis=0), rng)
        means = _mixture(args, count).fit(rows).means_
        own = as_rows(centres, Resources.of()).nearest(means)[0][:, 0]
        back, chords = as_rows(means, Resources.of()).nearest(centres)
        shares.append(f"{np.mean((back[own, 0] == np.arange(count)) & (chords[own, 0] < 0.2)):.2%}")
    names = (f"{count:,} x {width}" for count, width in cases)
    harness.Table("Planted clusters of 5 to 100 rows", "K x d", *names).row("get a mean", *shares)


def _mixture(args, count):
    return SphericalNormalMixture(count, recall=0.99, random_state=0, n_jobs=args.threads)


def routed_pass(executor, parameters, recall=0.99):
    """A whole iteration, with the finding and checking of its routes."""
    routes, measured = routes_for(executor, parameters, recall)
    variant, start = Variant(parameters.family), EMState.starting_at(parameters)
    results = executor.reduce(pass_job(variant, replace(start, routes=routes)))
    advance(variant, start, results, Stopping(max_iter=1, tol=0))
    return measured


def from_disk(args):
    """The command, so that its memory limit covers everything."""
    n_rows, count = args.pick((10_000_000, 131_072), (20_000, 400))
    with common.large_store(args, n_rows) as store, common.scratch_folder(args.scratch, 1e9) as out:
        some = zarr.open_array(store)[: args.pick(81_920, 20_000)]
        SphericalKMeans(512, recall=0.9, random_state=0).fit(some)  # compiles the kernels
        outputs = "-o", out / "model.npz", "--labels", out / "labels.npy"
        limits = "--recall", 0.99, "--memory", "4GB", "--threads", args.threads
        common.forget_cached(store)
        seconds, peak = common.run_command("fit", store, "-k", count, *outputs, *limits)
        model, labels = load(out / "model.npz"), np.load(out / "labels.npy")
    parameters = model._fitted.parameters
    job = pass_job(Variant(parameters.family), EMState.starting_at(parameters))
    # The first slice packs the means. The difference of the others leaves out all fixed costs.
    slices = (common.executor_of(some[: len(some) // n], args.threads) for n in (5, 5, 1))
    _, short, long = (common.timed(partial(each.reduce, job))[0] for each in slices)
    exact = (long - short) * n_rows / (0.8 * len(some))
    recall = np.mean(model.set_params(recall=1.0).predict(some[:20_000]) == labels[:20_000])
    title = f"`fit --labels --recall 0.99 --memory 4GB` of {n_rows:,} rows at K={count:,}"
    columns = "seconds", "peak MB", "labels' recall", "mean cosine", "one exact pass, seconds"
    harness.Table(title, *columns).row(
        f"{seconds:.0f}",
        f"{peak / 1e6:,.0f}",
        f"{recall:.3f}",
        f"{mean_cosine(some[:20_000], model.means_):.4f}",
        f"{exact:,.0f}",
    )


if __name__ == "__main__":
    harness.run_parts(__doc__, planted, from_disk)
