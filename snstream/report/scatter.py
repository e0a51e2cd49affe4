"""Rows from all over the data, laid out in the plane so that neighbours stay together."""

from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from snstream.execution.draw import Draw, Drawn
from snstream.execution.resources import Resources
from snstream.execution.sample import as_rows
from snstream.io.sources.base import Source
from snstream.search.sampling import stratified
from snstream.topics.graph import find_neighbours, graph_of
from snstream.topics.smoothing import principal

# Safe guesses: what a browser draws at once, what the vectors may take, and a line of text.
_MOST_POINTS, _MOST_BYTES, _SHOWN_CHARACTERS = 4000, 12 << 20, 160
# The rest are guesses too. They shape only the picture.
_ROUNDS, _PUSHES, _SIDE = 200, 12, 20.0
_REDUCED_WIDTH = 64


class SampledRows:
    """A summary's pass runs `draw`, and leaves the vectors in `drawn` and the rest in `shown`."""

    shown: pa.Table
    drawn: list[Drawn]

    def __init__(self, source: Source) -> None:
        row_bytes = source.row_bytes if source.sparse else 4 * source.n_columns
        count = min(_MOST_POINTS, max(int(_MOST_BYTES / row_bytes), 200))
        self.draw = Draw(stratified(source.n_rows, count, np.random.default_rng(0)), False)

    def points(self, homes: np.ndarray, resources: Resources) -> list[list[Any]]:
        """Each row's x and y from 0 to 1, cluster and text. They start at the clusters' `homes`."""
        labels = self.shown["cluster"].to_pylist()
        if len(labels) < 3:
            return []
        blocks = [drawn.rows[drawn.valid] for drawn in self.drawn]
        rows = (
            np.vstack(blocks) if isinstance(blocks[0], np.ndarray) else sparse.vstack(blocks, "csr")
        )
        graph = graph_of(find_neighbours(as_rows(principal(rows, _REDUCED_WIDTH), resources)))
        rng = np.random.default_rng(0)
        start = _SIDE * homes[labels] + rng.normal(0, 0.3, (len(labels), 2))
        places = _relaxed(graph.tocoo(), start.T.astype(np.float32, order="C"), rng)
        x, y = (_spanning(along).round(4).tolist() for along in places)
        return list(
            map(list, zip(x, y, labels, map(_caption, self.shown.to_pylist()), strict=True))
        )


def _caption(row: dict[str, Any]) -> str:
    text = row["text"] or (f"row {row['row']}" if row["id"] is None else str(row["id"]))
    return text if len(text) <= _SHOWN_CHARACTERS else text[:_SHOWN_CHARACTERS] + "…"


def _relaxed(graph: sparse.coo_array, places: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Neighbours pull and random pairs push, as in UMAP. `places` is (2, n)."""
    count = places.shape[1]
    degrees = graph.sum(axis=1)
    for rate in np.linspace(1, 0, _ROUNDS, endpoint=False, dtype=np.float32):
        apart = places.take(graph.col, axis=1) - places.take(graph.row, axis=1)
        pulls = apart * (graph.data / (1 + np.square(apart).sum(axis=0)))
        pull = np.array([np.bincount(graph.row, along, count) for along in pulls])
        away = places[:, None] - places.take(rng.integers(count, size=(_PUSHES, count)), axis=1)
        squares = np.square(away).sum(axis=0)
        push = (away / ((0.05 + squares) * (1 + squares))).sum(axis=1)
        places += rate * (1.5 * pull / degrees + 0.6 * push)
    return places


def _spanning(values: np.ndarray) -> np.ndarray:
    return (values.astype(float) - values.min()) / max(float(np.ptp(values)), 1e-9)
