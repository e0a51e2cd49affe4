"""Titles for a topic that has parts: phrases that between them stand in most of its rows."""

from collections.abc import Mapping, Sequence

import numpy as np

from snstream.report.titles import Offers
from snstream.report.words import stems_of

Shares = Mapping[str, float]
"""For each stem, the share of some rows that hold it."""

_ENOUGH = 0.5
"""The share of its rows that a title should speak for."""
_MOST_PHRASES = 4  # about what a line of a list, or a label on the map, can hold
_LEAST_GAIN = 0.2
"""A further phrase must add this share to what the title speaks for, or it only makes it longer."""
_LONGER, _ONE_WORD = 0.9, 0.8
"""What a title is worth that has a phrase more than it needs; and a lone word, which is vague."""


def spanning(
    offers: Offers,
    of_parts: Sequence[str],
    lifts: Mapping[str, float],
    leaves: Sequence[Shares],
    sizes: np.ndarray,
) -> Offers:
    """Each of the topic's own `offers`, continued by others and by the phrases `of_parts`.

    The `leaves` are the finest topics within it. They tell which words stand in the same rows.
    """
    phrases = list(dict.fromkeys([*(term for _, term in offers), *of_parts]))
    stems = list(map(stems_of, phrases))
    # A phrase speaks for the rows that hold all its words.
    shares = np.array(
        [[min((leaf.get(x, 0) for x in own), default=0) for leaf in leaves] for own in stems]
    )
    # One that other topics have too, such as "make", tells less.
    top = max(lifts.values(), default=1)
    telling = np.array([max((lifts.get(x, top) for x in own), default=0) / top for own in stems])
    weights = sizes / sizes.sum()

    def continued(first: int, least: int) -> tuple[float, str]:
        chosen, left = [first], weights * (1 - shares[first])
        while len(chosen) < least or (left.sum() > 1 - _ENOUGH and len(chosen) < _MOST_PHRASES):
            used = frozenset().union(*(stems[at] for at in chosen))
            gains = (shares @ left) * telling**2 * [own.isdisjoint(used) for own in stems]
            if gains.max() <= _LEAST_GAIN * min(1 - left.sum(), _ENOUGH / 2):
                break
            chosen.append(int(gains.argmax()))
            left = left * (1 - shares[chosen[-1]])
        return 1 - left.sum(), ", ".join(phrases[at] for at in chosen)

    found: dict[str, float] = {}
    for least in (1, 2):  # The longer ones serve where a part has taken the short one.
        for first, (value, _) in enumerate(offers):
            spoken, title = continued(first, least)
            form = _LONGER ** (least - 1) if " " in title else _ONE_WORD
            found.setdefault(title, value * np.clip(spoken, 1e-3, _ENOUGH) * form)
    return sorted(((value, title) for title, value in found.items()), reverse=True)[: len(offers)]
