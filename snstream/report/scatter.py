"""Rows from all over the data: on the model's map, or else laid out by their own neighbours."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from snstream.execution.draw import Draw, Drawn
from snstream.execution.neighbours import find_neighbours
from snstream.execution.resources import Resources
from snstream.execution.sample import as_rows
from snstream.io.sources.base import Source
from snstream.report.density import Grid
from snstream.report.examples import shown
from snstream.search.sampling import stratified
from snstream.topics.graph import N_NEIGHBOURS, graph_of
from snstream.topics.mapping import SIDE, laid_out
from snstream.topics.smoothing import principal

# What a browser draws at once, what the vectors may take, and a line of text.
_MOST_POINTS, _MOST_BYTES, _SHOWN_BYTES = 4000, 12 << 20, 200
_REDUCED_WIDTH = 64  # axes on which neighbours are found; more are slower, and look the same


class SampledRows:
    """A summary's pass runs `draw`, and leaves the vectors in `drawn` and the rest in `shown`."""

    shown: pa.Table
    drawn: list[Drawn]

    def __init__(self, source: Source, grid: Grid | None) -> None:
        self.grid = grid
        row_bytes = source.row_bytes if source.sparse else 4 * source.n_columns
        count = _MOST_POINTS if grid else min(_MOST_POINTS, max(int(_MOST_BYTES / row_bytes), 200))
        self.draw = Draw(stratified(source.n_rows, count, np.random.default_rng(0)), False)

    def on_the_map(self) -> np.ndarray:
        """Each row's x and y from 0 to 1."""
        assert self.grid is not None
        return self.grid.shares(np.column_stack([self.shown["x"], self.shown["y"]]))

    def by_neighbours(self, homes: np.ndarray, resources: Resources) -> np.ndarray:
        """The same without a map. The rows start at their clusters' `homes`."""
        start = SIDE * homes[self.shown["cluster"].to_numpy()]
        if len(start) < 3:
            return start[:0]
        blocks = [drawn.rows[drawn.valid] for drawn in self.drawn]
        rows = (
            np.vstack(blocks) if isinstance(blocks[0], np.ndarray) else sparse.vstack(blocks, "csr")
        )
        points = as_rows(principal(rows, _REDUCED_WIDTH), resources)
        graph = graph_of(find_neighbours(points, N_NEIGHBOURS))
        places = laid_out(graph, start + np.random.default_rng(0).normal(0, 0.3, start.shape))
        return Grid.over(places, len(places)).shares(places)

    def points(self, places: np.ndarray) -> Iterator[list[Any]]:
        """Each row's place, its cluster at the finest level, its number, its id and its text."""
        rounded = places.astype(float).round(4).tolist()
        for place, row in zip(rounded, self.shown.to_pylist(), strict=False):
            yield [*place, row["cluster"], *shown(row, _SHOWN_BYTES)]
