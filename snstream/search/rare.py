"""A mean for a rare topic that lies far from all others.

With few means, the likelihood gains more by halving a broad cluster. But then rows that have
nothing in common with any cluster are filed under one, so a mixture pays a bounded price for them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from snstream.execution.sample import Sample
from snstream.model.geometry import normalize
from snstream.model.parameters import Parameters
from snstream.search.removal import Links, removal_costs
from snstream.search.split_merge import price_of_entropy

_STRAY_SHARE, _MOST_STRAYS = 0.02, 1024
_LEAST_ROWS, _LEAST_SHARE = 4, 8e-4
_MOST_PRICE = 0.01
"""The share of the loss that all such topics together may cost."""
_BONUS = 6.0
"""A topic may cost this many times what it saves."""


class Strays(NamedTuple):
    """The rows of a sample that fit worst, and the share of its weight that each has."""

    rows: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, sample: Sample, losses: np.ndarray) -> "Strays":
        count = min(int(_STRAY_SHARE * len(sample)), _MOST_STRAYS)
        worst = np.argsort(-losses, kind="stable")[:count]
        return cls(sample.directions(worst), sample.weights[worst] / sample.weights.sum())


class _Topic(NamedTuple):
    mean: np.ndarray
    share: float
    saving: float


def with_rare_topics(
    sample: Sample, start: Parameters, earlier: Sequence[Strays]
) -> tuple[Parameters, list[int]]:
    """The parameters with the cheapest means moved to such topics, and which means those are."""
    labels, losses = sample.nearest(start.means, 2)
    total, loss = sample.weights.sum(), np.average(losses[:, 0], weights=sample.weights)
    price = price_of_entropy(start.family, start.p, loss)
    count = start.n_components
    costs, heirs = removal_costs(Links.of(sample.weights, count, labels, losses), count, price)
    costs, allowance = np.maximum(costs / total, 0), _MOST_PRICE * loss
    rows, shares = map(np.concatenate, zip(Strays.of(sample, losses[:, 0]), *earlier, strict=True))
    means, weights, moved = start.means.copy(), start.weights.copy(), []
    for topic in _topics(Strays(rows, shares / (1 + len(earlier))), start.means, loss):
        freed = int(costs.argmin())
        if costs[freed] > min(_BONUS * topic.saving, allowance):
            break
        both = [freed, heir := heirs[freed]]
        allowance, costs[both], costs[heirs == freed] = allowance - costs[freed], np.inf, np.inf
        means[heir], weights[heir] = (
            normalize((weights[both] + 1e-9) @ means[both]),
            weights[both].sum(),
        )
        means[freed], weights[freed] = topic.mean, topic.share
        moved.append(freed)
    return replace(start, means=means, weights=weights / weights.sum()), moved


def _topics(strays: Strays, means: np.ndarray, usual_loss: float) -> Iterator[_Topic]:
    """Groups of strays that lie as close together as the rows of a usual cluster; largest first."""
    rows, shares = strays
    cosines, usual = np.einsum("id,jd->ij", rows, rows), 1 - usual_loss / 2
    best = np.einsum("id,kd->ik", rows, means).max(axis=1, initial=-1)
    # Two rows of a usual cluster have a cosine of usual². These must be nearer still.
    close = cosines >= (usual + usual**2) / 2
    while close.any():
        own = close[np.einsum("ij,j->i", close, shares).argmax()].copy()
        if own.sum() < _LEAST_ROWS or (share := shares[own].sum()) < _LEAST_SHARE:
            return
        close[own], close[:, own] = False, False
        # From the pairs, since a mean lies too near the few rows that it is made of.
        pairs = cosines[np.ix_(own, own)][~np.eye(own.sum(), dtype=bool)]
        nearness = np.sqrt(max(pairs.mean(), 0))
        mean = normalize(np.einsum("i,id->d", shares[own], rows[own]))
        yield _Topic(mean, share, 2 * np.sum(shares[own] * (nearness - best[own])))
