"""Graphs: that of a sample's nearest neighbours, that of groups of nodes, and walks on them."""

from functools import partial

import numpy as np
from scipy import sparse

from snstream.execution.local import in_order
from snstream.execution.neighbours import Neighbours
from snstream.kernels.simd.vectors import LANES
from snstream.kernels.standalone.walks import add_walks

N_NEIGHBOURS = 15  # UMAP's default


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


def links_between(graph: sparse.csr_array, cells: np.ndarray) -> sparse.csr_array:
    """The graph of the cells in which the rows lie."""
    rows = sparse.csr_array((np.ones(len(cells)), cells, np.arange(len(cells) + 1)))
    return rows.T.tocsr() @ (graph @ rows)


def spread(graph: sparse.csr_array, values: np.ndarray, n_steps: int, n_threads: int) -> np.ndarray:
    """The sum of `values` and of their averages over 1 to `n_steps` steps of a random walk."""
    walk = (sparse.diags_array(1 / graph.sum(axis=1)) @ graph).tocsr().astype(np.float32)
    edges = walk.indptr.astype(np.int64), walk.indices.astype(np.int32), walk.data
    total = values.astype(np.float32)
    parts = (total[:, low : low + LANES] for low in range(0, total.shape[1], LANES))
    list(in_order((partial(add_walks, *edges, part, n_steps) for part in parts), n_threads))
    return total
