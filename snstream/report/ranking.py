"""The terms that set each cluster apart, best first."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snstream.report.terms import TermCounts, first_of_each
from snstream.report.words import PHRASE, shown, stems_of

N_TERMS = 10  # as the manual says
_CANDIDATES = 5 * N_TERMS  # most fall away as repeats, or are phrases
_LEAST_SCORE = 0.02
"""As a share of the cluster's best. Common words reach less than this by chance."""
_PAIR_BONUS = 1.6
"""A pair is never more frequent than its words, but it tells a reader more."""
_ABSORBING_SHARE = 0.4  # of a word's rows; lower, a rare pair would hide a common word
_OF_ONE_TEXT, _FURTHER = 3, 0.1
"""Of terms that stand in just the same rows, as those of a form letter do, so many count in full.
The others count for this share."""


class Ranked(NamedTuple):
    """A term of one cluster."""

    term: str
    p: float
    """The share of the cluster's rows that hold it."""
    q: float
    """The same of all rows."""
    worth: float
    """What its rows count for: less than 1 if they are copies of one."""


def ranked(counts: TermCounts) -> Iterator[tuple[int, list[Ranked]]]:
    """Each cluster that has terms, with its best by p log(p / q)."""
    for entries in counts.with_shares():
        best = _best(entries, counts.rows)
        terms = list(map(Ranked, *(best[name].to_pylist() for name in Ranked._fields)))
        clusters, starts = np.unique(best["cluster"], return_index=True)
        for cluster, low, high in zip(clusters.tolist(), starts, [*starts[1:], None], strict=False):
            yield cluster, terms[low:high]


def varied(terms: list[Ranked]) -> list[str]:
    """Leave out the phrases, and the terms that add no word to those before them."""
    chosen: list[str] = []
    seen: set[str] = set()
    share_of = {each.term: each.p for each in terms}
    for term, p, *_ in terms:
        words = term.split()
        stems = stems_of(term)
        if stems <= seen or term.startswith(PHRASE):
            continue
        # A pair takes the place of a word that often stands in it. A rarer one would only repeat
        # the word, so its other half is left to come up alone.
        absorbed = [w for w in words if w in chosen and p >= _ABSORBING_SHARE * share_of[w]]
        if absorbed:
            chosen[chosen.index(absorbed[0])] = term
        elif set(words).isdisjoint(chosen):
            chosen.append(term)
        else:
            continue
        seen |= stems
    return list(map(shown, chosen[:N_TERMS]))


def _best(entries: pa.Table, sizes: np.ndarray) -> pa.Table:
    names = "cluster", "rows", "first", "last", "p", "q"
    clusters, rows, first, last, p, q = (entries[name].to_numpy() for name in names)
    worth = np.where(first == last, 1 / np.maximum(rows, 1), 1)
    scores = worth * (p * np.log(p / q) if np.count_nonzero(sizes) > 1 else p)
    phrases = pc.starts_with(entries["term"], PHRASE).to_numpy()
    pairs = pc.match_substring(entries["term"], " ").to_numpy()
    repeated = (rows > 1) | (sizes[clusters] < 3)
    scores = np.where(repeated, np.where(pairs & ~phrases, _PAIR_BONUS, 1) * scores, 0)
    company = [clusters, phrases, first, last, np.round(5 * np.log(rows))]  # within a fifth
    further = np.ones(len(scores), bool)
    further[first_of_each(_groups(company), [-scores], _OF_ONE_TEXT)] = False
    scores[further] *= _FURTHER
    best = first_of_each(clusters, [-scores], _CANDIDATES)
    leading = scores[best][np.searchsorted(clusters[best], clusters[best])]
    best = best[scores[best] > np.maximum(_LEAST_SCORE * leading, 0)]
    return entries.append_column("worth", pa.array(worth)).take(best)


def _groups(keys: list[np.ndarray]) -> np.ndarray:
    """A number for each entry, which those share that agree in all keys."""
    order = np.lexsort(keys)
    changes = np.any([key[order][1:] != key[order][:-1] for key in keys], axis=0)
    groups = np.empty(len(order), np.int64)
    groups[order] = np.append(0, np.cumsum(changes))
    return groups
