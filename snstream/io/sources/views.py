"""Sources that give another source's rows in another form, and stand for it in all else."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from snstream.io.sources.base import PIECE_BYTES, Derived, Rows, Source
from snstream.io.sources.limits import is_bfloat16


class View(Derived):
    """Subclasses supply `convert`. It is meant for one part, since it hides those of a chain."""

    def __init__(self, whole: Source) -> None:
        super().__init__(whole)
        self.cuts, self.location, self.stamp = whole.cuts, whole.location, whole.stamp
        self.folders, self.partition = whole.folders, whole.partition
        self.read_bytes += 2 * PIECE_BYTES

    def convert(self, rows: Rows, first: int) -> Rows:
        return rows

    def read(self, start: int, stop: int, *, reuse: bool = False) -> Iterator[Rows]:
        step = self.piece_rows
        for piece in self.whole.read(start, stop, reuse=reuse):
            for low in range(0, piece.shape[0], step):
                yield self.convert(piece[low : low + step], start + low)
            start += piece.shape[0]

    def inferred_schemas(self) -> Sequence[Any]:
        return self.whole.inferred_schemas()

    def written_rows(self, start: int) -> int:
        return self.whole.written_rows(start)

    def mixes_rows(self, stamp: str | None, n_rows: int) -> bool:
        return self.whole.mixes_rows(stamp, n_rows)

    @property
    def row_bytes(self) -> float:
        return self.whole.row_bytes if self.sparse else super().row_bytes

    def describe(self) -> dict[str, Any]:
        return self.whole.describe()


class Widened(View):
    """Two-byte items that hold bfloat16, as float32."""

    def __init__(self, whole: Source) -> None:
        super().__init__(whole)
        self.dtype = np.dtype(np.float32)

    def convert(self, rows: Rows, first: int) -> Rows:
        return from_bfloat16(rows)

    def describe(self) -> dict[str, Any]:
        return {**super().describe(), "stored_as": "bfloat16"}


def widened(source: Source) -> Source:
    return Widened(source) if is_bfloat16(source.dtype) else source


def from_bfloat16(values: np.ndarray) -> np.ndarray:
    """A bfloat16 is the upper half of a float32."""
    return np.left_shift(values.view(np.uint16), 16, dtype=np.uint32).view(np.float32)
