"""Versions of one row, which must count once: else they would be each other's only neighbours.

Versions lie far closer to each other than to any other row. That is judged by ratios, so it holds
for narrow embeddings too, and a dense region without such a gap stays as it is.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from snstream.execution.neighbours import Neighbours, find_neighbours
from snstream.execution.sample import Sample
from snstream.topics.graph import N_NEIGHBOURS, as_matrix

_GAP = 0.08
"""The squared chord between versions, as a share of that to the next row. Among text embeddings it
takes in cosines from about 0.97."""
_NARROW_GAP = 0.3
"""This suffices where the chord is short in itself, and the group a small share of the rows."""
_SHORT_FOR_FEW, _SHORT_FOR_MANY = 0.25, 0.11
"""Cosines of 0.875 and 0.945. The second is for groups with more rows than a row has neighbours,
which are large enough to be tight topics."""
_LEAST_VERSIONS = 4  # fewer cannot outvote a row's other neighbours
_ROWS_PER_VERSION = 50  # among fewer, a small group may well be a topic
_NEAR_COPY = 0.01
"""The same as a share of the usual chord to a row's last neighbour, where no gap is needed."""
_LARGEST_SHARE = 1 / 128  # of the rows; a larger tight island counts as a topic, not as versions
_HARMLESS = 0.02  # so small a share of versions is not worth finding all neighbours again
_MOST_ROUNDS = 3  # a round can leave a few of many versions, which the next one then sees


class Originals(NamedTuple):
    kept: np.ndarray
    """The places of one row for each group of versions."""
    n_versions: np.ndarray
    neighbours: Neighbours
    """Among those that are kept."""


def originals_of(points: Sample, n_copies: np.ndarray, least: int) -> Originals:
    """At least `least` are kept. Each point stands for `n_copies` rows."""
    found = Originals(np.arange(len(points)), n_copies, find_neighbours(points, N_NEIGHBOURS))
    for _ in range(_MOST_ROUNDS):
        firsts, groups = np.unique(_groups(points, found.neighbours), True, True)[1:]
        if not least <= len(firsts) < (1 - _HARMLESS) * len(points):
            break
        order = np.argsort(firsts)
        points = points[firsts[order]]
        n_versions = np.bincount(groups, found.n_versions)[order]
        found = Originals(
            found.kept[firsts[order]], n_versions, find_neighbours(points, N_NEIGHBOURS)
        )
    return found


def count_originals(n_versions: np.ndarray, share: float) -> float:
    """In a source of which that share was drawn, by the estimate of Chao and Lin (2012)."""
    once, twice = (int(np.sum(n_versions == times)) for times in (1, 2))
    if share >= 1 or not once:
        return len(n_versions)
    return len(n_versions) + once**2 / (2 * twice + once * share / (1 - share))


def _groups(points: Sample, neighbours: Neighbours) -> np.ndarray:
    chords = neighbours.chords
    close = chords < _NEAR_COPY * np.quantile(chords[:, -1], 0.75)
    sizes = np.arange(2, chords.shape[1] + 1)  # of a group that ends at each neighbour
    may_be_narrow = (sizes >= _LEAST_VERSIONS) & (sizes * _ROWS_PER_VERSION <= len(points))
    # In few dimensions such gaps come by chance, but the rows before them are not equally far.
    equally_far = 2 * chords[:, :1] > chords[:, :-1]
    short = np.where(may_be_narrow & equally_far, _SHORT_FOR_FEW, 0)
    gap_follows = _stand_apart(chords[:, :-1], chords[:, 1:], short)
    close[:, :-1] |= np.logical_or.accumulate(gap_follows[:, ::-1], axis=1)[:, ::-1]
    close[_on_tight_islands(points, neighbours)] = True
    return connected_components(as_matrix(neighbours, close), directed=False)[1]


def _stand_apart(inner: np.ndarray, outer: np.ndarray, short: np.ndarray | float) -> np.ndarray:
    return inner < np.where(inner < short, _NARROW_GAP, _GAP) * outer


def _on_tight_islands(points: Sample, neighbours: Neighbours) -> np.ndarray:
    """The rows with more versions than neighbours. Their gap lies beyond the last neighbour."""
    everyone = as_matrix(neighbours, np.ones(neighbours.rows.shape, bool))
    islands = connected_components(everyone, connection="strong")[1]
    firsts, sizes = np.unique(islands, return_index=True, return_counts=True)[1:]
    whole = np.flatnonzero(sizes > N_NEIGHBOURS)
    tight = np.zeros(len(sizes), bool)
    if len(whole) > 1:
        heads = points[firsts[whole]]
        outer = heads.nearest(heads.rows, 2)[1][:, 1]
        inner = np.bincount(islands, neighbours.chords[:, -1])[whole] / sizes[whole]
        small = sizes[whole] <= _LARGEST_SHARE * len(points)
        tight[whole] = _stand_apart(inner, outer, _SHORT_FOR_MANY) & small
    return tight[islands]
