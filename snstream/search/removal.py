"""What it costs to do without a mean, if its rows go to their second choices."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import entr


class SecondChoices(NamedTuple):
    """Rows by their first and second choice: their weight, and what they lose by the second."""

    giver: np.ndarray
    taker: np.ndarray
    mass: np.ndarray
    loss: np.ndarray

    @classmethod
    def of(
        cls, weights: np.ndarray, count: int, labels: np.ndarray, losses: np.ndarray
    ) -> SecondChoices:
        """From each row's two nearest of `count` means."""
        pairs = labels[:, 0] * np.int64(count) + labels[:, 1]
        links, link_of_row = np.unique(pairs, return_inverse=True)
        loss = np.bincount(link_of_row, weights * (losses[:, 1] - losses[:, 0]))
        return cls(links // count, links % count, np.bincount(link_of_row, weights), loss)


class Removals(NamedTuple):
    costs: np.ndarray
    heirs: np.ndarray
    """The cluster that would get most of each one's rows."""


def removal_costs(links: SecondChoices, count: int, price: float) -> Removals:
    """`price` is that of a nat of the labels' entropy."""
    giver, taker, mass, loss = links
    by_mass = np.argsort(mass, kind="stable")
    heirs = np.arange(count)
    heirs[giver[by_mass]] = taker[by_mass]  # the last one stays
    # The taker's mean shifts toward the rows that it gets, which wins back their share (Ward).
    sizes = np.bincount(giver, mass, count)
    loss = loss * (sizes[taker] / (sizes[taker] + mass))
    saved = entr(sizes[giver]) * mass / sizes[giver]
    saved += entr(sizes[taker]) - entr(sizes[taker] + mass)
    costs = np.bincount(giver, loss - price * saved, count)
    return Removals(np.where(sizes > 0, costs, -np.inf), heirs)


def entropy_of_split(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return entr(part) + entr(np.maximum(whole - part, 0)) - entr(whole)
