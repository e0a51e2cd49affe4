"""Titles from ranked terms: what a region's clusters share, and what sets each apart in it."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from snstream.report.words import stems_of

_FADING = 0.75
"""What a term counts for, against the one before it. A safe guess."""

Strengths = dict[str, float]


def titled(terms: Sequence[list[str]], region_of: np.ndarray) -> list[list[str]]:
    """Each cluster's terms, led by its title. Further terms join one that regions share."""
    led = _led_apart(terms, region_of)
    for _ in range(2):
        uses = Counter(own[0] for own in led if own)
        led = [[", ".join(own[:2]), *own[2:]] if own and uses[own[0]] > 1 else own for own in led]
    return led


def _led_apart(terms: Sequence[list[str]], group_of: np.ndarray) -> list[list[str]]:
    """Put first each one's best term, less what others of its group make of the same words.

    No term leads twice in a group while there is one that is free.
    """
    own = [_strengths(listed) for listed in terms]
    in_group: dict[int, Strengths] = defaultdict(lambda: defaultdict(float))
    for strengths, group in zip(own, group_of.tolist(), strict=True):
        for stem, strength in strengths.items():
            in_group[group][stem] += strength
    offers = []
    for index, (listed, group) in enumerate(zip(terms, group_of.tolist(), strict=True)):
        for rank, term in enumerate(listed):
            share = max(own[index][stem] / in_group[group][stem] for stem in stems_of(term))
            offers.append((-(_FADING**rank) * share, index, rank))
    first: dict[int, int] = {}
    taken = set()
    for _, index, rank in sorted(offers):
        if (
            index not in first
            and (key := (group_of[index], stems_of(terms[index][rank]))) not in taken
        ):
            first[index] = rank
            taken.add(key)
    ranks = (first.get(index, 0) for index in range(len(terms)))
    return [own[r : r + 1] + own[:r] + own[r + 1 :] for own, r in zip(terms, ranks, strict=True)]


def region_terms(
    terms: Sequence[list[str]], sizes: np.ndarray, region_of: np.ndarray
) -> list[list[str]]:
    """For each region, three terms that lead many of its rows. The first ones all differ."""
    votes: list[Strengths] = [defaultdict(float) for _ in range(region_of.max() + 1)]
    for listed, size, region in zip(terms, sizes.tolist(), region_of.tolist(), strict=True):
        for rank, term in enumerate(listed):
            votes[region][term] += size * _FADING**rank
    ranked = [_apart(sorted(own, key=own.__getitem__, reverse=True)) for own in votes]
    return [listed[:3] for listed in _led_apart(ranked, np.zeros(len(ranked), int))]


def _strengths(terms: list[str]) -> Strengths:
    ranked = reversed(list(enumerate(terms)))
    return {stem: _FADING**rank for rank, term in ranked for stem in stems_of(term)}


def _apart(terms: list[str], most: int = 6) -> list[str]:
    """The first terms that have no word in common."""
    chosen: list[str] = []
    for term in terms:
        if len(chosen) < most and all(stems_of(term).isdisjoint(stems_of(t)) for t in chosen):
            chosen.append(term)
    return chosen
