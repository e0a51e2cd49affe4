"""Labels on their way to an output: one file for each column and chunk of rows.

The files are the chunks of uncompressed Zarr arrays, so a .zarr output needs only metadata more.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from snstream.io.storage.folders import files_in, make_folder, put
from snstream.io.storage.places import Place
from snstream.io.storage.retry import retrying

ITEM_BYTES = 4


class Labels(NamedTuple):
    """The best clusters of n rows. An invalid row has label -1, and NaN elsewhere."""

    label: np.ndarray
    """int32 (n, top), the most probable first."""
    probability: np.ndarray
    """float32 (n, top)"""
    angle: np.ndarray
    """float32 (n,), in radians to the first cluster's mean."""


def label_columns(top: int) -> list[str]:
    further = [f"{name}_{rank}" for rank in range(2, top + 1) for name in ("label", "probability")]
    return ["label", "probability", "angle", *further]


def dtype_of(column: str) -> np.dtype:
    return np.dtype("?" if column == "outlier" else "<i4" if column.startswith("label") else "<f4")


@dataclass(frozen=True)
class LabelChunks:
    """The chunks of one run. They lie in `group`, and drafts lie beside it in `folder`."""

    folder: Place
    n_rows: int
    top: int
    chunk_rows: int

    @property
    def group(self) -> Place:
        return self.folder.extended("/group")

    @property
    def n_chunks(self) -> int:
        return -(-self.n_rows // self.chunk_rows)

    def make_folders(self) -> None:
        for column in label_columns(self.top):
            make_folder(self.group.extended(f"/{column}/c"))

    def write(self, index: int, labels: Labels) -> None:
        n_rows = self._length(index) if 0 <= index < self.n_chunks else None
        shapes = [array.shape for array in labels]
        if shapes != [(n_rows, self.top), (n_rows, self.top), (n_rows,)]:
            raise ValueError(f"chunk {index} takes {n_rows} x {self.top} labels, not {shapes}")
        ranked = [array[:, rank] for rank in range(self.top) for array in labels[:2]]
        ranked.insert(2, labels.angle)
        for column, values in zip(label_columns(self.top), ranked, strict=True):
            padded = np.full(self.chunk_rows, fill_of(column), dtype_of(column))
            padded[: len(values)] = values
            put(self.group.extended(f"/{column}/c/{index}"), padded.tobytes(), self.folder)

    def missing(self) -> list[int]:
        """The indices of the chunks that are not stored."""
        # After a power cut a file may be there, yet empty.
        sizes, whole = files_in(self.group), self.chunk_rows * ITEM_BYTES
        columns = label_columns(self.top)
        return [
            index
            for index in range(self.n_chunks)
            if any(sizes.get(f"{column}/c/{index}") != whole for column in columns)
        ]

    def read(self, column: str) -> Iterator[np.ndarray]:
        for index in range(self.n_chunks):
            place = self.group.extended(f"/{column}/c/{index}")
            data = retrying(partial(place.fs.cat_file, place.path), place)
            yield np.frombuffer(data, dtype_of(column), self._length(index))

    def _length(self, index: int) -> int:
        return min(self.chunk_rows, self.n_rows - index * self.chunk_rows)


def fill_of(column: str) -> float:
    """What a lost chunk would read as: invalid rows, never a cluster."""
    return {"b": False, "i": -1, "f": np.nan}[dtype_of(column).kind]
