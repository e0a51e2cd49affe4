"""The public functions that curate a set."""

from __future__ import annotations

from typing import TYPE_CHECKING

from snstream.estimators.base import Estimator, StorageOptions
from snstream.estimators.functions import model_of
from snstream.io.sources.opening import open_source
from snstream.io.storage.places import PathLike, Place
from snstream.workflows import dedup, subsets
from snstream.workflows.settings import RandomState, Settings

if TYPE_CHECKING:
    import pyarrow as pa


def find_duplicates(
    X: object,
    threshold: float = 0.95,
    *,
    against: object = None,
    keep: str = "first",
    out: PathLike | None = None,
    on_invalid: str = "raise",
    memory_limit: str | int | None = None,
    n_jobs: int | None = None,
    storage_options: StorageOptions = None,
) -> pa.Table | None:
    """Mark the rows whose cosine with another reaches `threshold` (0.5 to 1), in bounded memory.

    Parameters
    ----------
    against
        Another set, such as the training rows. Partners are then sought there alone.
    keep
        Which of two near-duplicates ranks before the other, and so stays unmarked: the "first",
        or the one that is more "central" or more "far" in its cluster.
    out
        A .parquet file, or without a suffix a folder of parts, to write in place of returning a
        table. The rows are regrouped beside it, on the active Dask cluster if there is one.
        Without it that is done in the temporary folder.
    on_invalid, memory_limit, n_jobs
        As for `SphericalNormalMixture`. A skipped row is never marked.

    Returns
    -------
    pyarrow.Table
        For each row: its id, if there are ids; ``duplicate_of``, the number of its most similar row
        among those that rank before it, or -1; and their ``cosine``, or NaN. Every pair is exact,
        but a few are missed, so a partner may be the second best. The metadata's ``snstream`` key
        has JSON with the ``recall``, and the number of rows ``skipped``.
    """
    settings = Settings(on_invalid=on_invalid, memory_limit=memory_limit, n_jobs=n_jobs)
    source = open_source(X, storage_options=storage_options)
    other = None if against is None else open_source(against, storage_options=storage_options)
    place = None if out is None else Place.of(out, storage_options)
    return dedup.find_duplicates(source, other, threshold, keep, settings, place)[0]


def balanced_sample(
    model: Estimator,
    X: object,
    n: int,
    *,
    pick: str = "random",
    random_state: RandomState = None,
    out: PathLike | None = None,
    storage_options: StorageOptions = None,
) -> pa.Table | None:
    """Exactly `n` distinct rows: the same number from each cluster, as far as the small ones allow.

    `pick` takes a cluster's rows at "random", or its most "central" or "far" ones. The table has
    ``row``, the id if there are ids, and ``label``, in the order of the rows. With `out`, it is
    written to that .parquet file or folder of parts instead. The model's `on_invalid` and
    `memory_limit` apply.
    """
    source = open_source(X, storage_options=storage_options)
    place = None if out is None else Place.of(out, storage_options)
    return subsets.balanced_sample(model_of(model), source, n, pick, random_state, place)[0]


def split(
    model: Estimator, X: object, out: PathLike, *, storage_options: StorageOptions = None
) -> None:
    """Write each cluster's rows, with all their columns, as Parquet under `out`/label=N/.

    It replaces an earlier split, and refuses a folder that holds anything else. The model's
    `on_invalid` and `memory_limit` apply.
    """
    source = open_source(X, storage_options=storage_options)
    subsets.split(model_of(model), source, Place.of(out, storage_options))
