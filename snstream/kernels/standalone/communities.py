"""Moving the nodes of a graph between groups, to raise the merit that topics/moves.py defines."""

import math
from typing import NamedTuple

import numpy as np

from snstream.kernels.compiling.accelerate import inlined, kernel

_MOST_SWEEPS = 12  # later ones move only a few nodes, which the next coarser graph moves too
_LEAST_GAIN = 1e-9  # of a node's volume, so that rounding moves nothing


class Graph(NamedTuple):
    """Symmetric, in CSR."""

    start: np.ndarray
    other: np.ndarray
    strength: np.ndarray
    volume: np.ndarray


class Membership(NamedTuple):
    of_node: np.ndarray
    volume: np.ndarray
    spare: np.ndarray
    """For each node, an empty group that it may found; or -1."""
    pull: np.ndarray
    """Zeros, one for each group."""
    restless: np.ndarray
    """Whether each node is still to be looked at: at first, and after a neighbour has moved."""


class Price(NamedTuple):
    """A group of volume v costs `entropy` v log v + `modularity` v²."""

    entropy: float = 0.0
    modularity: float = 0.0


@kernel
def move_nodes(
    graph: Graph, groups: Membership, within: np.ndarray, order: np.ndarray, price: Price
) -> None:
    """Move each node of `order` to its best group, sweep after sweep.

    A node sees only the neighbours that have its own value of `within`.
    """
    of_node, volumes, pull = groups.of_node, groups.volume, groups.pull
    for _ in range(_MOST_SWEEPS):
        n_moved = 0
        for node in order:
            if not groups.restless[node]:
                continue
            groups.restless[node] = False
            own, volume = of_node[node], graph.volume[node]
            first, stop = graph.start[node], graph.start[node + 1]
            for edge in range(first, stop):
                other = graph.other[edge]
                if other != node and within[other] == within[node]:
                    pull[of_node[other]] += 2 * graph.strength[edge]
            volumes[own] -= volume
            best = own
            most = pull[own] - _joining(price, volumes[own], volume) + _LEAST_GAIN * volume
            spare = groups.spare[node]
            if most < 0 and spare >= 0 and volumes[spare] <= _LEAST_GAIN * volume:
                best, most = spare, 0.0
            for edge in range(first, stop):
                group = of_node[graph.other[edge]]
                if pull[group] > max(most, 0):
                    gain = pull[group] - _joining(price, volumes[group], volume)
                    if gain > most:
                        best, most = group, gain
                pull[group] = 0
            volumes[best] += volume
            if best != own:
                of_node[node] = best
                n_moved += 1
                for edge in range(first, stop):
                    other = graph.other[edge]
                    if within[other] == within[node] and of_node[other] != best:
                        groups.restless[other] = True
        if not n_moved:
            return


@inlined
def _joining(price: Price, one: float, other: float) -> float:
    """What two volumes cost together, beyond what they cost apart."""
    if one <= 0 or other <= 0:
        return 0.0
    cost = 2 * price.modularity * one * other
    if price.entropy:
        cost += price.entropy * (one * math.log1p(other / one) + other * math.log1p(one / other))
    return cost
