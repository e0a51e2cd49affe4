"""Refusing rows that come back under another name, while copies of a few old rows pass."""

import math
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple, NoReturn

import numpy as np

from snstream.errors import DataError
from snstream.fitting.consumed import (
    Marks,
    Stretch,
    Survey,
    entry_after,
    latest,
    sample_of,
    wholly_sampled,
)
from snstream.fitting.fingerprints import NO_KEYS, among
from snstream.model.fitted import Consumed

_SHARE = 0.2
"""Of an old file's rows, or of a new file's. Only distinct rows count. A safe guess."""
_LEAST_HITS = 4
"""Fewer sampled rows may come back by chance. A safe guess."""
_MANY_DISTINCT = 32
"""A file of copies of fewer rows than this cannot be told from boilerplate."""


class Arrival(NamedTuple):
    stretch: Stretch
    earlier: Consumed | None
    """The entry for the rows before the stretch."""
    exempt: Collection[str]
    """The locations whose rows it may repeat."""


class Intake:
    """New rows of files. `job` rides on a pass over them, and `consumed` judges what it found."""

    def __init__(self, arrivals: Sequence[Arrival], entries: Sequence[Consumed]) -> None:
        self.arrivals, self.entries = arrivals, entries
        self.suspects = [
            (entry, sample_of(entry))
            for entry in entries
            if any(entry["location"] not in arrival.exempt for arrival in arrivals)
        ]
        keys = np.unique(np.concatenate([NO_KEYS, *(sample.keys for _, sample in self.suspects)]))
        marks = [
            m for entry, _ in self.suspects if not wholly_sampled(entry) for m in entry["marks"]
        ]
        self.job = Marks([arrival.stretch for arrival in arrivals], keys, marks)

    def consumed(self, survey: Survey) -> list[Consumed]:
        """The model's entries once it has the rows, unless it has had them before."""
        if not self.arrivals:
            return list(self.entries)
        self._check_marks(survey)
        self._check_samples(survey)
        fresh = (entry_after(a.earlier, a.stretch, survey[i]) for i, a in enumerate(self.arrivals))
        return latest([*self.entries, *fresh])

    def _check_marks(self, survey: Survey) -> None:
        """Two of a file's three marks tell of it, unless they recur as boilerplate does."""
        counts = Counter(mark for seen in survey.values() for mark in seen.known_marks)
        holders = {mark: index for index, seen in survey.items() for mark in seen.known_marks}
        for entry, _ in self.suspects:
            found = [holders[mark] for mark in set(entry["marks"]) if counts[mark] == 1]
            found = [index for index in found if self._answers_to(index, entry)]
            if len(found) >= 2 and not wholly_sampled(entry):
                self._refuse(min(found), entry)

    def _check_samples(self, survey: Survey) -> None:
        known = [survey[index].known_keys for index in range(len(survey))]
        keys = np.concatenate(known)
        holders = np.repeat(range(len(known)), list(map(len, known)))
        # Several old files may hold a row. The one that is sampled most densely speaks for it.
        weights = np.full(len(keys), np.inf)
        origins = np.zeros(len(keys), int)
        for number, (entry, sample) in enumerate(self.suspects):
            hits = np.flatnonzero(among(keys, sample.keys))
            hits = hits[[self._answers_to(index, entry) for index in holders[hits]] or slice(0)]
            if _is_back(entry, len(np.unique(keys[hits]))):
                self._refuse(int(np.bincount(holders[hits]).argmax()), entry)
            hits = hits[sample.rows_per_key < weights[hits]]
            weights[hits], origins[hits] = sample.rows_per_key, number
        for index in np.unique(holders):
            own = (holders == index) & np.isfinite(weights)
            stretch = self.arrivals[index].stretch
            if _at_least(weights[own]) >= _SHARE * (stretch.stop - stretch.start):
                self._refuse(index, self.suspects[np.bincount(origins[own]).argmax()][0])

    def _answers_to(self, index: int, entry: Consumed) -> bool:
        return entry["location"] not in self.arrivals[index].exempt

    def _refuse(self, index: int, entry: Consumed) -> NoReturn:
        part, start, _, _ = self.arrivals[index].stretch
        where = f", from row {start:,} on," if start else ""
        raise DataError(
            f"{part.name}{where} holds rows that the model has already taken from "
            f"{entry['location']}, so they would count twice. Were the files compacted, split, "
            "converted or cleaned anew? Fit again, or update with files that hold only the new "
            "rows; `dedup --against` cleans them apart from the old"
        )


def _is_back(entry: Consumed, n_hits: int) -> bool:
    """Whether more of a file's sample has turned up than chance would bring from a small share."""
    sample = sample_of(entry)
    size = len(sample.keys)
    varied = n_hits >= _MANY_DISTINCT or 2 * size * sample.rows_per_key >= entry["rows"]
    return varied and n_hits >= max(_SHARE * size + 1.5 * math.sqrt(size), _LEAST_HITS)


def _at_least(weights: np.ndarray) -> float:
    """The distinct rows that some sampled ones stand for, less one standard error."""
    return float(weights.sum() - np.linalg.norm(weights)) if len(weights) >= _LEAST_HITS else 0
