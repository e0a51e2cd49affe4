"""Rows by a model's clusters: a quota from each, or a shard for each."""

import hashlib
from functools import partial
from itertools import pairwise
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from snstream.curation.kept import Choice, KeptRows
from snstream.curation.quotas import PICKS, choose_rows, count_rows
from snstream.curation.shards import LABEL, SPLIT, write_shards
from snstream.errors import DataError
from snstream.execution.choice import on_threads, reaching
from snstream.execution.executor import Executor
from snstream.execution.plan import part_edges
from snstream.fitting.restarts import seed_or_random
from snstream.io.columns.copying import Copy
from snstream.io.outputs.guarding import check_not_input
from snstream.io.outputs.model_file import revision_of
from snstream.io.outputs.row_tables import RowTable, check_parquet, is_folder
from snstream.io.sources.base import Source
from snstream.io.sources.dimensions import check_order
from snstream.io.sources.identity import Watch
from snstream.io.storage.marks import check_replaceable, parquet_marks
from snstream.io.storage.places import Place
from snstream.io.storage.publishing import publish_folder
from snstream.io.storage.staging import Receipt, staging
from snstream.io.storage.trial import check_writable
from snstream.workflows import validation as check
from snstream.workflows.label import scorer_for
from snstream.workflows.model import Model
from snstream.workflows.settings import RandomState
from snstream.workflows.two_outputs import Targets, stages_for

SAMPLE = "sample"
_SAMPLED_ROW_BYTES = 128
"""A candidate takes 20 bytes. Sorting and merging them holds a few copies."""


class Quota(NamedTuple):
    """What the user says of a sample, as yet unchecked."""

    n: Any
    pick: Any
    power: Any
    like: Source | None
    random_state: RandomState


def balanced_sample(
    model: Model, source: Source, quota: Quota, targets: Targets
) -> tuple[pa.Table | None, np.ndarray]:
    """The table if it is to be returned, and how many rows each cluster gave."""
    n = check.whole_number("n", quota.n)
    pick = check.one_of("pick", quota.pick, PICKS)
    power = check.number("power", quota.power, 0, 1)
    if power and quota.like is not None:
        raise ValueError("power and like both set the quotas: give one of them")
    executor = model.settings.executor(model.accepted(source))
    seed = seed_or_random(check.seed_of(quota.random_state))
    if n > source.n_rows:
        raise DataError(f"{source.name} has {source.n_rows:,} rows, too few for a sample of {n:,}")
    if (needed := n * _SAMPLED_ROW_BYTES) > executor.resources.memory:
        raise ValueError(
            f"choosing {n:,} rows takes {needed / 1e6:,.0f} MB, but the memory limit leaves "
            f"{executor.resources.memory / 1e6:,.0f} MB: raise memory_limit (--memory)"
        )
    targets.check_ids(source)
    kept = _checked_outputs([source] if quota.like is None else [source, quota.like], targets)
    targets.check_writable()
    watch = Watch(source, all_columns=kept is not None)
    scorer = scorer_for(model, executor)[0]
    shares = np.ones(scorer.n_labels)
    if quota.like is not None:
        check.has_rows(seeds := quota.like)
        check_order(seeds.dimension_names, seeds.name, source.dimension_names, source.name)
        shares = count_rows(model.settings.executor(model.accepted(seeds)), model.scorer)
    elif power:
        shares = count_rows(executor, scorer) ** power
    with executor.reserving(needed):
        chosen = choose_rows(executor, scorer, n, shares, pick, seed)
    sizes = np.bincount(chosen["label"], minlength=model.fitted.n_clusters)
    return _write_sample(executor, chosen, kept, targets, watch), sizes


def _checked_outputs(sources: list[Source], targets: Targets) -> KeptRows | None:
    if (place := targets.out) is not None:
        for source in sources:
            check_not_input(place, source, is_folder(place))
        check_parquet(place, SAMPLE)
    if targets.kept is None:
        return None
    check.is_dense(sources[0], "writing the kept rows")
    return KeptRows.of(targets.kept, sources, targets.out)


def _write_sample(
    executor: Executor, chosen: np.ndarray, kept: KeptRows | None, targets: Targets, watch: Watch
) -> pa.Table | None:
    source = executor.source
    edges = part_edges(executor.spans)
    cuts = np.searchsorted(chosen["row"], edges)
    parts = [
        (range(*rows), chosen[low:high])
        for rows, (low, high) in zip(pairwise(edges), pairwise(cuts), strict=True)
        if low < high
    ]
    identity = None
    if kept is not None and (known := watch.identity()):
        identity = SAMPLE, known, hashlib.sha256(chosen.tobytes()).hexdigest()
    with stages_for(targets.out, kept, identity) as stages:
        if kept is None and (source.id_column is None or source.resident):  # Nothing to read.
            executor = on_threads(executor)
        else:
            work = "reading the sample's ids" if kept is None else "copying the sample"
            executor = reaching(executor, stages, work)
        if kept is not None:
            choices = [Choice(rows, partial(np.asarray, own["row"])) for rows, own in parts]
            copied = kept.write(executor, stages[1], choices)
        if targets.has_table:
            results = {"label": np.int32}
            table = RowTable.of(stages[0], targets.out, SAMPLE, source, results, numbered=True)
            write = partial(_write_part, table)
            written = list(executor.map(write, parts, source.read_bytes, itemgetter(0)))
        watch.check()
        result = table.deliver(written) if targets.has_table else None
        if kept is not None:
            kept.publish(stages[1], copied)
        return result


def _write_part(table: RowTable, part: tuple[range, np.ndarray]) -> Receipt:
    rows, chosen = part
    columns = {"label": chosen["label"]}
    fill = partial(table.put_part, rows=rows, columns=columns, chosen=chosen["row"])
    return table.stage.write(f"rows-{rows.start}", fill)


def split(model: Model, source: Source, place: Place) -> np.ndarray:
    """Returns the number of skipped rows, and then that of each cluster."""
    source = model.accepted(source)
    check.has_rows(source)
    check.is_dense(source, "a split")
    check_not_input(place, source, of_parts=True)
    check_replaceable(place, SPLIT)
    check_writable(place, is_folder=True)
    executor = model.settings.executor(source)
    watch = Watch(source, all_columns=True)
    known = watch.identity()
    copy = Copy.of(source, reserved=LABEL)
    options = model.settings.recall, model.settings.on_invalid, str(copy.schema)
    with staging(place, known and (SPLIT, known, revision_of(model.fitted), options)) as stage:
        scorer = scorer_for(model, executor)[0]
        executor = reaching(executor, [stage], "the split")
        parts, sizes = write_shards(executor, scorer, copy, stage, place)
        watch.check()
        publish_folder(stage, parts, parquet_marks(SPLIT), place)
        return sizes
