"""The job that computes what a ledger stores of some rows, so that it can recognise them later.

That is a *digest*, a few checksums that tell whether the rows are exactly the same; and a sample of
their *fingerprints*, which tells whether many of them turn up in another file. The job also notes
which fingerprints of the old ledger it meets.

A pass may cut a file anywhere, so all of that adds up over neighbouring rows. A fit runs the job
together with its first pass, and then no row is read for the ledger alone.
"""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

import numpy as np

from snstream.errors import DataError
from snstream.execution.job import Job, Piece
from snstream.io.sources.base import Rows, Source, overlaps
from snstream.io.sources.identity import row_digest
from snstream.ledger import digests
from snstream.ledger.fingerprints import (
    NO_BOUND,
    NO_KEYS,
    KeySample,
    among,
    at_unit_length,
    candidates,
    distinct,
    fingerprints,
    mixed,
)
from snstream.model.ledger import Digest, added

_MOST_WAITING_BYTES = 1 << 20
"""Of rows that are kept to be fingerprinted together, which saves NumPy calls."""


class Stretch(NamedTuple):
    """Rows `start` to `stop` of one file, which get a digest of their own.

    The rows of the pass are those of all stretches, end to end. The sample keeps up to `n_sampled`
    fingerprints, of those below `bound`.
    """

    start: int
    stop: int
    dtype: np.dtype
    columns: tuple[str, ...]
    n_sampled: int
    bound: int
    is_placed: bool
    """Whether it lies in a file. Other rows may come in another order each time."""


class Seen(NamedTuple):
    """The result for a stretch. `known_keys` and `known_marks` are the old ledger's, met in it."""

    digest: Digest | None
    sample: KeySample
    head: str
    """The digest of the file's first row, if the stretch has that."""
    known_keys: np.ndarray
    known_marks: list[str]

    def then(self, later: "Seen") -> "Seen":
        return Seen(
            added(self.digest, later.digest),
            self.sample.joined(later.sample),
            self.head or later.head,
            distinct(self.known_keys, later.known_keys),
            self.known_marks + later.known_marks,
        )


NOTHING = Seen(None, KeySample(NO_KEYS, NO_KEYS, NO_BOUND), "", NO_KEYS, [])
Findings = dict[int, Seen]


@dataclass
class _Notes:
    """On the rows of one stretch within a segment, from row `first` of the pass."""

    source: Source
    first: int
    head: str = ""
    hashes: list[np.ndarray] = field(default_factory=list)
    waiting: list[Rows] = field(default_factory=list)
    samples: list[KeySample] = field(default_factory=list)
    keys: list[np.ndarray] = field(default_factory=list)
    marks: list[str] = field(default_factory=list)


class Survey(Job[Findings]):
    """It also looks out for the fingerprints `keys`, which rise, and for the digests `marks`."""

    def __init__(
        self, stretches: Sequence[Stretch], keys: np.ndarray = NO_KEYS, marks: Collection[str] = ()
    ) -> None:
        self.stretches, self.keys, self.marks = stretches, keys, frozenset(marks)
        self.edges = np.cumsum([0, *(each.stop - each.start for each in stretches)])

    def begin(self) -> dict[int, _Notes]:
        return {}

    def add(self, state: dict[int, _Notes], piece: Piece) -> None:
        for index, low, high in overlaps(self.edges, piece.first, piece.stop):
            stretch, first = self.stretches[index], int(self.edges[index]) + low
            rows = piece.rows[first - piece.first :][: high - low]
            notes = state.setdefault(index, _Notes(piece.data.source, first))
            if stretch.start + low == 0:
                notes.head = row_digest(rows[:1])
            notes.hashes.append(digests.row_hashes(rows, stretch.dtype))
            notes.waiting.append(candidates(rows, stretch.bound))
            is_dense = isinstance(rows, np.ndarray)
            if not is_dense or sum(x.nbytes for x in notes.waiting) > _MOST_WAITING_BYTES:
                _sample_waiting(notes, stretch)
            self._look_out(notes, rows)

    def end(self, state: dict[int, _Notes]) -> Findings:
        return {index: self._seen(index, notes) for index, notes in state.items()}

    def combine(self, earlier: Findings, later: Findings) -> Findings:
        for index, seen in later.items():
            if index in earlier:
                seen = earlier[index].then(seen)
            sample = seen.sample.thinned(self.stretches[index].n_sampled)
            earlier[index] = seen._replace(sample=sample)
        return earlier

    def _look_out(self, notes: _Notes, rows: Rows) -> None:
        for form in (rows, at_unit_length(rows)) if len(self.keys) else ():
            if (hopeful := candidates(form, 0, self.keys)).shape[0]:
                keys = fingerprints(hopeful)
                notes.keys.append(keys[among(keys, self.keys)])
        if self.marks:
            found = (row_digest(rows[row : row + 1]) for row in range(rows.shape[0]))
            notes.marks += filter(self.marks.__contains__, found)

    def _seen(self, index: int, notes: _Notes) -> Seen:
        stretch, hashes = self.stretches[index], np.concatenate(notes.hashes)
        row = int(stretch.start + notes.first - self.edges[index])
        digest = {"bag": int(hashes.sum()), "order": digests.in_order(hashes, row)}
        for name in stretch.columns:
            with suppress(DataError):  # Work that needs a column reports what is wrong with it.
                pieces = notes.source.read_column(name, notes.first, notes.first + len(hashes))
                values = np.concatenate([digests.value_hashes(x) for x in pieces if len(x)])
                if stretch.is_placed:
                    digest[f"column {name}"] = digests.in_order(values, row)
                else:
                    digest[f"bag with {name}"] = int(mixed(hashes + values).sum())
        _sample_waiting(notes, stretch)
        sample = reduce(KeySample.joined, notes.samples).thinned(stretch.n_sampled)
        return Seen(digest, sample, notes.head, distinct(NO_KEYS, *notes.keys), notes.marks)


def _sample_waiting(notes: _Notes, stretch: Stretch) -> None:
    if notes.waiting:
        rows = np.concatenate(notes.waiting) if notes.waiting[1:] else notes.waiting[0]
        notes.samples.append(KeySample.of_rows(rows, stretch.bound))
        notes.waiting = []
