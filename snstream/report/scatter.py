"""Rows from all over the data, laid out in the plane so that neighbours stay together."""

from typing import Any

import numpy as np
from scipy import sparse

from snstream.execution.draw import Draw, Drawn
from snstream.execution.resources import Resources
from snstream.execution.sample import as_rows
from snstream.io.sources.base import Source
from snstream.report.tally import Batch
from snstream.search.sampling import stratified
from snstream.topics.graph import find_neighbours, graph_of
from snstream.topics.smoothing import principal

_MOST_POINTS, _MOST_BYTES, _SHOWN_CHARACTERS = 4000, 12 << 20, 160
_ROUNDS, _PUSHES, _SIDE = 200, 12, 20.0
_REDUCED_WIDTH = 64


class SampledRows:
    """Filled during a summary's pass: `job` draws the vectors, and `add` keeps what is shown."""

    def __init__(self, source: Source) -> None:
        row_bytes = source.row_bytes if source.sparse else 4 * source.n_columns
        count = min(_MOST_POINTS, max(int(_MOST_BYTES / row_bytes), 200))
        self.job = Draw(stratified(source.n_rows, count, np.random.default_rng(0)), False)
        self.drawn: list[Drawn] = []
        self._labels: list[int] = []
        self._texts: list[str] = []

    def add(self, batch: Batch) -> None:
        chosen = self.job.chosen - batch.first
        for index in chosen[(chosen >= 0) & (chosen < len(batch.labels))].tolist():
            if batch.labels[index] >= 0:
                text, name = batch.texts[index], batch.ids[index]
                shown = text or (f"row {batch.first + index}" if name is None else str(name))
                self._labels.append(int(batch.labels[index]))
                self._texts.append(
                    shown[:_SHOWN_CHARACTERS] + "…" * (len(shown) > _SHOWN_CHARACTERS)
                )

    def points(self, homes: np.ndarray, resources: Resources) -> list[list[Any]]:
        """Each row's x and y from 0 to 1, cluster and text. They start at the clusters' `homes`."""
        if len(self._labels) < 3:
            return []
        blocks, rng = [drawn.rows[drawn.valid] for drawn in self.drawn], np.random.default_rng(0)
        rows = (
            np.vstack(blocks) if isinstance(blocks[0], np.ndarray) else sparse.vstack(blocks, "csr")
        )
        graph = graph_of(find_neighbours(as_rows(principal(rows, _REDUCED_WIDTH), resources)))
        start = _SIDE * homes[self._labels] + rng.normal(0, 0.3, (len(self._labels), 2))
        places = _relaxed(graph.tocoo(), (start[:, 0] + 1j * start[:, 1]).astype(np.complex64), rng)
        x, y = (_spanning(along).round(4).tolist() for along in (places.real, places.imag))
        return list(map(list, zip(x, y, self._labels, self._texts, strict=True)))


def _relaxed(graph: sparse.coo_array, places: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Neighbours pull and random pairs push, as in UMAP. A place is a complex number."""
    count, degrees = len(places), graph.sum(axis=1)
    for rate in np.linspace(1, 0, _ROUNDS, endpoint=False, dtype=np.float32):
        apart = places[graph.col] - places[graph.row]
        pulls = apart * (graph.data / (1 + np.abs(apart) ** 2))
        pull = np.bincount(graph.row, pulls.real, count) + 1j * np.bincount(
            graph.row, pulls.imag, count
        )
        away = places - places[rng.integers(count, size=(_PUSHES, count))]
        squares = np.abs(away) ** 2
        push = (away / ((0.05 + squares) * (1 + squares))).sum(axis=0)
        places += rate * (1.5 * pull / degrees + 0.6 * push)
    return places


def _spanning(values: np.ndarray) -> np.ndarray:
    return (values.astype(float) - values.min()) / max(float(np.ptp(values)), 1e-9)
