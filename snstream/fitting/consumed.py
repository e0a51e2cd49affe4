"""Which rows of which files a model has taken in: their number, and what to know them by.

In a model's header, an entry's `sample` holds the rows' fingerprints below `sample_bound`, as
rising little-endian uint64 in base64. `sample_start` is the first row that it covers, and
`skipped` lists ranges with invalid rows.
"""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from snstream.execution.job import Job, Piece
from snstream.fitting.fingerprints import (
    NO_BOUND,
    NO_KEYS,
    KeySample,
    among,
    candidates,
    distinct,
    fingerprints,
)
from snstream.io.sources.base import Rows, Source
from snstream.kernels.standalone.unit import unit_rows
from snstream.model.fitted import Consumed

_SAMPLED_ROWS = 2048
"""In all files together. A safe guess, which adds some 22 kB to a model."""
_LEAST_SAMPLED = 8
"""In one file, however many there are. A safe guess, like the next two."""
_MOST_STRETCHES = 32
"""The ranges of invalid rows that an entry lists. More would only narrow what is read again."""
_MOST_WAITING_BYTES = 1 << 20
"""Of rows that are kept to be fingerprinted together."""


def row_digest(row: Rows) -> str:
    arrays = [row] if isinstance(row, np.ndarray) else [row.indices, row.data]
    values = b"".join(np.asarray(array, "<f8").tobytes() for array in arrays)
    return hashlib.sha256(values).hexdigest()[:16]


def read_digest(source: Source, row: int) -> str:
    return row_digest(next(iter(source.read(row, row + 1))))


def marked_rows(n_rows: int) -> tuple[int, int, int]:
    return 0, n_rows // 2, n_rows - 1


def entry_for(part: Source, n_rows: int, digest: Callable[[int], str]) -> Consumed:
    marks = [digest(row) for row in marked_rows(n_rows)]
    stamp = part.stamp if n_rows == part.n_rows else None
    return Consumed(location=part.location or "", rows=n_rows, stamp=stamp, marks=marks)


def invalid_rows(rows: Rows) -> np.ndarray:
    return np.flatnonzero(~unit_rows(rows, compact=True)[1])


class Stretch(NamedTuple):
    """Rows `start` to `stop` of a file, which a pass meets from its row `offset` on."""

    part: Source
    start: int
    stop: int
    offset: int


class Seen(NamedTuple):
    """What a pass has seen of a stretch. Rows count from the start of its file."""

    sample: KeySample
    marks: dict[int, str]
    skipped: list[np.ndarray]
    """Arrays of the start, the stop and the number of invalid rows."""
    known_keys: np.ndarray
    known_marks: list[str]


Survey = dict[int, Seen]


@dataclass
class _Notes:
    """On one stretch within a segment. Rows are fingerprinted in bulk, which saves NumPy calls."""

    waiting: list[np.ndarray] = field(default_factory=list)
    keys: list[np.ndarray] = field(default_factory=list)
    marks: dict[int, str] = field(default_factory=dict)
    skipped: list[np.ndarray] = field(default_factory=list)
    known_marks: list[str] = field(default_factory=list)

    def flush(self) -> None:
        if self.waiting:
            self.keys.append(fingerprints(np.concatenate(self.waiting)))
            self.waiting = []


