"""Titles: a phrase that stands in a cluster's texts, and that none of its siblings has.

What a cluster is about comes first. So a phrase is worth what its words are, times the share of
their rows that it covers. Only where two clusters want one title does the second look further.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from itertools import islice

import numpy as np

from snstream.report.ranking import Ranked
from snstream.report.words import PHRASE, ends_in_particle, is_literal, shown, stems_of

_RARITY = 0.1
"""A word weighs p log(1 + this x p / q). At 1, titles named their class a little less often."""
_COVERAGE = 0.2
"""The power of that share. At 0.35 most titles are one word, and at 0.1 they take in stray ones."""
_WITH_PARTICLE = 0.6  # a safe guess at the share from which "top" is only ever half of "top up"
_ELSEWHERE = 0.5
"""What a title is still worth that a cousin or the parent has."""
_TOO_NARROW = 0.12
"""Where no word stands in this share of the rows, one phrase would mislead. The title has two."""
_SEEN_TOGETHER = 300  # a reader goes through so many at once, so all count as siblings
_MOST_OFFERS = 8  # a safe guess at how many siblings want the same words

Offers = list[tuple[float, str]]


def offers_of(terms: list[Ranked]) -> Offers:
    """A cluster's best titles, each with its worth."""
    shares: dict[str, list[float]] = defaultdict(lambda: [0.0, 0.0, 0.0])
    for term, p, q, worth in terms:
        if " " not in term:  # the forms of a word count together
            for stem in stems_of(term):
                shares[stem] = [a + b for a, b in zip(shares[stem], (worth * p, p, q), strict=True)]
    weights = {
        stem: counted * math.log(1 + _RARITY * p / q) for stem, (counted, p, q) in shares.items()
    }
    share_of = {each.term: each.p for each in terms}
    halves = {
        term.split()[0]
        for term, p in share_of.items()
        if ends_in_particle(term) and p > _WITH_PARTICLE * share_of.get(term.split()[0], 1)
    }
    offers = []
    for term, p, _, worth in terms:
        if (term.startswith(PHRASE) or is_literal(term)) and term.split()[-1] not in halves:
            stems = stems_of(term)
            widest = max((shares[stem][1] for stem in stems if stem in weights), default=p)
            value = sum(weights.get(stem, 0) for stem in sorted(stems)) or 1e-3 * worth * p
            value *= min(p / widest, 1) ** _COVERAGE
            offers.append((value, term.strip()))
    offers = sorted(offers, key=lambda offer: -offer[0])[:_MOST_OFFERS]
    if max(share_of.values(), default=1) >= _TOO_NARROW:
        return offers
    return [(value, _with_another(term, offers)) for value, term in offers]


def _with_another(term: str, offers: Offers) -> str:
    others = (other for _, other in offers if stems_of(other).isdisjoint(stems_of(term)))
    return ", ".join([term, *islice(others, 1)])


def titles_of(
    offers: list[Offers],
    parents: np.ndarray,
    above: list[str],
    noun: str,
    given: Mapping[int, str],
    distinct: bool,
) -> list[str]:
    """The strongest claims are served first. `above` holds the titles of the `parents`."""
    titles = [given.get(index, f"{noun} {index}") for index in range(len(offers))]
    families = 0 * parents if distinct or len(offers) <= _SEEN_TOGETHER else parents
    holders: dict[frozenset[str], set[int]] = defaultdict(set)
    for index, title in given.items():
        holders[stems_of(title)].add(int(families[index]))
    n_children = np.bincount(parents)
    claiming = [index for index, own in enumerate(offers) if own and index not in given]
    for index in sorted(claiming, key=lambda index: -offers[index][0][0]):
        parent = int(parents[index])
        inherited = above[parent] if n_children[parent] > 1 else None
        parent = int(families[index])
        free = [
            (
                value * _ELSEWHERE
                if holders[stems_of(term)] or shown(term) == inherited
                else value,
                term,
            )
            for value, term in offers[index]
            if parent not in holders[stems_of(term)]
        ]
        if free:
            term = max(free, key=lambda offer: offer[0])[1]
            holders[stems_of(term)].add(parent)
            titles[index] = shown(term)
        else:
            titles[index] = f"{shown(offers[index][0][1])} ({index})"
    return titles
