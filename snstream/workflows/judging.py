"""Finding the near-duplicates among some rows, writing the outputs, and what to tell."""

import hashlib
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from snstream.curation.cells import find_cells
from snstream.curation.duplicates import Search, compare_all
from snstream.curation.entries import ORDERS
from snstream.curation.judged import Judged
from snstream.curation.kept import Choice, KeptRows
from snstream.curation.repeated_ids import count_shared_ids
from snstream.curation.threshold import default_threshold, unrelated_cosine, warn_if_loose
from snstream.curation.verdicts import COLUMNS, DUPLICATES, Facts, Verdicts, write_verdicts
from snstream.errors import DataError, warn
from snstream.execution.choice import reaching
from snstream.execution.executor import Executor
from snstream.execution.holding import hold_rows
from snstream.execution.plan import part_edges
from snstream.execution.spot import spot_sample
from snstream.io.columns.keys import Merit
from snstream.io.outputs.row_tables import RowTable
from snstream.io.sources.base import Source
from snstream.io.sources.dimensions import check_order
from snstream.io.sources.identity import Watch
from snstream.io.sources.wrappers import check_alike
from snstream.io.storage.marks import VERSION
from snstream.io.storage.staging import Receipt, Stage
from snstream.refit.foreign import check_sets
from snstream.search.sampling import distinct_rows
from snstream.workflows import validation as check
from snstream.workflows.cleaning import Batch
from snstream.workflows.settings import Settings
from snstream.workflows.two_outputs import Targets, stages_for

_WANTED_RECALL = 0.99  # below it, the summary warns
_PROBED_ROWS = 512


class Asked(NamedTuple):
    """What the user says of duplicates, as yet unchecked."""

    threshold: Any = None
    keep: Any = "first"
    keep_by: Any = None
    allow_foreign: Any = False
    append: Any = False
    missing: Any = None


class Found(NamedTuple):
    table: pa.Table | None
    facts: Facts
    sources: tuple[Source, ...] = ()
    """The rows that were judged; and then any others that they were compared with."""


def judge_rows(
    batch: Batch, against: Source | None, asked: Asked, settings: Settings, targets: Targets
) -> Found:
    source, other = batch.source, against or batch.earlier
    sources = [source] if other is None else [source, other]
    _check_alike(source, sources[-1])
    keep, merit = _ranks(source, against, asked)
    kept = None
    if targets.kept is not None and batch.earlier is not None:
        kept = KeptRows.after(targets.kept, batch.earlier, source, batch.first_part)
        if not (kept.first_part or kept.place.local or batch.has_all):
            raise DataError(  # A store cannot swap folders, and nothing could make up for a kill.
                f"the new rows have more columns or wider types than {kept.place}, whose older "
                "rows this input lacks. Clean that folder and the new files together into a new one"
            )
    elif targets.kept is not None:
        kept = KeptRows.of(targets.kept, [source], None)
    executors = [settings.executor(each) for each in sources]
    all_columns = kept is not None or merit is not None
    watches = [Watch(batch.whole, all_columns=all_columns), *map(Watch, sources[1:])]
    probes = list(map(_probe, executors))
    if other is not None and not check.flag("allow_foreign", asked.allow_foreign):
        check_sets(probes[1], probes[0], other.name, source.name)
    probe = probes[-1] if batch.earlier is None else np.vstack(probes)
    threshold, unrelated = asked.threshold or default_threshold(probe), unrelated_cosine(probe)
    if asked.threshold and not batch.first_part:
        warn_if_loose(threshold, probe, sources[-1].name)
    among = executors[0 if against is None else 1]
    n_rows = max(source.n_rows, among.source.n_rows)
    hold_rows(executors[: 1 if against is None else 2])
    cells = find_cells(among, n_rows, threshold, both_roam=against is None)
    search = Search(executors[0], among, cells, threshold, keep, merit)
    settled = asked.threshold if unrelated is None else threshold
    judged = batch.judged and batch.judged._replace(threshold=settled)
    identity = _identity(search, watches, targets)
    with stages_for(targets.out, kept, identity and (identity, judged)) as stages:
        own = reaching(search.own, stages, "finding duplicates")
        among = own if against is None else reaching(among, stages, "finding duplicates")
        earlier = None if batch.earlier is None else executors[1]
        search = search._replace(own=own, among=among, earlier=earlier)
        known = {"unrelated": unrelated}
        table, facts = _search(search, stages, kept, judged, targets, known, watches)
    _warn_if_many_are_missed(facts)
    _warn_if_many_are_in_doubt(facts)
    return Found(table, {"kind": DUPLICATES, "version": VERSION, **facts}, tuple(sources))


def _probe(executor: Executor) -> np.ndarray:
    rows = spot_sample(executor, _PROBED_ROWS).rows
    return rows[distinct_rows(rows)]


