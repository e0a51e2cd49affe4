"""Points for a sample's rows, among which the topics are round.

Real topics are long, bent or lumpy. A random walk over the neighbours stays within one all the
same, so each row is described by where its walks end.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from snstream.execution.sample import Sample, as_rows
from snstream.io.sources.base import Rows
from snstream.kernels.compiling.threads import one_thread
from snstream.model.geometry import lengths
from snstream.search.growing import grow_means
from snstream.search.seeding import lloyd
from snstream.topics.graph import links_between, spread

MOST_TOPICS_IN_CELLS = 200  # a little under `_CELLS`, since shares cannot part topics within a cell
_WIDTH = 96  # main axes that are kept; the walks' cost follows it
_WHITENING = 0.2
"""Each axis is divided by this power of its variance, so that the first few decide less."""
# Longer walks make topics rounder, but blur small ones. Each cell is one more column to walk with.
_STEPS, _CELLS, _ROWS_PER_CELL = 8, 256, 12
# 2^10 steps are to cross a joined graph, and an island outweighs the other parts.
_DOUBLINGS, _ISLAND_WIDTH, _ISLAND_WEIGHT = 10, 32, 2.0
_ROWS_FOR_AXES = 4096  # some dozens for each axis; more take longer, and give the same axes


class Smoothed(NamedTuple):
    points: Sample
    positions: Sample
    """One part of the points, for more topics than the cells can tell apart."""
    cells: np.ndarray


def smoothed(sample: Sample, graph: sparse.csr_array, rng: np.random.Generator) -> Smoothed:
    """The walks' average position, beside the square roots of their shares in small cells.

    The first keeps like topics near each other. The second parts any two that the walks do not
    join, however near they lie. `_islands` holds together what is too long for a walk to cross.
    """
    resources, n_threads = sample.resources, sample.resources.n_threads
    positions = unit(spread(graph, principal(sample.rows, _WIDTH, _WHITENING), _STEPS, n_threads))
    cells = cells_of(as_rows(positions, resources), _CELLS, rng)
    shares = spread(graph, np.eye(cells.max() + 1, dtype=bool)[cells], _STEPS, n_threads)
    both = np.hstack([positions, unit(np.sqrt(shares, out=shares)), _islands(graph, cells)])
    points = as_rows(principal(both, 128, centred=False), resources)
    return Smoothed(points, as_rows(positions, resources), cells)


def _islands(graph: sparse.csr_array, cells: np.ndarray) -> np.ndarray:
    """Where very long walks end, from cell to cell. It is zero unless the graph falls apart."""
    links = links_between(graph, cells).toarray()
    walk = links / links.sum(axis=1, keepdims=True)
    with one_thread("blas"):
        for _ in range(_DOUBLINGS):
            walk = walk @ walk
        ends = np.sqrt(walk) - np.sqrt(walk)[cells[:_ROWS_FOR_AXES]].mean(axis=0)
        left, sizes, _ = np.linalg.svd(ends)
    return (_ISLAND_WEIGHT * left * sizes)[:, :_ISLAND_WIDTH].astype(np.float32)[cells]


def cells_of(points: Sample, most: int, rng: np.random.Generator) -> np.ndarray:
    """Each point's cell, of a quick k-means. None is empty."""
    count = min(most, max(len(points) // _ROWS_PER_CELL, min(len(points), 8)))
    labels = points.closest(lloyd(points, grow_means(points, count, rng), 1))[0]
    return np.unique(labels, return_inverse=True)[1]


def principal(rows: Rows, width: int, whitening: float = 0.0, centred: bool = True) -> np.ndarray:
    """Unit rows along up to `width` main axes, from a few steps of subspace iteration.

    The rows come in random order. Sparse ones are never made dense.
    """
    some = rows[:_ROWS_FOR_AXES] if isinstance(rows, np.ndarray) else rows
    centre = (np.asarray(some.mean(axis=0, dtype=np.float64)) * centred).astype(np.float32)
    shape = rows.shape[1], min(width + 16, *some.shape)
    axes = np.random.default_rng(0).standard_normal(shape, np.float32)
    with one_thread("blas"):  # the order of its sums follows the threads
        for _ in range(3):
            along = some @ axes - centre @ axes
            axes = np.linalg.qr(some.T @ along - np.outer(centre, along.sum(axis=0)))[0]
        along = (some @ axes - centre @ axes).astype(np.float64)
        variances, turn = np.linalg.eigh(along.T @ along)
        variances, turn = variances[::-1][:width], turn[:, ::-1][:, :width]  # the largest first
        scales = np.maximum(variances / max(variances[0], 1e-300), 1e-4) ** -whitening
        axes = (axes @ (turn * scales)).astype(np.float32)
        return unit(rows @ axes - centre @ axes)


def unit(points: np.ndarray) -> np.ndarray:
    """In place. A point at the origin gets a direction too."""
    points[lengths(points) < 1e-15, 0] = 1
    points /= lengths(points)[:, None]
    return points
