"""All rows on the map, counted in the cells of a grid."""

from __future__ import annotations

import base64
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from snstream.model.places import extent_of

_SIDES = 160, 640
"""The least and the most cells along a side. At the most they add 2 MB to a page."""


class Grid(NamedTuple):
    corner: np.ndarray
    side: float
    n_cells: int

    @classmethod
    def over(cls, places: np.ndarray, n_rows: int) -> Grid:
        """Rows fill about a fifth of the square, so that a cell then has a few."""
        return cls(*extent_of(places), int(np.clip(3 * np.sqrt(n_rows), *_SIDES)))

    def shares(self, places: np.ndarray) -> np.ndarray:
        """From 0 to 1 along each side."""
        return np.clip((places - self.corner) / self.side, 0, 1 - 1e-6)

    def shading(self, places: np.ndarray, labels: np.ndarray, draws: np.ndarray) -> Shading:
        x, y = (self.shares(places) * self.n_cells).astype(np.int64).T
        order = np.argsort(-draws, kind="stable")
        _, firsts, counts = np.unique((y * self.n_cells + x)[order], True, return_counts=True)
        rows = order[firsts]
        shown = (1 + draws[rows] * 2**30).astype(np.int64) << 32 | labels[rows]
        cells, shape = (y[rows], x[rows]), (self.n_cells, self.n_cells)
        return Shading(*(sparse.csr_array((each, cells), shape) for each in (counts, shown)))


class Shading(NamedTuple):
    counts: sparse.csr_array
    shown: sparse.csr_array
    """Of the row with the highest draw in each cell: that draw, and its label in the low bits."""

    def joined(self, later: Shading) -> Shading:
        return Shading(self.counts + later.counts, self.shown.maximum(later.shown))

    def for_page(self) -> dict[str, Any]:
        """A byte for each cell, from 0 for no row; and the label of each that has rows."""
        counts = self.counts.toarray()
        full = max(np.quantile(counts[counts > 0], 0.98), 2)
        shades = np.ceil(255 * np.minimum(np.log1p(counts) / np.log1p(full), 1)).astype(np.uint8)
        labels = self.shown.toarray()[counts > 0].astype("<u4")
        encoded = {"shades": shades, "labels": labels}
        texts = {
            name: base64.b64encode(array.tobytes()).decode() for name, array in encoded.items()
        }
        return {"side": len(counts), **texts}