def _search(
    search: Search,
    stages: tuple[Stage, Stage],
    kept: KeptRows | None,
    judged: Judged | None,
    targets: Targets,
    known: Facts,
    watches: list[Watch],
) -> tuple[pa.Table | None, Facts]:
    """Neither output changes until both are whole."""
    executor = search.own
    ids = executor.source if targets.has_table else None
    table = RowTable.of(stages[0], targets.out, DUPLICATES, ids, COLUMNS)
    parts, facts = write_verdicts(search, compare_all(search, stages[0]), table)
    facts |= known
    if table.layout.inputs and any(facts["removed"].values()):
        _warn_of_shared_ids(count_shared_ids(executor, parts), executor.source)
    if kept is not None:
        copied = _copy(search, stages[1], kept, parts, judged, facts)
    for watch in watches:
        watch.check()
    result = table.deliver([each.receipt for each in parts], **facts) if targets.has_table else None
    if kept is not None:
        kept.publish(stages[1], copied)
    return result, facts


def _copy(
    search: Search,
    stage: Stage,
    kept: KeptRows,
    parts: list[Verdicts],
    judged: Judged | None,
    facts: Facts,
) -> list[Receipt]:
    copied, first = [], 0
    if search.earlier is not None and not kept.first_part:
        warn(f"the new rows have more columns or wider types, so all of {kept.place} is rewritten")
        first, edges = search.earlier.source.n_rows, part_edges(search.earlier.spans).tolist()
        choices = [Choice(range(*ends), partial(np.arange, *ends)) for ends in pairwise(edges)]
        copied = kept.write(reaching(search.earlier, [stage], "copying"), stage, choices)
    choices = [Choice(each.rows, each.staying) for each in parts]
    if judged is not None:
        n_staying = facts["rows"] - facts["removed"][str(facts["threshold"])]
        judged = judged._replace(n_kept=judged.n_kept + n_staying)
        kept = replace(kept, metadata=judged.metadata)
        choices[-1] = choices[-1]._replace(is_last=True)
    return copied + kept.write(search.own, stage, choices, first)


def _identity(search: Search, watches: list[Watch], targets: Targets) -> object:
    """All that decides the parts of its stage. The cells also depend on the memory limit."""
    if targets.out is None and targets.kept is None:
        return None
    inputs = [watch.identity() for watch in watches]
    if None in inputs:
        return None
    cells = search.cells
    means = hashlib.sha256(cells.scorer.parameters.means.tobytes()).hexdigest()
    ranks = search.keep, search.merit and search.merit.name
    data = search.own.data
    options = search.threshold, ranks, data.skip_invalid, data.held is None, targets.returned
    return DUPLICATES, inputs, means, cells.margin, cells.most_visits, options


def _check_alike(own: Source, other: Source) -> None:
    check_alike(other, own)
    check_order(own.dimension_names, own.name, other.dimension_names, other.name)


def _ranks(source: Source, against: Source | None, asked: Asked) -> tuple[str, Merit | None]:
    keep = check.one_of("keep", asked.keep, ORDERS)
    if against is not None and (keep != "first" or asked.keep_by is not None):
        name = "keep" if asked.keep_by is None else "keep_by"
        raise ValueError(f"{name} does not go with against, where all of the other set's rows stay")
    if asked.keep_by is None:
        return keep, None
    if keep != "first":
        raise ValueError("keep and keep_by both rank the rows: give one of them")
    if not isinstance(asked.keep_by, str):
        raise ValueError(
            f"keep_by must be the name of a column, not {type(asked.keep_by).__name__}"
        )
    return keep, Merit.of(source, asked.keep_by)


def _warn_of_shared_ids(count: int, source: Source) -> None:
    if count:
        warn(
            f"{count:,} ids in {source.id_column!r} belong both to a row that goes and to one that "
            "stays, so a filter by id would drop both. Write the rows that stay with kept (--kept)"
        )


def _warn_if_many_are_missed(facts: Facts) -> None:
    n_checked = facts["recall_from"] or 0
    n_found = round(n_checked * (facts["recall"] or 0))
    allowed = (1 - _WANTED_RECALL) * n_checked
    if n_checked - n_found > max(allowed + 2 * allowed**0.5, 1):  # two standard errors beyond
        warn(
            f"of {n_checked:,} sampled rows that have a duplicate, only {n_found:,} are "
            "marked. A run at a lower threshold looks farther, and can be filtered by cosine"
        )


def _warn_if_many_are_in_doubt(facts: Facts) -> None:
    n_staying = facts["rows"] - facts["removed"][str(facts["threshold"])]
    if facts["doubtful"] > (1 - _WANTED_RECALL) * n_staying:
        warn(
            f"{facts['doubtful']:,} of the {n_staying:,} rows that stay may still have a duplicate "
            "among them, as they lie in crowds or long chains. A second run on them removes most"
        )
