"""Titles: a phrase that stands in a cluster's texts, and that none of its siblings has.

What a cluster is about comes first. So a phrase is worth what its words are, times the share of
their rows that it covers. Only where two clusters want one title does the second look further.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import chain, combinations, count, islice

import numpy as np

from snstream.report.ranking import Ranked
from snstream.report.words import PHRASE, ends_in_particle, is_literal, shown, stems_of

_RARITY = 0.1
"""A word weighs p log(1 + this x p / q). At 1, titles named their class a little less often."""
_COVERAGE = 0.2
"""The power of that share. At 0.35 most titles are one word, and at 0.1 they take in stray ones."""
_WITH_PARTICLE = 0.6  # the share from which "top" is only ever half of "top up"
_ELSEWHERE = 0.5
"""What a title is still worth that a cousin has."""
_TOO_NARROW = 0.12
"""Where no word stands in this share of the rows, one phrase would mislead. The title has two."""
_SEEN_TOGETHER = 300  # a reader goes through so many at once, so all count as siblings
_MOST_OFFERS = 8  # with fewer, siblings that want the same words sooner need a number

Offers = list[tuple[float, str]]


def stem_shares(terms: list[Ranked]) -> dict[str, float]:
    return {stem: min(p, 1) for stem, (_, p, _) in _by_stem(terms).items()}


def stem_lifts(terms: list[Ranked]) -> dict[str, float]:
    """How many times as common each is here as in all rows."""
    return {stem: p / q for stem, (_, p, q) in _by_stem(terms).items()}


def _by_stem(terms: list[Ranked]) -> dict[str, list[float]]:
    """The forms of a word count together: p without copies, p and q."""
    shares: dict[str, list[float]] = defaultdict(lambda: [0.0, 0.0, 0.0])
    for term, p, q, worth in terms:
        for stem in () if " " in term else stems_of(term):
            shares[stem] = [a + b for a, b in zip(shares[stem], (worth * p, p, q), strict=True)]
    return shares


def offers_of(terms: list[Ranked]) -> Offers:
    """A cluster's best phrases, each with its worth."""
    shares = _by_stem(terms)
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
    return sorted(offers, key=lambda offer: -offer[0])[:_MOST_OFFERS]


def with_second(offers: Offers, terms: list[Ranked]) -> Offers:
    """The titles of a cluster that has no parts."""
    if max((each.p for each in terms), default=1) >= _TOO_NARROW:
        return offers
    return [(value, _with_another(term, offers)) for value, term in offers]


def _with_another(term: str, offers: Offers) -> str:
    others = (other for _, other in offers if stems_of(other).isdisjoint(stems_of(term)))
    return ", ".join([term, *islice(others, 1)])


def _in_pairs(offers: Offers) -> Iterator[tuple[float, str]]:
    """For a cluster whose own phrases have all gone to others."""
    for (value, first), (more, second) in combinations(offers, 2):
        if new := [x for x in second.split(", ") if not stems_of(x) <= stems_of(first)]:
            yield value + more, f"{first}, {new[0]}"


def titles_of(
    offers: list[Offers],
    parents: np.ndarray,
    on_path: Mapping[int, set[str]],
    given: Mapping[int, str],
    distinct: bool,
) -> dict[int, str]:
    """The strongest claims are served first. None gets the words of a title `on_path`."""
    titles = dict(given)
    families = 0 * parents if distinct or len(offers) <= _SEEN_TOGETHER else parents
    holders: dict[frozenset[str], set[int]] = defaultdict(set)
    for index, title in given.items():
        holders[stems_of(title)].add(int(families[index]))
    claiming = [index for index, own in enumerate(offers) if own and index not in given]
    for index in sorted(claiming, key=lambda index: -offers[index][0][0]):
        family, path = int(families[index]), on_path.get(index, set())
        kin = set(map(stems_of, path))
        for own in (offers[index], _in_pairs(offers[index])):
            free = [
                (value * _ELSEWHERE if holders[stems] else value, term)
                for value, term in own
                if family not in holders[stems := stems_of(term)] and stems not in kin
            ]
            if free:
                break
        if free:
            term = max(free, key=lambda offer: offer[0])[1]
            holders[stems_of(term)].add(family)
            titles[index] = shown(term)
        else:
            # The largest part of a topic has the same id, and so may need a further number.
            numbers = chain([str(index)], (f"{index}.{further}" for further in count(2)))
            numbered = (f"{shown(offers[index][0][1])} ({number})" for number in numbers)
            titles[index] = next(title for title in numbered if title not in path)
    return titles
