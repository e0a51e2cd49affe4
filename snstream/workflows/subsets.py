"""Rows by a model's clusters: the same number from each, or a shard for each."""

from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from snstream.curation.quotas import PICKS, choose_rows
from snstream.curation.shards import SPLIT, write_shards
from snstream.errors import DataError
from snstream.execution.choice import on_threads, reaching
from snstream.execution.executor import Executor
from snstream.execution.plan import part_edges
from snstream.fitting.restarts import seed_or_random
from snstream.io.outputs.guarding import check_not_input
from snstream.io.outputs.model_file import revision_of
from snstream.io.outputs.row_tables import RowTable, check_parquet, is_folder
from snstream.io.sources.base import Source
from snstream.io.sources.identity import identity_of
from snstream.io.storage.marks import check_replaceable
from snstream.io.storage.places import Place
from snstream.io.storage.staging import Receipt, staging
from snstream.workflows import validation as check
from snstream.workflows.label import scorer_for
from snstream.workflows.model import Model
from snstream.workflows.settings import RandomState

SAMPLE = "sample"
_SAMPLED_ROW_BYTES = 128
"""A candidate takes 20 bytes. Sorting and merging them holds a few copies."""


def balanced_sample(
    model: Model, source: Source, n: Any, pick: Any, random_state: RandomState, place: Place | None
) -> tuple[pa.Table | None, np.ndarray]:
    """The table unless it is written to `place`, and how many rows each cluster gave."""
    n = check.whole_number("n", n)
    pick = check.one_of("pick", pick, PICKS)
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
        check_not_input(place, source, is_folder(place))
        check_parquet(place, SAMPLE)
    with executor.reserving(needed):
        chosen = choose_rows(executor, scorer_for(model, executor)[0], n, pick, seed)
    sizes = np.bincount(chosen["label"], minlength=model.fitted.n_clusters)
    return _write_sample(executor, chosen, place), sizes


def _write_sample(executor: Executor, chosen: np.ndarray, place: Place | None) -> pa.Table | None:
    source = executor.source
    edges = part_edges(executor.spans)
    cuts = np.searchsorted(chosen["row"], edges)
    parts = [
        (range(*rows), chosen[low:high])
        for rows, (low, high) in zip(pairwise(edges), pairwise(cuts), strict=True)
        if low < high
    ]
    with staging(place) as stage:
        table = RowTable.of(stage, place, SAMPLE, source, {"label": np.int32}, numbered=True)
        if source.id_column is None or source.resident:  # Nothing is left to read.
            executor = on_threads(executor)
        else:
            executor = reaching(executor, stage, "reading the sample's ids")
        written = executor.map(partial(_write_part, table), parts, source.read_bytes)
        return table.deliver(list(written))


def _write_part(table: RowTable, part: tuple[range, np.ndarray]) -> Receipt:
    rows, chosen = part
    columns = {"label": chosen["label"]}
    fill = partial(table.put_part, rows=rows, columns=columns, chosen=chosen["row"])
    return table.stage.write(f"rows-{rows.start}", fill)


def split(model: Model, source: Source, place: Place) -> np.ndarray:
    """Returns the number of skipped rows, and then that of each cluster."""
    source = model.checked(source)
    check.has_rows(source)
    check.is_dense(source, "a split")
    check_not_input(place, source, of_parts=True)
    check_replaceable(place, SPLIT)
    executor = model.settings.executor(source)
    known = identity_of(source, all_columns=True)
    options = model.settings.recall, model.settings.on_invalid
    with staging(place, known and (SPLIT, known, revision_of(model.fitted), options)) as stage:
        scorer = scorer_for(model, executor)[0]
        return write_shards(reaching(executor, stage, "the split"), scorer, stage, place)
