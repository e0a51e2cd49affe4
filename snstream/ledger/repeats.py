"""Telling rows that come back under another name from copies of a few old rows."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from snstream.ledger.fingerprints import NO_KEYS, KeySample, among, distinct
from snstream.ledger.matching import Match
from snstream.model.ledger import Entry

SHARE = 0.2
"""Of an old file's distinct rows, or of a new file's. Fewer may be copies that any corpus has."""
_LEAST_HITS = 4
"""Fewer sampled rows may come back by chance."""
_MANY_DISTINCT = 32
"""A file of copies of fewer rows than this cannot be told from boilerplate."""


def shares_back(ledger: Sequence[Entry], matches: Sequence[Match]) -> np.ndarray:
    """For each entry, the share of its sample that lies among the rows that are not known."""
    unknown = [match.unknown for match in matches if match.n_old < match.account.stop]
    keys = distinct(NO_KEYS, *(seen.known_keys for seen in unknown))
    marks = Counter(mark for seen in unknown for mark in seen.known_marks)
    shares = np.zeros(len(ledger))
    for at, entry in enumerate(ledger) if len(keys) or marks else ():
        found = KeySample.of_entry(entry).found_in(keys)
        if "sample" not in entry:  # Marks that recur are boilerplate.
            found = np.array([marks[mark] == 1 for mark in set(entry["marks"])])
            found &= found.sum() >= 2
        shares[at] = found.mean() if len(found) else 0
    return shares


def find_repeat(suspects: dict[int, Entry], arrivals: Sequence[Match]) -> tuple[Match, int] | None:
    """New rows that are largely those of an entry, and the place of that entry.

    A store may append copies of its own rows, but not take over those of another file.
    """
    seen = [match.unknown for match in arrivals]
    keys = np.concatenate([NO_KEYS, *(each.known_keys for each in seen)])
    holders = np.repeat(np.arange(len(seen)), [len(each.known_keys) for each in seen])
    olds = np.array([-1 if match.old is None else match.old for match in arrivals])
    # Several old files may hold a row. The one that is sampled most densely speaks for it.
    weights, origins = np.full(len(keys), np.inf), np.zeros(len(keys), int)
    for at, entry in suspects.items() if len(keys) or any(x.known_marks for x in seen) else ():
        others = [match for match in arrivals if match.old != at] if "sample" not in entry else []
        if others and shares_back([entry], others)[0]:
            return next(match for match in others if match.unknown.known_marks), at
        sample, is_other = KeySample.of_entry(entry), olds[holders] != at
        # A row is found as it is, or at unit length, or both.
        forms = (among(keys, np.sort(form)) & is_other for form in sample[:2])
        hits = np.flatnonzero(max(forms, key=np.sum))
        if _is_back(sample, entry["rows"], len(np.unique(keys[hits]))):
            return arrivals[int(np.bincount(holders[hits]).argmax())], at
        hits = hits[sample.rows_per_key < weights[hits]]
        weights[hits], origins[hits] = sample.rows_per_key, at
    for index in np.unique(holders):
        own, match = (holders == index) & np.isfinite(weights), arrivals[index]
        if _at_least(weights[own]) >= SHARE * (match.account.stop - match.n_old):
            return match, int(np.bincount(origins[own]).argmax())
    return None


def shared_entry(one: Sequence[Entry], other: Sequence[Entry]) -> Entry | None:
    """A file of either ledger whose rows the other one has too."""
    for own, theirs in (one, other), (other, one):
        files = [entry for entry in theirs if entry["root"]]
        heads = {(entry["root"], entry["name"], entry["head"]) for entry in files}
        keys = distinct(NO_KEYS, *(x for entry in files for x in KeySample.of_entry(entry)[:2]))
        bound = min((KeySample.of_entry(entry).bound for entry in files), default=0)
        for entry in (entry for entry in own if entry["root"]):
            # Only below both bounds would both samples have a row that both models took.
            sample = KeySample.of_entry(entry)
            sample = sample.joined(KeySample(NO_KEYS, NO_KEYS, bound))
            n_hits = int(sample.found_in(keys).sum())
            same_file = (entry["root"], entry["name"], entry["head"]) in heads
            if same_file or _is_back(sample, entry["rows"], n_hits):
                return entry
    return None


def _is_back(sample: KeySample, n_rows: int, n_hits: int) -> bool:
    """Whether more of a file's sample has turned up than chance would bring from a small share."""
    size = len(sample.keys)
    varied = n_hits >= _MANY_DISTINCT or 2 * size * sample.rows_per_key >= n_rows
    return varied and n_hits >= max(SHARE * size + 1.5 * math.sqrt(size), _LEAST_HITS)


def _at_least(weights: np.ndarray) -> float:
    """The distinct rows that some sampled ones stand for, less one standard error."""
    return float(weights.sum() - np.linalg.norm(weights)) if len(weights) >= _LEAST_HITS else 0
