"""Each cluster's main axis: where it would split, and what that would gain."""

from typing import NamedTuple

import numpy as np

from snstream.execution.job import Job, Piece
from snstream.kernels.axes import project
from snstream.kernels.layout import aligned_zeros
from snstream.kernels.packing import padded
from snstream.model.geometry import dots, lengths
from snstream.search.sample import Sample


class Axes(NamedTuple):
    directions: np.ndarray
    """(K, d): unit tangents at the means, or zero for a cluster without spread."""
    along: np.ndarray
    """(n,): each row's coordinate on its cluster's axis."""


class _Projection(NamedTuple):
    sums: np.ndarray
    along: list[np.ndarray]


class _Project(Job[_Projection]):
    def __init__(self, labels: np.ndarray, directions: np.ndarray) -> None:
        self.labels, self.footprint = labels, directions.nbytes
        self.axes = padded(directions, np.float32)

    def begin(self) -> _Projection:
        return _Projection(aligned_zeros(self.axes.shape, np.float64), [])

    def add(self, state: _Projection, piece: Piece) -> None:
        labels = self.labels[piece.first : piece.stop]
        assert piece.weights is not None
        state.along.append(project(piece.rows, labels, piece.weights, self.axes, state.sums))

    def combine(self, earlier: _Projection, later: _Projection) -> _Projection:
        np.add(earlier.sums, later.sums, out=earlier.sums)
        return _Projection(earlier.sums, earlier.along + later.along)


def main_axes(
    sample: Sample, means: np.ndarray, labels: np.ndarray, chances: np.ndarray, n_steps: int = 4
) -> Axes:
    """Power iteration on each cluster's scatter, from its row with the highest of `chances`."""
    labels = np.ascontiguousarray(labels)
    starts = np.zeros(len(means), np.int64)
    by_chance = np.argsort(chances, kind="stable")
    starts[labels[by_chance]] = by_chance
    directions = sample.directions(starts)
    for step in range(n_steps):
        directions = _unit_tangents(means, directions)
        sums, along = sample.reduce(_Project(labels, directions))
        if step < n_steps - 1:
            directions = sums[:, : means.shape[1]]
    return Axes(directions, np.concatenate(along))


def _unit_tangents(means: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    tangents = means * -dots(vectors, means)[:, None]
    tangents += vectors
    length = lengths(tangents)
    tangents *= ((length > 1e-6 * lengths(vectors)) / np.maximum(length, 1e-300))[:, None]
    return tangents
