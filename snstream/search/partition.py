"""A sample's rows by cluster: each cluster's centre, and the main axis along which it would split.

The results are float32. Threads share out the clusters, so their number changes no bit.
"""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from snstream.execution.local import in_order
from snstream.execution.sample import Sample
from snstream.kernels.standalone.axes import Members, sum_clusters
from snstream.kernels.sweeps.packing import padded
from snstream.kernels.tiles.layout import aligned_zeros, nothing, round_up
from snstream.model.geometry import dots, lengths

_ROWS_FOR_A_THREAD = 2048  # with fewer, starting a thread costs more than it saves


class Axes(NamedTuple):
    directions: np.ndarray
    """(K, d): unit tangents at the means, or zero for a cluster without spread."""
    along: np.ndarray
    """(n,): each row's coordinate on its cluster's axis."""


class Partition:
    def __init__(self, sample: Sample, labels: np.ndarray, count: int) -> None:
        self.sample, self.count = sample, count
        self.labels = labels.astype(np.int64)
        self.sizes = self.total(1.0)
        # Weights that sum to 1 in each cluster keep float32 in range.
        shares = sample.weights / np.maximum(self.sizes, 1e-300)[self.labels]
        each = shares, labels, np.arange(len(sample) + 1)
        listed = sparse.csc_array(each, (count, len(sample))).tocsr()  # a counting sort
        self._members = Members(
            listed.indptr.astype(np.int64), listed.indices.astype(np.int64), listed.data
        )

    def total(self, values: np.ndarray | float) -> np.ndarray:
        """Each cluster's weighted sum of a value for each row."""
        return np.bincount(self.labels, self.sample.weights * values, self.count)

    def highest(self, values: np.ndarray) -> np.ndarray:
        """Each cluster's row with the highest value; row 0 for one without rows."""
        peaks = np.full(self.count, -np.inf)
        np.maximum.at(peaks, self.labels, values)
        on_top = np.flatnonzero(values == peaks[self.labels])
        rows = np.zeros(self.count, np.int64)
        rows[self.labels[on_top]] = on_top
        return rows

    def averages(self) -> np.ndarray:
        return self._sums(nothing(2, np.float32))[0]

    def centres(self, means: np.ndarray) -> np.ndarray:
        """The step of spherical k-means."""
        return directions_of(self.averages(), means)

    def main_axes(self, means: np.ndarray, chances: np.ndarray, n_steps: int = 5) -> Axes:
        """Power iteration on each cluster's scatter, from its row with the highest of `chances`."""
        directions = self.sample.directions(self.highest(chances), np.float32)
        for step in range(n_steps):
            _make_unit_tangents(means, directions)
            sums, along = self._sums(padded(directions, np.float32))
            directions = sums if step < n_steps - 1 else directions
        by_row = np.empty_like(along)
        by_row[self._members.rows] = along
        return Axes(directions, by_row)

    def _sums(self, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sample, width, starts = self.sample, self.sample.n_columns, self._members.starts
        sums = aligned_zeros((self.count, round_up(width)), np.float32)
        along = np.empty(len(sample))

        def run(low: int, high: int) -> None:
            members = self._members._replace(starts=starts[low : high + 1])
            sum_clusters(sample.rows, members, axes[low:high], sums[low:high], along)

        n_threads = sample.resources.n_threads if len(sample) > _ROWS_FOR_A_THREAD else 1
        cuts = np.searchsorted(starts, np.linspace(0, len(sample), 2 * n_threads + 1)[:-1])
        ranges = pairwise(np.unique([*cuts, self.count]))
        list(in_order((partial(run, *ends) for ends in ranges), n_threads))
        return sums[:, :width], along


def directions_of(averages: np.ndarray, means: np.ndarray) -> np.ndarray:
    """In place. A mean whose rows cancel, or that has none, stays."""
    length = lengths(averages)
    averages /= np.maximum(length, 1e-20)[:, None]
    averages[length < 1e-6] = means[length < 1e-6]
    return averages


def _make_unit_tangents(means: np.ndarray, vectors: np.ndarray) -> None:
    """In place, in slabs that keep the temporaries in the cache."""
    slab = max((1 << 16) // means.shape[1], 1)
    for low in range(0, len(means), slab):
        own, base = vectors[low : low + slab], means[low : low + slab]
        before = lengths(own)
        for _ in range(2):  # once leaves rounding along the mean, where the spread is small
            own -= base * dots(own, base)[:, None]
        length = lengths(own)
        own *= ((length > 1e-6 * before) / np.maximum(length, 1e-30))[:, None]
