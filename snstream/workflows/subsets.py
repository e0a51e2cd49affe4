"""Rows by a model's clusters: the same number from each, or a shard for each."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from snstream.curation.quotas import PICKS, choose_rows
from snstream.curation.shards import is_taken, write_shards
from snstream.errors import DataError
from snstream.execution.labelling import check_not_input
from snstream.execution.shuffle import reaching, workspace
from snstream.fitting.checkpoint import data_digest
from snstream.fitting.restarts import seed_or_random
from snstream.io.outputs.model_file import revision_of
from snstream.io.outputs.row_tables import BLOCK_ROWS, Block, check_parquet, deliver, with_ids
from snstream.io.sources.base import Source
from snstream.io.storage.places import Place
from snstream.workflows import validation as check
from snstream.workflows.label import scorer_for
from snstream.workflows.model import Model
from snstream.workflows.settings import RandomState

_SAMPLED_ROW_BYTES = 128


def balanced_sample(
    model: Model, source: Source, n: Any, pick: Any, random_state: RandomState, place: Place | None
) -> tuple[pa.Table | None, np.ndarray]:
    """The table unless it is written to `place`, and how many rows each cluster gave."""
    n, pick = check.whole_number("n", n), check.one_of("pick", pick, PICKS)
    executor = model.settings.executor(model.checked(source))
    seed = seed_or_random(check.seed_of(random_state))
    if n > source.n_rows:
        raise DataError(f"{source.name} has {source.n_rows:,} rows, too few for a sample of {n:,}")
    if (needed := n * _SAMPLED_ROW_BYTES) > executor.resources.memory:
        raise ValueError(
            f"choosing {n:,} rows takes {needed / 1e6:,.0f} MB, but the memory limit leaves "
            f"{executor.resources.memory / 1e6:,.0f} MB: raise memory_limit (--memory)"
        )
    if place is not None:
        check_not_input(place, source)
        check_parquet(place)
    with executor.reserving(needed):
        chosen = choose_rows(executor, scorer_for(model, executor)[0], n, pick, seed)
    tables = with_ids(source, _blocks(chosen, source.n_rows), position=1)
    table = deliver(tables, place, {"kind": "sample", "version": 1})
    return table, np.bincount(chosen["label"], minlength=model.fitted.n_clusters)


def _blocks(chosen: np.ndarray, n_rows: int) -> Iterator[Block]:
    lows = range(0, n_rows, BLOCK_ROWS)
    parts = np.split(chosen, np.searchsorted(chosen["row"], lows[1:]))
    for low, part in zip(lows, parts, strict=True):
        columns = {name: part[name] for name in ("row", "label")}
        yield min(BLOCK_ROWS, n_rows - low), part["row"] - low, columns


def split(model: Model, source: Source, place: Place) -> np.ndarray:
    """Returns the number of skipped rows, and then that of each cluster."""
    check.has_rows(model.checked(source))
    check.is_dense(source, "a split")
    check_not_input(place, source)
    is_taken(place)
    (executor,) = reaching([model.settings.executor(source)])
    options = model.settings.recall, model.settings.on_invalid
    identity = revision_of(model.fitted), data_digest(executor.data), executor.spans, options
    with workspace(place, *identity) as folder:
        return write_shards(executor, scorer_for(model, executor)[0], folder, place)
