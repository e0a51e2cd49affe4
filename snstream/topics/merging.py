"""Ward's merging of weighted points, by chains of nearest neighbours."""

import numpy as np

from snstream.model.geometry import dots


def ward_merges(
    points: np.ndarray, weights: np.ndarray, group_of: np.ndarray | None = None
) -> np.ndarray:
    """(merges, 2), from the cheapest. The first point is the heavier, and then stands for both.

    Only points of one group are merged. The cost is the square of a group's size.
    """
    points, weights = points.astype(np.float32), weights.astype(np.float32)
    group_of = np.zeros(len(points), np.int64) if group_of is None else group_of
    members = np.split(np.argsort(group_of, kind="stable"), np.cumsum(np.bincount(group_of))[:-1])
    merges = [merge for own in members for merge in _merges(points[own], weights[own], own)]
    pairs = [(kept, gone) for _, kept, gone in sorted(merges, key=lambda merge: merge[0])]
    return np.array(pairs, np.int64).reshape(-1, 2)


def _merges(
    points: np.ndarray, weights: np.ndarray, own: np.ndarray
) -> list[tuple[float, int, int]]:
    """Each merge's cost and its two points, by their numbers in `own`."""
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
    return merges
