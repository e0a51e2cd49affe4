"""Finding near-duplicates, and what to tell of them."""

import hashlib
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from snstream.curation.cells import find_cells
from snstream.curation.duplicates import (
    Search,
    best_matches,
    compare_all,
    count_skipped,
    sampled_duplicates,
)
from snstream.curation.pairs import ORDERS
from snstream.errors import DataError
from snstream.execution.labelling import check_not_input
from snstream.execution.shuffle import reaching, workspace
from snstream.fitting.checkpoint import data_digest
from snstream.io.outputs.row_tables import BLOCK_ROWS, Block, check_parquet, deliver, with_ids
from snstream.io.sources.base import Source
from snstream.io.storage.places import Place
from snstream.workflows import validation as check
from snstream.workflows.settings import Settings

_STRICTER = (0.9, 0.95, 0.98, 0.99, 0.999)
_N_EXAMPLES = 4
_WANTED_RECALL = 0.99

Facts = dict[str, Any]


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
    executors = reaching([settings.executor(each) for each in sources], place is not None)
    n_rows = max(each.n_rows for each in sources)
    cells = find_cells(executors[-1], n_rows, threshold, both_roam=against is None)
    search = Search(executors[0], executors[-1], cells, threshold, keep)
    identity = () if place is None else _identity(search, settings)
    with workspace(place, *identity) as folder:
        files = compare_all(search, folder)
        tally = _Tally(threshold, None if cells.count == 1 else sampled_duplicates(search))
        tally.facts["skipped"] = count_skipped(search.own)
        found = best_matches(files, source.n_rows, settings.resources.memory)
        table = deliver(with_ids(source, tally.counting(found)), place, tally.facts)
    tally.warn_if_many_are_missed()
    return table, tally.facts


def _identity(search: Search, settings: Settings) -> tuple[object, ...]:
    """All that decides what a run leaves in its workspace."""
    data = [(data_digest(each.data), each.spans) for each in (search.own, search.among)]
    means = hashlib.sha256(search.cells.scorer.parameters.means.tobytes()).hexdigest()
    options = search.own is search.among, search.threshold, search.keep, settings.on_invalid
    return data, means, search.cells.margin, search.cells.most_visits, options


def _check_inputs(sources: list[Source], keep: str, place: Place | None) -> None:
    first, last = sources[0], sources[-1]
    for source in sources:
        check.has_rows(source)
        check.is_dense(source, "finding duplicates")
        if place is not None:
            check_not_input(place, source)
            check_parquet(place)
    if first.n_columns != last.n_columns:
        raise DataError(
            f"{first.name} has {first.n_columns} columns, but {last.name} has {last.n_columns}"
        )
    if len(sources) > 1 and keep != "first":
        raise ValueError("keep does not go with against, where all of the other set's rows stay")


class _Tally:
    """`expected` lists sampled rows that have a partner; it is None if all pairs were compared."""

    def __init__(self, threshold: float, expected: np.ndarray | None) -> None:
        self.expected, self.n_found = expected, 0
        self.levels = [threshold, *(level for level in _STRICTER if level > threshold)]
        self.facts: Facts = {"kind": "duplicates", "version": 1, "threshold": threshold, "rows": 0}
        self.facts |= {"removed": dict.fromkeys(map(str, self.levels), 0), "examples": []}

    def counting(self, windows: Iterable[tuple[np.ndarray, np.ndarray]]) -> Iterator[Block]:
        for partners, cosines in windows:
            for low in range(0, len(partners), BLOCK_ROWS):
                part = slice(low, low + BLOCK_ROWS)
                self._add(partners[part], cosines[part])
                columns = {"duplicate_of": partners[part], "cosine": cosines[part]}
                yield len(partners[part]), None, columns
        n_checked = None if self.expected is None else len(self.expected)
        recall = 1.0 if n_checked is None else self.n_found / n_checked if n_checked else None
        self.facts |= {"recall": recall, "recall_from": n_checked}

    def _add(self, partners: np.ndarray, cosines: np.ndarray) -> None:
        first, marked = self.facts["rows"], np.flatnonzero(partners >= 0)
        self.facts["rows"] += len(partners)
        for level in self.levels:
            self.facts["removed"][str(level)] += int(np.sum(cosines >= level - 1e-12))
        if self.expected is not None:
            self.n_found += int(np.isin(self.expected, first + marked).sum())
        if len(marked) and not self.facts["examples"]:
            rising = marked[np.argsort(cosines[marked], kind="stable")]
            places = np.unique(np.linspace(0, 0.9 * len(rising), _N_EXAMPLES).astype(int))
            for row in rising[places]:
                pair = {"row": int(first + row), "duplicate_of": int(partners[row])}
                self.facts["examples"].append({**pair, "cosine": float(cosines[row])})

    def warn_if_many_are_missed(self) -> None:
        n_checked = self.facts["recall_from"] or 0
        allowed = (1 - _WANTED_RECALL) * n_checked
        if n_checked - self.n_found > max(allowed + 2 * allowed**0.5, 1):
            warnings.warn(
                f"of {n_checked:,} sampled rows that have a duplicate, only {self.n_found:,} are "
                "marked. A run at a lower threshold looks farther, and can be filtered by cosine",
                stacklevel=4,
            )
