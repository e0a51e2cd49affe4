"""What a finished output holds, whatever its format."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from snstream.io.outputs.labels.chunks import LabelChunks, label_columns
from snstream.io.sources.base import Source

if TYPE_CHECKING:
    import pyarrow as pa


class Earlier(NamedTuple):
    """An output that is there already."""

    columns: list[str]
    id_type: pa.DataType | None = None
    """None where there are no ids, or where the format has no types."""


@dataclass(frozen=True)
class Content:
    """The first `keep_rows` rows of the earlier output, and then the rows of `chunks`."""

    chunks: LabelChunks
    source: Source
    outlier_angle: float | None
    keep_rows: int

    @property
    def n_rows(self) -> int:
        return self.keep_rows + self.chunks.n_rows

    @property
    def columns(self) -> list[str]:
        """All columns but the id."""
        return result_columns(self.chunks.top, self.outlier_angle is not None)

    def read(self, column: str) -> Iterator[np.ndarray]:
        if column == "outlier" and self.outlier_angle is not None:
            return (angles > self.outlier_angle for angles in self.chunks.read("angle"))
        return self.chunks.read(column)


def result_columns(top: int, outliers: bool) -> list[str]:
    return label_columns(top) + ["outlier"] * outliers
