"""Near-duplicates: regroup the rows by cell, compare them, and regroup the matches by row."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from snstream.curation.cells import BYTES_BESIDE_VECTOR, Cells, entry_bytes, spilled_dtype
from snstream.curation.checking import Checked
from snstream.curation.earlier import matches_with
from snstream.curation.entries import Role
from snstream.curation.pairs import Matches, matches_in
from snstream.execution.array_tables import as_table
from snstream.execution.executor import Executor
from snstream.execution.job import Dataset, pieces_of
from snstream.execution.plan import Span
from snstream.execution.shuffle import Bucket, Placed, Shuffle, Spilled, most_bytes_for
from snstream.io.columns.keys import Merit
from snstream.io.sources.whole_rows import Cutter
from snstream.io.storage.staging import Stage

STRETCH_ROWS = 1 << 13
"""Matches are regrouped by stretches of so many rows. Even with full lists, one fits in a task."""
_MATCH_BYTES = 36
_BLOCKS_HELD = 3
"""As read, as arrays, and a cell's unit vectors."""
_ENTRIES, _SKIPPED, _PARTNERS = 0, 1, np.s_[2:]
"""The places in a tally. The last are for the checked rows."""


class Search(NamedTuple):
    """`among` is the executor `own` again, unless the partners come from another set."""

    own: Executor
    among: Executor
    cells: Cells
    threshold: float
    keep: str
    merit: Merit | None
    earlier: Executor | None = None
    """Rows that were kept before. They rank before all, and stay."""

    @property
    def alone(self) -> bool:
        return self.among is self.own


class Compared(NamedTuple):
    buckets: Iterator[list[Bucket]]
    """Of `Matches`. Their groups are stretches of rows."""
    n_skipped: int
    expected: np.ndarray | None
    """The checked rows that have a partner. None if all pairs were compared."""
    whole: bool
    """All rows met in one block, so that each lists a partner that stays, if it has one."""


def compare_all(search: Search, stage: Stage) -> Compared:
    own, among, cells = search[:3]
    alone, most = search.alone, 1 - search.threshold
    dtype = spilled_dtype(own.source.dtype, among.source.dtype)
    each = entry_bytes(own.source.n_columns, dtype)
    own_bytes = cells.mean_visits * own.source.n_rows * each
    other_bytes = 0 if alone else among.source.n_rows * each
    by_cell = Shuffle(stage, "cells", cells.count, own_bytes + other_bytes, each)
    n_stretches = math.ceil(own.source.n_rows / STRETCH_ROWS)
    by_row = Shuffle(stage, "matches", n_stretches, own.source.n_rows * _MATCH_BYTES)
    held = [side.data.held.rows for side in (own, among) if side.data.held is not None]
    written = BYTES_BESIDE_VECTOR / each if held else 1
    stage.check_room(written * by_cell.n_bytes + by_row.n_bytes)

    seeking = Role(cells, search.keep, None if held else dtype, offered=alone)
    checked = None if cells.count == 1 else Checked.of(own, seeking, search.merit, most)
    entries = Spilled()
    placing = _ByCell(own.data, seeking, checked, search.merit)
    by_cell.spill_rows(own, placing, "own", own_bytes, entries)
    n_skipped = int(entries.tally[_SKIPPED])
    if not alone:
        placing = _ByCell(among.data, replace(seeking, seeks=False, offered=True), checked)
        by_cell.spill_rows(among, placing, "other", other_bytes, entries)

    matches = Spilled()
    block_bytes, largest = most_bytes_for(math.inf), 0
    compare = partial(_compare, held, block_bytes, most, checked is None)
    with own.showing("comparing", int(entries.tally[_ENTRIES])) as advance:
        for buckets in by_cell.buckets(own, entries):
            named = {f"cells-{bucket.groups.start}": bucket for bucket in buckets}
            largest = max(largest, *(bucket.n_bytes for bucket in buckets))
            parts = by_row.spill(own, compare, named, _BLOCKS_HELD * min(largest, block_bytes))
            for part, bucket in zip(parts, buckets, strict=True):
                matches.add(part)
                advance(bucket.n_bytes // each)
    for first, found in (
        matches_with(search.earlier, own, search.threshold) if search.earlier else ()
    ):
        (part,) = by_row.spill(own, _by_stretch, {f"earlier-{first}-{len(found.rows)}": [found]}, 0)
        matches.add(part)
    expected = None if checked is None else checked.rows[entries.tally[_PARTNERS] > 0]
    whole = checked is None and largest <= block_bytes
    return Compared(by_row.buckets(own, matches), n_skipped, expected, whole)


@dataclass(frozen=True)
class _ByCell:
    data: Dataset
    role: Role
    checked: Checked | None
    merit: Merit | None = None

    def __call__(self, spans: Sequence[Span]) -> Iterator[Placed]:
        rows = range(spans[0].start, spans[-1].stop)
        merits = self.merit and Cutter(self.merit.keys(rows), self.data.source.name)
        for piece in pieces_of(self.data, spans):
            keys = np.concatenate(merits.take(len(piece.rows))) if merits else None
            entries, at_home = self.role.entries(piece, keys)
            n_skipped = len(piece.rows) - np.count_nonzero(at_home)
            offers = np.flatnonzero(at_home & entries.offered)
            found = self.checked.have_partners(entries, offers) if self.checked else np.empty(0)
            tally = np.append([len(at_home), n_skipped], found)
            yield Placed(entries.as_table(self.role.dtype), tally)


def _compare(
    held: list[np.ndarray], block_bytes: int, most: float, all_pairs: bool, bucket: Bucket
) -> Iterator[Placed]:
    return _by_stretch(matches_in(bucket, held, block_bytes, most, all_pairs))


def _by_stretch(matches: Iterable[Matches]) -> Iterator[Placed]:
    for found in matches:
        yield Placed(as_table(*found, (found.rows // STRETCH_ROWS).astype(np.int32)))
