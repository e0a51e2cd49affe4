"""The public functions that curate a set."""

from __future__ import annotations

from typing import TYPE_CHECKING

from snstream.estimators.base import Estimator, StorageOptions
from snstream.estimators.functions import model_of
from snstream.io.sources.opening import open_source
from snstream.io.storage.places import PathLike, Place
from snstream.workflows import dedup, subsets
from snstream.workflows.settings import RandomState, Settings
from snstream.workflows.two_outputs import Targets

if TYPE_CHECKING:
    import pyarrow as pa


def find_duplicates(
    X: object,
    threshold: float = 0.95,
    *,
    against: object = None,
    keep: str = "first",
    keep_by: str | None = None,
    out: PathLike | None = None,
    kept: PathLike | None = None,
    on_invalid: str = "raise",
    memory_limit: str | int | None = None,
    n_jobs: int | None = None,
    allow_foreign: bool = False,
    storage_options: StorageOptions = None,
) -> pa.Table | None:
    """Mark the rows whose cosine with another reaches `threshold` (0.5 to 1), in bounded memory.

    Going by rank, a row stays unless a row that stays lies within the threshold.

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
    on_invalid, memory_limit, n_jobs
        As for `SphericalNormalMixture`. A skipped row is never marked, and stays.

    Returns
    -------
    pyarrow.Table
        For each row: its id, if there are ids; ``duplicate_of``, the number of its most similar row
        among those that rank before it, or -1; their ``cosine``, or null; and ``kept_as``, the
        number of the row that stays in its place: its own if it stays, and -1 if it matches
        `against`. Every pair is exact, but a few are missed, so a partner may be the second best.
        The metadata's ``snstream`` key has JSON with the ``recall``, and the number of rows
        ``removed`` and ``skipped``.
    """
    settings = Settings(on_invalid=on_invalid, memory_limit=memory_limit, n_jobs=n_jobs)
    source = open_source(X, storage_options=storage_options)
    other = None if against is None else open_source(against, storage_options=storage_options)
    asked = dedup.Asked(threshold, keep, keep_by, allow_foreign)
    targets = _targets(out, kept, storage_options)
    return dedup.find_duplicates(source, other, asked, settings, targets)[0]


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
    source = open_source(X, storage_options=storage_options)
    seeds = None if like is None else open_source(like, storage_options=storage_options)
    quota = subsets.Quota(n, pick, power, seeds, random_state)
    targets = _targets(out, kept, storage_options)
    return subsets.balanced_sample(model_of(model).allowing(allow_foreign), source, quota, targets)[
        0
    ]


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
    source = open_source(X, storage_options=storage_options)
    subsets.split(model_of(model).allowing(allow_foreign), source, Place.of(out, storage_options))


def _targets(out: PathLike | None, kept: PathLike | None, options: StorageOptions) -> Targets:
    table, rows = (None if path is None else Place.of(path, options) for path in (out, kept))
    return Targets(table, rows, returned=out is None)
