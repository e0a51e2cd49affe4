"""A mean for a rare topic that lies far from all others.

With few means, the likelihood gains more by halving a broad cluster. But then rows that have
nothing in common with any cluster are filed under one, so a mixture pays a bounded price for them.

The topic needs 0.08% of the rows, which must be dense, and must be tighter than a usual cluster.
The price is at most 1% of the loss in all.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from snstream.execution.sample import Sample
from snstream.model.geometry import normalize
from snstream.model.parameters import Parameters
from snstream.search.removal import SecondChoices, removal_costs
from snstream.search.split_merge import price_of_entropy
from snstream.search.strays import tight_groups, worst_rows

_MOST_STRAYS = 1024  # all pairs of them are compared
_MOST_PRICE = 0.01
"""The share of the loss that all such topics together may cost."""
_BONUS = 6.0
"""A topic may cost this many times what it saves. Higher gives more means to rare topics."""


class Strays(NamedTuple):
    """The rows of a sample that fit worst, and the share of its weight that each has."""

    rows: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, sample: Sample, losses: np.ndarray) -> "Strays":
        worst = worst_rows(losses, 0, _MOST_STRAYS)
        return cls(sample.directions(worst), sample.weights[worst] / sample.weights.sum())


def with_rare_topics(
    sample: Sample, start: Parameters, earlier: Sequence[Strays]
) -> tuple[Parameters, list[int]]:
    """The parameters with the cheapest means moved to such topics, and which means those are."""
    labels, losses = sample.nearest(start.means, 2)
    loss = np.average(losses[:, 0], weights=sample.weights)
    price = price_of_entropy(start.family, start.p, loss)
    links = SecondChoices.of(sample.weights, start.n_components, labels, losses)
    costs, heirs = removal_costs(links, start.n_components, price)
    costs = np.maximum(costs / sample.weights.sum(), 0)
    rows, shares = map(np.concatenate, zip(Strays.of(sample, losses[:, 0]), *earlier, strict=True))
    means, weights = start.means.copy(), start.weights.copy()
    allowance, moved = _MOST_PRICE * loss, []
    for topic in tight_groups(rows, shares / (1 + len(earlier)), start.means, loss):
        freed = int(costs.argmin())
        if costs[freed] > min(_BONUS * topic.saving, allowance):
            break
        allowance -= costs[freed]
        both = [freed, heir := heirs[freed]]
        costs[both] = costs[heirs == freed] = np.inf  # those costs no longer hold
        means[heir] = normalize((weights[both] + 1e-9) @ means[both])
        weights[heir] = weights[both].sum()
        means[freed], weights[freed] = topic.mean, topic.share
        moved.append(freed)
    return replace(start, means=means, weights=weights / weights.sum()), moved
