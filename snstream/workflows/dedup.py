"""Finding near-duplicates, and what to tell of them."""

import hashlib
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from snstream.curation.cells import find_cells
from snstream.curation.duplicates import Search, compare_all
from snstream.curation.entries import ORDERS
from snstream.curation.kept import Choice, KeptRows
from snstream.curation.repeated_ids import count_shared_ids
from snstream.curation.verdicts import COLUMNS, DUPLICATES, Facts, write_verdicts
from snstream.errors import warn
from snstream.execution.choice import reaching
from snstream.execution.executor import Executor
from snstream.execution.spot import spot_sample
from snstream.io.columns.keys import Merit
from snstream.io.outputs.guarding import check_not_input
from snstream.io.outputs.row_tables import RowTable, check_parquet, is_folder
from snstream.io.sources.base import Source
from snstream.io.sources.dimensions import check_order
from snstream.io.sources.identity import Watch
from snstream.io.sources.wrappers import check_alike
from snstream.io.storage.marks import VERSION
from snstream.io.storage.places import Place
from snstream.io.storage.staging import Stage
from snstream.refit.foreign import check_sets
from snstream.search.sampling import distinct_rows
from snstream.workflows import validation as check
from snstream.workflows.settings import Settings
from snstream.workflows.two_outputs import Targets, stages_for

_WANTED_RECALL = 0.99  # below it, the summary warns
_PROBED_ROWS, _LEAST_PROBED = 512, 32
_NEAR_UNRELATED = 0.2
"""In narrow models, unrelated rows spread by some 0.1 around their median cosine, and rows of one
subject reach as far again. A strict threshold needs less room, as cosines crowd together there."""


class Asked(NamedTuple):
    """What the user says of duplicates, as yet unchecked."""

    threshold: Any
    keep: Any = "first"
    keep_by: Any = None
    allow_foreign: Any = False


def find_duplicates(
    source: Source, against: Source | None, asked: Asked, settings: Settings, targets: Targets
) -> tuple[pa.Table | None, Facts]:
    sources = [source] if against is None else [source, against]
    _check_inputs(sources, targets.out)
    targets.check_ids(source)
    threshold = check.number("threshold", asked.threshold, 0.5, 1)
    keep, merit = _ranks(sources, asked)
    kept = None if targets.kept is None else KeptRows.of(targets.kept, sources, targets.out)
    executors = [settings.executor(each) for each in sources]
    all_columns = kept is not None or merit is not None
    watches = [Watch(source, all_columns=all_columns), *map(Watch, sources[1:])]
    if against is not None and not check.flag("allow_foreign", asked.allow_foreign):
        own, other = (spot_sample(each, _PROBED_ROWS).rows for each in executors)
        check_sets(other[distinct_rows(other)], own[distinct_rows(own)], against.name, source.name)
    n_rows = max(each.n_rows for each in sources)
    cells = find_cells(executors[-1], n_rows, threshold, both_roam=against is None)
    unrelated = _unrelated_cosine(executors[-1], threshold)
    search = Search(executors[0], executors[-1], cells, threshold, keep, merit)
    with stages_for(targets.out, kept, _identity(search, watches, targets)) as stages:
        executors = [reaching(each, stages, "finding duplicates") for each in executors]
        search = search._replace(own=executors[0], among=executors[-1])
        table, facts = _search(search, stages, kept, targets, {"unrelated": unrelated}, watches)
    _warn_if_many_are_missed(facts)
    _warn_if_many_are_in_doubt(facts)
    return table, {"kind": DUPLICATES, "version": VERSION, **facts}


def _search(
    search: Search,
    stages: tuple[Stage, Stage],
    kept: KeptRows | None,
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
    if table.id_source is not None and any(facts["removed"].values()):
        _warn_of_shared_ids(count_shared_ids(executor, parts), executor.source)
    if kept is not None:
        copied = kept.write(
            executor, stages[1], [Choice(each.rows, each.staying) for each in parts]
        )
    for watch in watches:
        watch.check()
    result = table.deliver([each.receipt for each in parts], **facts) if targets.has_table else None
    if kept is not None:
        kept.publish(stages[1], copied)
    return result, facts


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
    options = search.threshold, ranks, search.own.data.skip_invalid, targets.returned
    return DUPLICATES, inputs, means, cells.margin, cells.most_visits, options


def _check_inputs(sources: list[Source], place: Place | None) -> None:
    for source in sources:
        check.has_rows(source)
        check.is_dense(source, "finding duplicates")
        if place is not None:
            check_not_input(place, source, is_folder(place))
            check_parquet(place, DUPLICATES)
    own, other = sources[0], sources[-1]
    check_alike(other, own)
    check_order(own.dimension_names, own.name, other.dimension_names, other.name)


def _ranks(sources: list[Source], asked: Asked) -> tuple[str, Merit | None]:
    keep = check.one_of("keep", asked.keep, ORDERS)
    if len(sources) > 1 and (keep != "first" or asked.keep_by is not None):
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
    return keep, Merit.of(sources[0], asked.keep_by)


def _unrelated_cosine(executor: Executor, threshold: float) -> float | None:
    """The median among distinct rows from all over the set, with a warning if it is near."""
    rows = spot_sample(executor, _PROBED_ROWS).rows
    if len(rows := rows[distinct_rows(rows)]) < _LEAST_PROBED:
        return None
    cosine = round(float(np.median((rows @ rows.T)[np.triu_indices(len(rows), 1)])), 4)
    if cosine >= threshold - min(2 * (1 - threshold), _NEAR_UNRELATED):
        warn(
            f"unrelated rows of {executor.source.name} come close to the threshold of {threshold}: "
            f"two random ones have a cosine of about {cosine:.2f}. Rows that only share a subject "
            f"will count as duplicates. Try {1 - (1 - cosine) / 8:.3g} or more, and read the pairs"
        )
    return cosine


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
