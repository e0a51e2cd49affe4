"""Ward's merging of weighted points, by chains of nearest neighbours."""

import numpy as np

from snstream.model.geometry import dots
from snstream.model.tree import Tree


def ward_tree(
    points: np.ndarray, weights: np.ndarray, topic_of: np.ndarray, topics: np.ndarray | None = None
) -> Tree:
    """Merge the points within each of the topics 0 to n - 1; and only then the topics, at their
    averages or at the points `topics`."""
    points, weights = points.astype(np.float32), weights.astype(np.float32)
    members = np.split(np.argsort(topic_of, kind="stable"), np.cumsum(np.bincount(topic_of))[:-1])
    within = [merge for own in members for merge in _merges(points, weights, own)]
    left = np.flatnonzero(weights)
    places = points[left] if topics is None else topics[topic_of[left]].astype(np.float32)
    across = _merges(places, weights[left], np.arange(len(left)))
    return Tree.from_merges(np.vstack([_by_cost(within), left[_by_cost(across)]]), len(members))


def _by_cost(merges: list[tuple[float, int, int]]) -> np.ndarray:
    """(merges, 2): their points, the cheapest first."""
    pairs = [(kept, gone) for _, kept, gone in sorted(merges, key=lambda merge: merge[0])]
    return np.array(pairs, np.int64).reshape(-1, 2)


def _merges(
    all_points: np.ndarray, all_weights: np.ndarray, own: np.ndarray
) -> list[tuple[float, int, int]]:
    """Each merge's cost, its heavier point and its other one. Only the last is left with weight."""
    points, weights = all_points[own], all_weights[own]
    squares = dots(points, points)
    heights = np.zeros(len(own))
    merges: list[tuple[float, int, int]] = []
    chain: list[int] = []
    while len(merges) < len(own) - 1:
        chain = chain or [int(weights.argmax())]
        last = chain[-1]
        costs = squares + squares[last] - 2 * dots(points, points[last])
        costs *= weights[last] * weights / (weights[last] + weights)
        costs[weights == 0] = costs[chain[:-2]] = costs[last] = np.inf
        nearest = int(costs.argmin())
        if len(chain) == 1 or costs[nearest] < costs[chain[-2]]:
            chain.append(nearest)
            continue
        cost = float(costs[chain[-2]])
        kept, gone = sorted([chain.pop(), chain.pop()], key=lambda point: -weights[point])
        weights[kept] += weights[gone]
        points[kept] += (points[gone] - points[kept]) * (weights[gone] / weights[kept])
        squares[kept] = dots(points[kept], points[kept])
        weights[gone] = 0
        heights[kept] = max(cost, heights[kept], heights[gone])  # in spite of rounding
        merges.append((heights[kept], own[kept], own[gone]))
    all_points[own], all_weights[own] = points, weights
    return merges
