"""Which rows stay: going by rank, each that has no match among those that stay.

The workers order the matches, stretch by stretch. One task then walks through them with two bits
for each row, which is far quicker than finding them. Where the ranks follow the
rows, one walk decides all, however long the chains. Otherwise a row may have to wait for a later
one, and the matches of those that wait are walked again, all at once as soon as they fit.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from snstream.curation.duplicates import STRETCH_ROWS, Compared, Search
from snstream.curation.pairs import Matches
from snstream.execution.array_tables import as_arrays, as_table
from snstream.execution.shuffle import FILE_BYTES, Bucket, Placed, Shuffle, Spilled
from snstream.io.sources.whole_rows import serialized
from snstream.io.storage import files
from snstream.io.storage.staging import Put, Stage
from snstream.kernels.standalone.closest import FIRST
from snstream.kernels.standalone.greedy import EARLIER, WAITS, Fates, decide

MATCHES_OTHER = -1
"""The keeper of a row that matches the other set, or one that was kept earlier."""
_MOST_WALKS = 24
"""With random ranks, each leaves under half of the rows before. Only a chain of millions, whose
ranks run along it while its rows lie scattered, needs more."""
_JOINED_BYTES = FILE_BYTES
_COPIES_HELD = 4
"""Of a file of matches: as read, as arrays, sorted, and as written."""
_OUTCOME_BYTES = 36


class Outcomes(NamedTuple):
    """For rows that have a match: who stays in their place, and the gap to it."""

    rows: np.ndarray
    partners: np.ndarray
    """The keeper's number in its own set."""
    gaps: np.ndarray
    keepers: np.ndarray

    @classmethod
    def none(cls) -> Self:
        numbers = np.empty(0, np.int64)
        return cls(numbers, numbers, np.empty(0), numbers)


class Kept(NamedTuple):
    buckets: Iterator[list[Bucket]]
    """Of `Outcomes`. Their groups are the parts of the table."""
    removed: list[int]
    """At each threshold."""
    n_doubtful: int
    """Rows that stay, though their list was full or they were still waiting."""


class _MatchFile(NamedTuple):
    name: str
    stop: int
    """No later row has had its turn when this file is walked."""
    n_bytes: int


def find_keepers(
    search: Search, compared: Compared, thresholds: list[float], stage: Stage, edges: np.ndarray
) -> Kept:
    """The first threshold is the search's own. The others are only counted."""
    executor, n_rows = search.own, search.own.source.n_rows
    ordered: list[_MatchFile] = []
    for buckets in compared.buckets:
        filled = [bucket for bucket in buckets if bucket.n_bytes]
        footprint = _COPIES_HELD * max(bucket.n_bytes for bucket in buckets)
        ordered += executor.map(partial(_order, stage), filled, footprint)
    ordered.sort(key=lambda file: file.stop)

    by_part = Shuffle(stage, "outcomes", len(edges) - 1, n_rows * _OUTCOME_BYTES)
    walk = _Walk(stage, ordered, n_rows, edges, search.threshold, search.alone, compared.whole)
    named = {f"at-{threshold}": threshold for threshold in thresholds}
    footprint = n_rows // 4 + _COPIES_HELD * min(sum(f.n_bytes for f in ordered), _JOINED_BYTES)
    parts = list(by_part.spill(executor, walk, named, footprint))
    removed, doubtful = np.array([part.facts["tally"] for part in parts], np.int64).T.tolist()
    return Kept(by_part.buckets(executor, Spilled(parts[:1])), removed, doubtful[0])


def _order(stage: Stage, bucket: Bucket) -> _MatchFile:
    name = f"ordered/{bucket.groups.start}"

    def fill(put: Put) -> None:
        matches = Matches(*as_arrays(bucket.read())[:-1])
        if (are_earlier := matches.partners < 0).any():  # Those settle their rows.
            matches = matches.take(are_earlier | ~np.isin(matches.rows, matches.rows[are_earlier]))
        _put_matches(name, matches.ordered(), put)

    n_bytes = stage.once(name, fill).files[name][0]
    return _MatchFile(name, bucket.groups.stop * STRETCH_ROWS, n_bytes)


def _put_matches(name: str, matches: Matches, put: Put) -> None:
    put(name, [serialized(as_table(*matches))])


@dataclass(frozen=True, eq=False)
class _Walk:
    stage: Stage
    ordered: Sequence[_MatchFile]
    n_rows: int
    edges: np.ndarray
    threshold: float
    alone: bool
    whole: bool

    def __call__(self, threshold: float) -> Iterator[Placed]:
        """The tally is of the rows that go, and of those that stay in doubt."""
        none = Outcomes.none()
        yield self._placed(none, [0, 0])
        for outcomes, n_doubtful in self._decided(threshold):
            tally = [int(np.sum(outcomes.keepers != outcomes.rows)), n_doubtful]
            yield self._placed(outcomes if threshold == self.threshold else none, tally)

    def _placed(self, outcomes: Outcomes, tally: list[int]) -> Placed:
        parts = self.edges.searchsorted(outcomes.rows, "right") - 1
        return Placed(as_table(*outcomes, parts.astype(np.int32)), np.array(tally))

    def _decided(self, threshold: float) -> Iterator[tuple[Outcomes, int]]:
        fates, most = Fates.of(self.n_rows), 1 - threshold + 1e-12
        pending = self.ordered
        for number in range(_MOST_WALKS):
            last_chance = number == _MOST_WALKS - 1
            left: list[_MatchFile] = []
            for matches, unseen in self._read(pending, joined=number > 0):
                starts = matches.starts()
                rows, _, partners, gaps = matches.take(starts[:-1])
                keepers = np.where(gaps <= most, MATCHES_OTHER, rows)
                if self.alone:
                    decide(starts, *matches, most, unseen, last_chance, fates, keepers, gaps)
                    partners = np.where(keepers <= EARLIER, EARLIER - keepers, keepers)
                    keepers[keepers <= EARLIER] = MATCHES_OTHER
                waits = keepers == WAITS
                doubtful = (keepers == rows) & (np.diff(starts) >= FIRST) & (not self.whole)
                if last_chance:
                    keepers[waits] = rows[waits]
                    doubtful |= waits
                elif waits.any():
                    name = f"waiting/{threshold}-{number}-{len(left)}"
                    left.append(self._set_aside(name, matches.take(waits.repeat(np.diff(starts)))))
                decided = keepers != WAITS
                columns = (column[decided] for column in (rows, partners, gaps, keepers))
                yield Outcomes(*columns), int(doubtful.sum())
            pending = left[::-1]  # So a chain whose ranks run against its rows needs one more walk.

    def _read(self, pending: Sequence[_MatchFile], joined: bool) -> Iterator[tuple[Matches, int]]:
        found = ((self._matches_in(file), file.stop) for file in pending)
        if joined and 0 < sum(file.n_bytes for file in pending) <= _JOINED_BYTES:
            return iter([(Matches.joined(each for each, _ in found).ordered(), self.n_rows)])
        return found

    def _matches_in(self, file: _MatchFile) -> Matches:
        table = pa.ipc.open_stream(files.get(self.stage.place(file.name))).read_all()
        return Matches(*map(np.array, as_arrays(table)))  # The kernel takes writable arrays.

    def _set_aside(self, name: str, matches: Matches) -> _MatchFile:
        receipt = self.stage.write(name, partial(_put_matches, name, matches))
        return _MatchFile(name, self.n_rows, receipt.files[name][0])
