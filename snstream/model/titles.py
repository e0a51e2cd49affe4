"""The titles that a model keeps: those found in texts, and people's own names, which go first.

Both are held by level and id, as text, so that they suit JSON. A plain model has level 1, and a cut
in use that is no level counts as level 0.
"""

from collections.abc import Mapping

import numpy as np

from snstream.model.angles import mean_angle
from snstream.model.fitted import Fitted, Titles
from snstream.model.geometry import angle_between

Names = dict[tuple[int, int], str]
"""By the cut's number of ids, and the id."""


def levels_of(fitted: Fitted) -> dict[int, int]:
    """From the broadest, the level of each cut that has titles, by its number of ids."""
    if (tree := fitted.tree) is None:
        return {fitted.n_clusters: 1}
    return {count: tree.level_of(count) for count in sorted({*tree.levels, tree.n_topics})}


def owners_at(fitted: Fitted, n_ids: int) -> np.ndarray:
    """Each component's id in that cut."""
    return np.arange(n_ids) if fitted.tree is None else fitted.tree.topics_at(n_ids)


def titles_at(fitted: Fitted, level: int) -> dict[int, str]:
    found, own = (each.get(str(level), {}) for each in (fitted.record.titles, fitted.record.names))
    return {int(label): title for label, title in (found | own).items()}


def all_titles(fitted: Fitted) -> Names:
    cuts = levels_of(fitted).items()
    return {(n, label): title for n, at in cuts for label, title in titles_at(fitted, at).items()}


def stand_in(fitted: Fitted, label: int) -> str:
    return f"{fitted.noun.title()} {label}"


def has_untitled(fitted: Fitted) -> bool:
    cuts = levels_of(fitted).items()
    return any(set(owners_at(fitted, n).tolist()) - titles_at(fitted, at).keys() for n, at in cuts)


def joined(titles: Titles, more: Mapping[tuple[int, int], str], fitted: Fitted) -> Titles:
    levels, both = levels_of(fitted), {level: dict(own) for level, own in titles.items()}
    for (n_ids, label), title in more.items():
        both.setdefault(str(levels[n_ids]), {})[str(label)] = title
    return both


def without_outdated(before: Fitted, after: Fitted) -> Fitted:
    """A plain model's cluster that has moved by half its rows' mean angle has another subject."""
    if after.tree is not None or not (found := after.record.titles.get("1")):
        return after
    moved = angle_between(before.centres, after.centres[: before.n_clusters])
    stays = moved < mean_angle(before.angles) / 2
    return after.noting(titles={"1": {at: title for at, title in found.items() if stays[int(at)]}})
