"""A sample's nearest neighbours, and the graph that they make."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from snstream.execution.local import in_order
from snstream.execution.margins import routes_reaching
from snstream.execution.routing import group_means
from snstream.execution.sample import Sample
from snstream.kernels.simd.vectors import LANES
from snstream.kernels.standalone.walks import add_walks

N_NEIGHBOURS = 15  # UMAP's default
# Safe guesses. Fewer rows are quick to search exactly, and 256 rows have some 80 misses to count.
_ROUTED_FROM, _CHECKED_ROWS = 6000, 256
_RECALL = 0.98  # a safe guess: a missed neighbour gives way to the next, which serves a walk too


class Neighbours(NamedTuple):
    """Both are (n, k), nearest first, and without the row itself."""

    rows: np.ndarray
    chords: np.ndarray
    """Squared."""


def find_neighbours(points: Sample) -> Neighbours:
    """The dense points serve as means too."""
    top = min(N_NEIGHBOURS + 1, len(points))
    routes = None
    if len(points) >= _ROUTED_FROM:
        few = points[:_CHECKED_ROWS]
        wanted = few.nearest(points.rows, top)[0]
        routes = routes_reaching(few, points.rows, group_means(points, None, 2), wanted, _RECALL)
    rows, chords = points.nearest(points.rows, top, routes)
    return Neighbours(rows[:, 1:], chords[:, 1:])


def graph_of(neighbours: Neighbours) -> sparse.csr_array:
    """Symmetric weights, as in UMAP: 1 for a row's nearest, and log₂ k for all of its own."""
    beyond = (neighbours.chords - neighbours.chords[:, :1]).astype(np.float32)
    log_scale = np.full((len(beyond), 1), -8, np.float32)
    wanted = np.log2(beyond.shape[1])
    for step in 8 * 0.5 ** np.arange(12, dtype=np.float32):  # bisection, from e^-24 to e^8
        weights = np.exp(-beyond * np.exp(-log_scale))
        log_scale += np.where(weights.sum(axis=1, keepdims=True) > wanted, -step, step)
    directed = as_matrix(neighbours, weights)
    return (directed + directed.T - directed * directed.T).tocsr()


def as_matrix(neighbours: Neighbours, values: np.ndarray) -> sparse.csr_array:
    count, width = values.shape
    entries = values.flatten(), neighbours.rows.flatten(), width * np.arange(count + 1)
    matrix = sparse.csr_array(entries, (count, count))
    matrix.eliminate_zeros()
    return matrix


def links_between(graph: sparse.csr_array, cells: np.ndarray) -> sparse.coo_array:
    """The graph of the cells in which the rows lie."""
    rows = sparse.csr_array((np.ones(len(cells)), cells, np.arange(len(cells) + 1)))
    return (rows.T @ graph @ rows).tocoo()


def spread(graph: sparse.csr_array, values: np.ndarray, n_steps: int, n_threads: int) -> np.ndarray:
    """The sum of `values` and of their averages over 1 to `n_steps` steps of a random walk."""
    walk = (sparse.diags_array(1 / graph.sum(axis=1)) @ graph).tocsr().astype(np.float32)
    edges = walk.indptr.astype(np.int64), walk.indices.astype(np.int32), walk.data
    total = values.astype(np.float32)
    parts = (total[:, low : low + LANES] for low in range(0, total.shape[1], LANES))
    list(in_order((partial(add_walks, *edges, part, n_steps) for part in parts), n_threads))
    return total
