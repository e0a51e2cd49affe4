"""The map: a tile for each cluster, within a region of clusters whose means lie close.

Tiles never overlap and leave room for a label, which the points of a projection do not. The cost
grows as K log K.
"""

import warnings
from typing import NamedTuple

import numpy as np
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.extmath import randomized_svd

from snstream.model.tree import Tree

_DIMENSIONS = 64  # the means' main directions suffice to tell which lie close
_MOST_REGIONS = 56  # with more, their names would no longer fit on a screen
_BASE_AREA = 1.0
"""Added to each size, in mean sizes, so that small and empty clusters have room for a label."""
_HEAD_AREA = 0.3
"""The same for a region that bears its name."""
_LEAST_SIDE = 0.36
"""Cuts that leave less than this share on one side make slivers."""


class Tiling(NamedTuple):
    """A box is left, top, width and height, as shares of what it lies in."""

    regions: np.ndarray
    """(R, 4): boxes within the map."""
    region_of: np.ndarray
    """(K,)"""
    tiles: np.ndarray
    """(K, 4): boxes within their regions."""

    @property
    def homes(self) -> np.ndarray:
        """(K, 2): the middle of each tile within the map."""
        regions = self.regions[self.region_of]
        return regions[:, :2] + regions[:, 2:] * (self.tiles[:, :2] + self.tiles[:, 2:] / 2)


def lay_out(means: np.ndarray, sizes: np.ndarray, tree: Tree | None = None) -> Tiling:
    points = _reduced(means)
    areas = sizes / sizes.mean() + _BASE_AREA
    region_of = _regions(points) if tree is None else _branches(tree)
    members = [np.flatnonzero(region_of == region) for region in range(region_of.max() + 1)]
    centres = np.array([points[own].mean(axis=0) for own in members])
    summed = np.bincount(region_of, areas)
    heads = 0 if tree is None else _HEAD_AREA * summed.mean()
    # A square is narrower than the map is drawn, so tiles come out wide, as their labels are.
    regions = _tiled(centres, summed + heads, 1.0, 1.0)
    tiles = np.empty((len(means), 4))
    for own, (_, _, width, height) in zip(members, regions, strict=True):
        tiles[own] = _tiled(points[own], areas[own], width, height)
    return Tiling(regions, region_of, tiles)


def _reduced(means: np.ndarray) -> np.ndarray:
    centred = np.subtract(means, means.mean(axis=0), out=np.empty(means.shape, np.float32))
    left, values, _ = randomized_svd(centred, _DIMENSIONS, random_state=0)
    return left.astype(float) * values


def _region_count(n_clusters: int) -> int:
    return min(round(1.2 * n_clusters**0.5), _MOST_REGIONS)


def _branches(tree: Tree) -> np.ndarray:
    """The topics of a broader cut: one of the model's levels, if any has about the right number."""
    wanted = _region_count(tree.n_topics)
    fitting = [n for n in tree.levels if wanted / 1.5 <= n <= 1.5 * wanted and n < tree.n_topics]
    return np.unique(tree.broader(next(iter(fitting), wanted)), return_inverse=True)[1]


def _regions(points: np.ndarray) -> np.ndarray:
    count = _region_count(len(points))
    search = KMeans(count, n_init=10 if len(points) < 1000 else 1, random_state=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # equal means make fewer regions
        return np.unique(search.fit_predict(points), return_inverse=True)[1]


def _tiled(points: np.ndarray, areas: np.ndarray, width: float, height: float) -> np.ndarray:
    """Halve the points and their box, again and again, so that like points stay together."""
    boxes = np.empty((len(points), 4))
    waiting = [(np.arange(len(points)), np.array([0, 0, width, height]))]
    while waiting:
        own, box = waiting.pop()
        if len(own) == 1:
            boxes[own] = box
            continue
        first, second = (own[half] for half in _halves(points[own], areas[own]))
        axis = int(box[3] > box[2])
        before, after = np.array([box, box])
        before[2 + axis] *= areas[first].sum() / areas[own].sum()
        after[axis] += before[2 + axis]
        after[2 + axis] -= before[2 + axis]
        waiting += [(first, before), (second, after)]
    return boxes / [width, height, width, height]


def _halves(points: np.ndarray, areas: np.ndarray) -> list[np.ndarray]:
    """Cut across the main axis, where that parts the points best and leaves no sliver."""
    if len(points) == 2:
        return np.split(np.arange(2), 2)
    if areas.max() >= _LEAST_SIDE * areas.sum():  # any that joined it would be slivers
        return np.split(np.argsort(-areas, kind="stable"), [1])
    centred = points - points.mean(axis=0)
    along = centred @ centred[np.square(centred).sum(axis=1).argmax()]
    for _ in range(6):  # power iteration
        along = centred @ (along @ centred)
        along /= np.abs(along).max() or 1
    order = np.argsort(along, kind="stable")
    counts = np.arange(1, len(order))
    shares = np.cumsum(areas[order])[:-1] / areas.sum()
    parted = np.cumsum(along[order])[:-1] ** 2 / (counts * counts[::-1])
    lopsided = np.maximum(_LEAST_SIDE - np.minimum(shares, 1 - shares), 0)
    return np.split(order, [np.lexsort([-parted, lopsided])[0] + 1])
