"""Titles: a phrase that stands in a cluster's texts, and that none of its siblings has.

What a cluster is about comes first. So a phrase is worth what its words are, times the share of
their rows that it covers. Only where two clusters want one title does the second look further.
"""

import math
from collections import defaultdict

import numpy as np

from snstream.report.ranking import Ranked
from snstream.report.words import PHRASE, is_literal, shown, stems_of

_RARITY = 1.0
_COVERAGE = 0.4
_EACH_WORD = 0.85
_ELSEWHERE = 0.5
"""What a title is still worth that a cousin or the parent has."""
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
    offers = []
    for term, p, _, worth in terms:
        if term.startswith(PHRASE) or is_literal(term):
            stems = stems_of(term)
            widest = max((shares[stem][1] for stem in stems if stem in weights), default=p)
            value = sum(weights.get(stem, 0) for stem in sorted(stems)) or 1e-3 * worth * p
            value *= min(p / widest, 1) ** _COVERAGE * _EACH_WORD ** len(term.split())
            offers.append((value, term.strip()))
    return sorted(offers, key=lambda offer: -offer[0])[:_MOST_OFFERS]


def titles_of(offers: list[Offers], parents: np.ndarray, above: list[str], noun: str) -> list[str]:
    """The strongest claims are served first. `above` holds the titles of the `parents`."""
    titles = [f"{noun} {index}" for index in range(len(offers))]
    holders: dict[frozenset[str], set[int]] = defaultdict(set)
    n_children = np.bincount(parents)
    claiming = [index for index, own in enumerate(offers) if own]
    for index in sorted(claiming, key=lambda index: -offers[index][0][0]):
        parent = int(parents[index])
        inherited = above[parent] if n_children[parent] > 1 else None
        free = [
            (value * _ELSEWHERE if holders[stems_of(term)] or shown(term) == inherited else value, term)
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
