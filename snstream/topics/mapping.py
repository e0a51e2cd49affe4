"""Laying out a graph in the plane: a model's components by their links, or a sample's rows."""

import numpy as np
from scipy import sparse

from snstream.kernels.standalone.forces import relax

SIDE = 20.0
"""Of the square in which the points start. The forces reach about 1."""
_ROUNDS = 300  # between UMAP's 500 for small sets and its 200 for large ones
_CONTRAST = 1.5
"""The power of a link's strength that it pulls with. Below 1, neighbouring classes ran together."""
_JITTER = 0.01  # points that lie on each other would not be pushed apart


def laid_out(graph: sparse.csr_array, start: np.ndarray) -> np.ndarray:
    """(n, 2) float32, from places within the square. The graph's weights are up to 1."""
    places = _relaxed(graph, start, 0)
    return (places - np.median(places, axis=0)).astype(np.float32)


def places_of_components(graph: sparse.csr_array, points: np.ndarray) -> np.ndarray:
    """They start along the points' first two axes."""
    axes = np.pad(points[:, :2], [(0, 0), (0, max(2 - points.shape[1], 0))])
    start = SIDE * (axes - axes.min(axis=0)) / np.maximum(np.ptp(axes, axis=0), 1e-9)
    return laid_out(_pulls(graph), start + np.random.default_rng(0).normal(0, _JITTER, start.shape))


def with_new_places(graph: sparse.csr_array, start: np.ndarray, n_old: int) -> np.ndarray:
    """The first `n_old` components stay where they start, and the same forces move the others."""
    start = start.astype(np.float64)
    start[n_old:] += np.random.default_rng(0).normal(0, _JITTER, start[n_old:].shape)
    return _relaxed(_pulls(graph), start, n_old).astype(np.float32)


def _pulls(graph: sparse.csr_array) -> sparse.csr_array:
    """Each component's strongest link weighs 1."""
    graph = graph - sparse.diags_array(graph.diagonal())
    strongest = graph.max(axis=1).toarray().ravel()
    own = (sparse.diags_array(1 / np.maximum(strongest, 1e-30)) @ graph).power(_CONTRAST)
    return (own + own.T - own * own.T).tocsr()


def _relaxed(graph: sparse.csr_array, start: np.ndarray, n_fixed: int) -> np.ndarray:
    links = graph.tocoo()
    acting = np.maximum(links.row, links.col) >= n_fixed
    ends = links.row[acting].astype(np.int64), links.col[acting].astype(np.int64)
    places = np.array(start, np.float64, order="C")
    mobility = (np.arange(len(places)) >= n_fixed).astype(np.float64)
    relax(*ends, links.data[acting].astype(np.float64), _ROUNDS, mobility, places)
    return places