class Marks(Job[Survey]):
    """What identifies the rows of each stretch. It rides on a pass, and so reads nothing.

    It also looks out for the fingerprints `keys`, which rise, and for the digests `marks`.
    """

    def __init__(
        self, stretches: Sequence[Stretch], keys: np.ndarray = NO_KEYS, marks: Iterable[str] = ()
    ) -> None:
        self.keys = keys
        self.marks = frozenset(marks)
        self.places = [(each.start, each.stop, each.offset) for each in stretches]
        self.ends = np.array([offset + stop - start for start, stop, offset in self.places])
        self.sizes = _sample_sizes([each.stop for each in stretches])

        self.bounds = [
            min(NO_BOUND * 3 * size // (2 * each.stop), NO_BOUND)  # half as many again as are kept
            for size, each in zip(self.sizes, stretches, strict=True)
        ]

    def begin(self) -> dict[int, _Notes]:
        return {}

    def add(self, state: dict[int, _Notes], piece: Piece) -> None:
        for index in range(np.searchsorted(self.ends, piece.first, "right"), len(self.ends)):
            start, _, offset = self.places[index]
            if offset >= piece.stop:
                break
            low = max(offset, piece.first)
            rows = piece.rows[low - piece.first : self.ends[index] - piece.first]
            notes = state.setdefault(index, _Notes())
            first = start + low - offset
            self._note_keys(notes, rows, self.bounds[index])
            self._note_marks(notes, rows, first, self.places[index][1])
            if piece.data.skip_invalid:
                notes.skipped += _runs(first + invalid_rows(rows))

    def end(self, state: dict[int, _Notes]) -> Survey:
        return {index: self._seen(index, notes) for index, notes in state.items()}

    def combine(self, earlier: Survey, later: Survey) -> Survey:
        for index, seen in later.items():
            if (old := earlier.get(index)) is not None:
                seen = Seen(
                    old.sample.joined(seen.sample),
                    old.marks | seen.marks,
                    old.skipped + seen.skipped,
                    distinct(old.known_keys, seen.known_keys),
                    old.known_marks + seen.known_marks,
                )
            earlier[index] = seen._replace(sample=seen.sample.thinned(self.sizes[index]))
        return earlier

    def _note_keys(self, notes: _Notes, rows: Rows, bound: int) -> None:
        if not isinstance(rows, np.ndarray):
            notes.keys.append(fingerprints(rows))
            return
        notes.waiting.append(candidates(rows, bound, self.keys))
        if sum(each.nbytes for each in notes.waiting) > _MOST_WAITING_BYTES:
            notes.flush()

    def _note_marks(self, notes: _Notes, rows: Rows, first: int, n_rows: int) -> None:
        for row in marked_rows(n_rows):
            if 0 <= row - first < rows.shape[0]:
                notes.marks[row] = row_digest(rows[row - first : row - first + 1])
        if self.marks:
            digests = (row_digest(rows[row : row + 1]) for row in range(rows.shape[0]))
            notes.known_marks += filter(self.marks.__contains__, digests)

    def _seen(self, index: int, notes: _Notes) -> Seen:
        notes.flush()
        keys = distinct(*notes.keys)
        bound = self.bounds[index]
        sample = KeySample(keys[keys < bound], bound).thinned(self.sizes[index])
        known = keys[among(keys, self.keys)]
        return Seen(sample, notes.marks, notes.skipped, known, notes.known_marks)


def stretches_of(source: Source) -> list[Stretch]:
    """All rows of the parts that have a location."""
    offsets = np.cumsum([0, *(part.n_rows for part in source.parts)]).tolist()
    placed = zip(source.parts, offsets, strict=False)
    return [
        Stretch(part, 0, part.n_rows, at) for part, at in placed if part.location and part.n_rows
    ]


def all_consumed(
    source: Source, survey: Survey, earlier: Sequence[Consumed] = ()
) -> list[Consumed]:
    """The `earlier` entries and those for a whole source, from the `Marks` of its stretches."""
    stretches = stretches_of(source)
    fresh = [entry_after(None, each, survey[index]) for index, each in enumerate(stretches)]
    return latest([*earlier, *fresh])


def entry_after(earlier: Consumed | None, stretch: Stretch, seen: Seen) -> Consumed:
    """The entry of a file once a stretch is taken. `earlier` stands for the rows before it."""
    part, sample, skipped = stretch.part, seen.sample, seen.skipped
    entry = entry_for(part, stretch.stop, lambda row: seen.marks.get(row) or read_digest(part, row))
    if earlier is not None:
        sample = sample.joined(sample_of(earlier))
        skipped = [np.array(earlier.get("skipped", []), np.int64).reshape(-1, 3), *skipped]
        if not wholly_sampled(earlier):
            entry["sample_start"] = earlier.get("sample_start", earlier["rows"])
    if sum(map(len, skipped)):
        entry["skipped"] = _coalesced(np.concatenate(skipped))
    return _with_sample(entry, sample)


def latest(entries: Iterable[Consumed]) -> list[Consumed]:
    """The last entry of each location, with samples that are bounded in all."""
    kept = list({entry["location"]: entry for entry in entries}.values())
    sizes = _sample_sizes([entry["rows"] for entry in kept])
    return [
        _with_sample(entry, sample_of(entry).thinned(size)) if "sample" in entry else entry
        for entry, size in zip(kept, sizes, strict=True)
    ]


def sample_of(entry: Consumed) -> KeySample:
    return KeySample.decoded(entry.get("sample", ""), entry.get("sample_bound", NO_BOUND))


def wholly_sampled(entry: Consumed) -> bool:
    return "sample" in entry and "sample_start" not in entry


def _with_sample(entry: Consumed, sample: KeySample) -> Consumed:
    return {**entry, "sample": sample.encoded(), "sample_bound": sample.bound}


def _sample_sizes(n_rows: list[int]) -> list[int]:
    """Half is shared out by rows and half by files, so that a small file is known too."""
    half = _SAMPLED_ROWS // 2
    total = sum(n_rows)
    return [max(half * n // total + half // len(n_rows), _LEAST_SAMPLED) for n in n_rows]


def _runs(rows: np.ndarray) -> list[np.ndarray]:
    if not len(rows):
        return []
    breaks = np.flatnonzero(np.diff(rows) > 1)
    starts, stops = rows[np.r_[0, breaks + 1]], rows[np.r_[breaks, -1]] + 1
    return [np.column_stack([starts, stops, stops - starts])]


def _coalesced(runs: np.ndarray) -> list[list[int]]:
    """Join runs of invalid rows across all but the widest gaps."""
    gaps = runs[1:, 0] - runs[:-1, 1]
    widest = np.argsort(-gaps, kind="stable")[: _MOST_STRETCHES - 1]
    groups = np.split(runs, np.sort(widest[gaps[widest] > 0]) + 1)
    return [[int(own[0, 0]), int(own[-1, 1]), int(own[:, 2].sum())] for own in groups]
