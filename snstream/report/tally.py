"""What a pass keeps about each cluster: its size, its angles and its most central rows."""

from bisect import insort
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from snstream.model.angles import ANGLE_EDGES

SHOWN_CHARACTERS = 400
_EDGES = ANGLE_EDGES[::4]
_MOST_BINS = 40


class Example(NamedTuple):
    angle: float
    row: int
    id: Any
    text: bytes | None
    """In UTF-8: one emoji would make every character of a `str` take four bytes."""


class Batch(NamedTuple):
    """Consecutive rows, from row `first` on. A skipped row has the label -1."""

    first: int
    labels: np.ndarray
    angles: np.ndarray
    ids: Sequence[Any]
    texts: Sequence[str | None]


class AngleTally:
    def __init__(self, n_clusters: int) -> None:
        self._counts = np.zeros((n_clusters, len(_EDGES) - 1), np.int64)
        self.sums = np.zeros(n_clusters)

    def add(self, batch: Batch) -> None:
        valid = batch.labels >= 0
        labels, angles = batch.labels[valid], batch.angles[valid]
        np.add.at(self._counts, (labels, np.searchsorted(_EDGES[1:-1], angles, "right")), 1)
        np.add.at(self.sums, labels, angles)

    @property
    def sizes(self) -> np.ndarray:
        return self._counts.sum(axis=1)

    def histograms(self) -> tuple[np.ndarray, np.ndarray]:
        """Counts for each cluster, and their common edges, over the range that holds rows."""
        filled = np.flatnonzero(self._counts.any(axis=0))
        low, high = filled[0], filled[-1] + 1
        starts = np.arange(low, high, -(-(high - low) // _MOST_BINS))
        return np.add.reduceat(self._counts, starts, axis=1), _EDGES[[*starts, high]]


class CentralRows:
    """The rows nearest to each mean. Copies of one text count once, since they tell no more."""

    def __init__(self, n_clusters: int, count: int) -> None:
        self.count = count
        self.examples: list[list[Example]] = [[] for _ in range(n_clusters)]
        self._bars = np.full(n_clusters, np.inf)

    def add(self, batch: Batch) -> None:
        hopeful = np.flatnonzero((batch.labels >= 0) & (batch.angles < self._bars[batch.labels]))
        for index in hopeful.tolist():
            angle, text = float(batch.angles[index]), _shortened(batch.texts[index])
            example = Example(angle, batch.first + index, batch.ids[index], text)
            self._offer(batch.labels[index], example)

    def _offer(self, cluster: int, example: Example) -> None:
        kept = self.examples[cluster]
        insort(kept, example)
        if example.text and len(copies := [e for e in kept if e.text == example.text]) > 1:
            kept.remove(copies[1])
        del kept[self.count :]
        if len(kept) == self.count:
            self._bars[cluster] = kept[-1].angle


def _shortened(text: str | None) -> bytes | None:
    if text is None:
        return None
    return (f"{text:.{SHOWN_CHARACTERS - 1}}…" if len(text) > SHOWN_CHARACTERS else text).encode()
