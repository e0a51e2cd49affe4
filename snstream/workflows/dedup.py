"""Finding near-duplicates, and what to tell of them."""

import hashlib
from typing import Any

import pyarrow as pa

from snstream.curation.cells import find_cells
from snstream.curation.duplicates import Search, compare_all
from snstream.curation.entries import ORDERS
from snstream.curation.verdicts import DUPLICATES, Facts, write_verdicts
from snstream.errors import warn
from snstream.execution.choice import reaching
from snstream.execution.plan import part_edges
from snstream.io.outputs.guarding import check_not_input
from snstream.io.outputs.row_tables import check_parquet, is_folder
from snstream.io.sources.base import Source, check_alike
from snstream.io.sources.identity import identity_of
from snstream.io.storage.places import Place
from snstream.io.storage.staging import staging
from snstream.workflows import validation as check
from snstream.workflows.settings import Settings

_WANTED_RECALL = 0.99  # a safe guess at what users expect; it only decides when to warn


def find_duplicates(
    source: Source,
    against: Source | None,
    threshold: Any,
    keep: Any,
    settings: Settings,
    place: Place | None,
) -> tuple[pa.Table | None, Facts]:
    threshold = check.number("threshold", threshold, 0.5, 1)
    keep = check.one_of("keep", keep, ORDERS)
    sources = [source] if against is None else [source, against]
    _check_inputs(sources, keep, place)
    executors = [settings.executor(each) for each in sources]
    n_rows = max(each.n_rows for each in sources)
    cells = find_cells(executors[-1], n_rows, threshold, both_roam=against is None)
    search = Search(executors[0], executors[-1], cells, threshold, keep)
    with staging(place, None if place is None else _identity(search, sources)) as stage:
        executors = [reaching(each, stage, "finding duplicates") for each in executors]
        search = search._replace(own=executors[0], among=executors[-1])
        edges = part_edges(search.own.spans)
        compared = compare_all(search, stage, edges)
        table, facts = write_verdicts(search, compared, edges, stage, place)
    _warn_if_many_are_missed(facts)
    return table, facts


def _identity(search: Search, sources: list[Source]) -> object:
    """All that decides the parts of its stage. The cells also depend on the memory limit."""
    inputs = list(map(identity_of, sources))
    if None in inputs:
        return None
    cells = search.cells
    means = hashlib.sha256(cells.scorer.parameters.means.tobytes()).hexdigest()
    options = search.threshold, search.keep, search.own.data.skip_invalid
    return DUPLICATES, inputs, means, cells.margin, cells.most_visits, options


def _check_inputs(sources: list[Source], keep: str, place: Place | None) -> None:
    for source in sources:
        check.has_rows(source)
        check.is_dense(source, "finding duplicates")
        if place is not None:
            check_not_input(place, source, is_folder(place))
            check_parquet(place, DUPLICATES)
    check_alike(sources[-1], sources[0])
    if len(sources) > 1 and keep != "first":
        raise ValueError("keep does not go with against, where all of the other set's rows stay")


def _warn_if_many_are_missed(facts: Facts) -> None:
    n_checked = facts["recall_from"] or 0
    n_found = round(n_checked * (facts["recall"] or 0))
    allowed = (1 - _WANTED_RECALL) * n_checked
    if n_checked - n_found > max(allowed + 2 * allowed**0.5, 1):  # two standard errors beyond
        warn(
            f"of {n_checked:,} sampled rows that have a duplicate, only {n_found:,} are "
            "marked. A run at a lower threshold looks farther, and can be filtered by cosine"
        )
