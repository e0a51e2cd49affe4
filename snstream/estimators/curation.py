"""The public functions that curate a set."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from snstream.estimators.base import Estimator
from snstream.estimators.functions import model_of
from snstream.estimators.holding import StorageOptions
from snstream.estimators.opening import open_for
from snstream.io.sources.opening import open_source
from snstream.io.storage.places import PathLike, Place
from snstream.workflows import dedup, subsets
from snstream.workflows.judging import Asked
from snstream.workflows.settings import RandomState, Settings
from snstream.workflows.two_outputs import Targets

if TYPE_CHECKING:
    import pyarrow as pa


def find_duplicates(
    X: object,
    threshold: float | None = None,
    *,
    against: object = None,
    keep: str = "first",
    keep_by: str | None = None,
    out: PathLike | None = None,
    kept: PathLike | None = None,
    append: bool = False,
    missing: str | None = None,
    on_invalid: str = "raise",
    memory_limit: str | int | None = None,
    n_jobs: int | None = None,
    allow_foreign: bool = False,
    storage_options: StorageOptions = None,
) -> pa.Table | None:
    """Mark the rows whose cosine with another reaches `threshold` (0.5 to 1), in bounded memory.

    Going by rank, a row stays unless a row that stays lies within the threshold. The default one
    follows the embedding model: 1 - 0.02 (1 - u), where unrelated rows have a cosine of u.

    Parameters
    ----------
    against
        Another set, such as the training rows. Partners are then sought there alone.
    allow_foreign
        Compare the two sets even if they seem to come from different embedding models.
    keep
        Which of two near-duplicates ranks before the other: the "first", or the one that is nearer
        to ("central") or farther from ("far") the mean of the rows around them.
    keep_by
        A column of numbers or times that ranks the rows instead, the highest first and nulls last.
    out
        A .parquet file, or without a suffix a folder of parts, to write in place of returning a
        table. The rows are regrouped beside it, on the active Dask cluster if there is one.
        Without it that is done beside `kept`, or in the temporary folder.
    kept
        A folder to which the rows that stay are written too, as Parquet with all their columns.
    append
        Add to `kept` the rows of `X` that it has not yet judged, and that match neither a kept row
        nor a better new one. The table then has just the rows that were judged. The folder keeps
        to its first threshold. If rows that it has judged have changed, all are cleaned again.
    missing
        With `append`: "forget" or "keep" the rows of files that have gone, as in `update`.
    on_invalid, memory_limit, n_jobs
        As for `SphericalNormalMixture`. A skipped row is never marked, and stays.

    Returns
    -------
    pyarrow.Table
        For each row: its id, if there are ids; ``duplicate_of``, the number of the row that stays
        in its place, and their ``cosine``, or -1 and null if it stays itself; ``kept_as``, the
        same number, but its own if it stays, and -1 if the other row is one of `against` or was
        kept earlier; and ``keep``, whether it stays. Every pair is exact, but a few are missed. The
        metadata's ``snstream`` key has JSON with the ``threshold``, the ``recall``, and the rows
        ``removed`` and ``skipped``.
    """
    settings = Settings(on_invalid=on_invalid, memory_limit=memory_limit, n_jobs=n_jobs)
    opening = partial(open_source, X, storage_options=storage_options)
    other = None if against is None else open_for(against, storage_options, out, kept)
    asked = Asked(threshold, keep, keep_by, allow_foreign, append, missing)
    targets = _targets(out, kept, storage_options)
    return dedup.find_duplicates(opening, other, asked, settings, targets).table


def balanced_sample(
    model: Estimator,
    X: object,
    n: int,
    *,
    pick: str = "random",
    power: float = 0.0,
    like: object = None,
    random_state: RandomState = None,
    out: PathLike | None = None,
    kept: PathLike | None = None,
    allow_foreign: bool = False,
    storage_options: StorageOptions = None,
) -> pa.Table | None:
    """Exactly `n` distinct rows: a quota from each cluster, as far as the small ones allow.

    The model's `on_invalid` and `memory_limit` apply. `allow_foreign` is as in `predict`.

    Parameters
    ----------
    pick
        A cluster's rows at "random", or its most "central" or "far" ones.
    power
        The quotas are in proportion to the clusters' sizes to this power: 0 is even, and 1 as the
        data lies.
    like
        Seed rows, in any form that `X` may have. The quotas are then in proportion to how these
        fall among the clusters.
    out
        A .parquet file or a folder of parts, to write in place of returning a table.
    kept
        A folder to which the chosen rows are written too, as Parquet with all their columns.

    Returns
    -------
    pyarrow.Table
        ``row``, the id if there are ids, and ``label``, in the order of the rows.
    """
    source = open_for(X, storage_options, out, kept)
    seeds = None if like is None else open_source(like, storage_options=storage_options)
    quota = subsets.Quota(n, pick, power, seeds, random_state)
    targets = _targets(out, kept, storage_options)
    own = model_of(model).allowing(allow_foreign)
    return subsets.balanced_sample(own, source, quota, targets)[0]


def split(
    model: Estimator,
    X: object,
    out: PathLike,
    *,
    allow_foreign: bool = False,
    storage_options: StorageOptions = None,
) -> None:
    """Write each cluster's rows, with all their columns, as Parquet under `out`/label=N/.

    It replaces an earlier split, and refuses a folder that holds anything else. The model's
    `on_invalid` and `memory_limit` apply. `allow_foreign` is as in `predict`.
    """
    source = open_for(X, storage_options, out)
    subsets.split(model_of(model).allowing(allow_foreign), source, Place.of(out, storage_options))


def _targets(out: PathLike | None, kept: PathLike | None, options: StorageOptions) -> Targets:
    table, rows = (None if path is None else Place.of(path, options) for path in (out, kept))
    return Targets(table, rows, returned=out is None)
