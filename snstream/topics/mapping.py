"""Laying out a graph in the plane: a model's components by their links, or a sample's rows."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from snstream.kernels.standalone.forces import relax

SIDE = 20.0
"""Of the square in which the points start. The forces reach about 1."""
_ROUNDS = 300  # between UMAP's 500 for small sets and its 200 for large ones
_CONTRAST = 1.5
"""The power of a link's strength that it pulls with. Below 1, neighbouring classes ran together."""
_SPOTS, _ISLAND_WITHIN, _ISLAND_SPREAD = 32, 0.7, 0.03  # guesses, which shape only the picture


def laid_out(graph: sparse.csr_array, start: np.ndarray) -> np.ndarray:
    """(n, 2) float32, from places within the square. The graph's weights are up to 1."""
    links = graph.tocoo()
    places = np.array(start, np.float64, order="C")
    ends = links.row.astype(np.int64), links.col.astype(np.int64)
    relax(*ends, links.data.astype(np.float64), _ROUNDS, places)
    return (places - np.median(places, axis=0)).astype(np.float32)


def places_of_components(graph: sparse.csr_array, points: np.ndarray) -> np.ndarray:
    """They start along the points' first two axes. Each one's strongest link weighs 1."""
    strongest = graph.max(axis=1).toarray().ravel()
    own = (sparse.diags_array(1 / np.maximum(strongest, 1e-30)) @ graph).power(_CONTRAST)
    either = (own + own.T - own * own.T).tocsr()
    axes = np.pad(points[:, :2], [(0, 0), (0, max(2 - points.shape[1], 0))])
    start = SIDE * (axes - axes.min(axis=0)) / np.maximum(np.ptp(axes, axis=0), 1e-9)
    return laid_out(either, start + np.random.default_rng(0).normal(0, 0.01, start.shape))


def with_islands(
    places: np.ndarray, beside: np.ndarray, topic_of: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The places, and then those of new components. Each new topic gets the emptiest of some spots
    around the place that it is to lie `beside`."""
    taken, born = KDTree(places), np.empty((len(topic_of), 2))
    for topic, centre in enumerate(beside):
        spots = centre + rng.normal(0, _ISLAND_WITHIN, (_SPOTS, 2))
        room = np.minimum(taken.query(spots)[0], _ISLAND_WITHIN)
        spot = spots[np.argmax(room - np.linalg.norm(spots - centre, axis=1) / 10)]
        count = int(np.sum(topic_of == topic))
        born[topic_of == topic] = spot + rng.normal(0, _ISLAND_SPREAD * np.sqrt(count), (count, 2))
    return np.vstack([places, born], dtype=np.float32)
