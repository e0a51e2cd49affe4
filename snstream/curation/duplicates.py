"""Near-duplicates: regroup the rows by cell, compare them, and regroup the matches by row.

As the rows are first read, a few are also compared with all of them, to measure the recall.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from snstream.curation.cells import Cells, entry_bytes, spilled_dtype
from snstream.curation.entries import Entries, Role
from snstream.curation.pairs import matches_between, matches_in
from snstream.execution.array_tables import as_table
from snstream.execution.executor import Executor
from snstream.execution.job import Dataset, pieces_of
from snstream.execution.plan import Span
from snstream.execution.shuffle import Bucket, Placed, Shuffle, Spilled
from snstream.execution.spot import numbered_spot
from snstream.io.storage.staging import Stage

_CHECKED_ROWS = 2048
"""Comparing them with all rows costs about as much as the cells' own pairs."""
_MATCH_BYTES = 28
_BLOCKS_HELD = 3
"""As read, as arrays, and a cell's unit vectors."""
_ROUNDING = 1e-5
"""Checked rows were normalised, which must not round one of them to a rank after itself."""
_ENTRIES, _SKIPPED, _PARTNERS = 0, 1, np.s_[2:]
"""The places in a tally. The last are for the checked rows."""


class Search(NamedTuple):
    """`among` is the executor `own` again, unless the partners come from another set."""

    own: Executor
    among: Executor
    cells: Cells
    threshold: float
    keep: str


class Compared(NamedTuple):
    buckets: Iterator[list[Bucket]]
    """Of `Matches`. Their groups are the parts of the table."""
    n_skipped: int
    expected: np.ndarray | None
    """The checked rows that have a partner. None if all pairs were compared."""


def compare_all(search: Search, stage: Stage, edges: np.ndarray) -> Compared:
    """Part i of the table will hold the rows from `edges[i]` to `edges[i + 1]`."""
    own, among, cells = search[:3]
    alone, most = among is own, 1 - search.threshold
    dtype = spilled_dtype(own.source.dtype, among.source.dtype)
    each = entry_bytes(own.source.n_columns, dtype)
    own_bytes = cells.mean_visits * own.source.n_rows * each
    other_bytes = 0 if alone else among.source.n_rows * each
    by_cell = Shuffle(stage, "cells", cells.count, own_bytes + other_bytes)
    by_part = Shuffle(stage, "matches", len(edges) - 1, own.source.n_rows * _MATCH_BYTES)
    stage.check_room(by_cell.n_bytes + by_part.n_bytes)

    seeking = Role(cells, search.keep, dtype, offered=alone)
    checked = _rows_to_check(own, seeking)
    entries = Spilled()
    by_cell.spill_rows(own, _ByCell(own.data, seeking, checked, most), "own", own_bytes, entries)
    n_skipped = int(entries.tally[_SKIPPED])
    if not alone:
        placing = _ByCell(among.data, Role(cells, search.keep, dtype, seeks=False), checked, most)
        by_cell.spill_rows(among, placing, "other", other_bytes, entries)

    matches = Spilled()
    compare = partial(_compare, by_cell.most_bytes, most, checked is None, edges)
    with own.showing("comparing", int(entries.tally[_ENTRIES])) as advance:
        for buckets in by_cell.buckets(own, entries):
            named = {f"cells-{bucket.groups.start}": bucket for bucket in buckets}
            parts = by_part.spill(own, compare, named, _BLOCKS_HELD * by_cell.most_bytes)
            for part, bucket in zip(parts, buckets, strict=True):
                matches.add(part)
                advance(bucket.n_bytes // each)
    expected = None if checked is None else checked.rows[entries.tally[_PARTNERS] > 0]
    return Compared(by_part.buckets(own, matches), n_skipped, expected)


def _rows_to_check(executor: Executor, role: Role) -> Entries | None:
    if role.cells.count == 1:
        return None
    spot, numbers = numbered_spot(executor, _CHECKED_ROWS)
    rising = np.argsort(numbers)
    vectors = spot.rows[rising]
    keys = role.keys(role.cells.scorer.assign(vectors).angle[:, 0])
    if role.keep != "first":
        keys -= _ROUNDING
    yes = np.ones(len(keys), bool)
    return Entries(vectors, numbers[rising], keys, yes, ~yes, np.zeros(len(keys), np.int32))


@dataclass(frozen=True)
class _ByCell:
    data: Dataset
    role: Role
    checked: Entries | None
    most: float

    def __call__(self, spans: Sequence[Span]) -> Iterator[Placed]:
        for piece in pieces_of(self.data, spans):
            entries, at_home = self.role.entries(piece)
            n_skipped = len(piece.rows) - np.count_nonzero(at_home)
            tally = np.append([len(at_home), n_skipped], self._find_partners(entries, at_home))
            yield Placed(entries.as_table(), tally)

    def _find_partners(self, entries: Entries, at_home: np.ndarray) -> np.ndarray:
        """Whether each checked row has one among these entries."""
        if self.checked is None:
            return np.empty(0)
        seekers = np.arange(len(self.checked.rows))
        offers = np.flatnonzero(at_home & entries.offered)
        found = matches_between(self.checked, seekers, entries, offers, self.most)
        return np.isin(self.checked.rows, found.rows)


def _compare(
    block_bytes: int, most: float, all_pairs: bool, edges: np.ndarray, bucket: Bucket
) -> Iterator[Placed]:
    for found in matches_in(bucket, block_bytes, most, all_pairs):
        parts = edges.searchsorted(found.rows, "right") - 1
        yield Placed(as_table(*found, parts.astype(np.int32)))
