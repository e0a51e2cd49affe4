"""The columns of a label output, whatever its format."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa

CHUNK_ROWS = 32_768
"""Of a Zarr output. Each update writes the last chunk again, so they are kept small."""
TITLE = "title"


class Labels(NamedTuple):
    """The best clusters of n rows. An invalid row has label -1, and NaN elsewhere."""

    label: np.ndarray
    """int32 (n, top), the most probable first."""
    probability: np.ndarray
    """float32 (n, top)"""
    angle: np.ndarray
    """float32 (n,), in radians to the first cluster's mean."""
    outlier: np.ndarray
    """bool (n, 1); or (n, 0)."""
    levels: np.ndarray
    """int32 (n, levels): the topic at each level."""
    place: np.ndarray
    """float32 (n, 2), on the map; or (n, 0)."""

    def columns(self) -> dict[str, np.ndarray]:
        columns = {"label": self.label[:, 0], "probability": self.probability[:, 0]}
        columns["angle"] = self.angle
        for rank in range(1, self.label.shape[1]):
            columns[f"label_{rank + 1}"] = self.label[:, rank]
            columns[f"probability_{rank + 1}"] = self.probability[:, rank]
        columns |= zip(["outlier"], self.outlier.T, strict=False)
        columns |= {level_name(level): ids for level, ids in enumerate(self.levels.T, 1)}
        return columns | dict(zip("xy", self.place.T, strict=False))


def level_name(level: int) -> str:
    return f"level_{level}"


class Extras(NamedTuple):
    """What a user asks for beside the labels."""

    levels: bool = False
    map: bool = False
    titles: bool = False
    columns: tuple[str, ...] = ()


NO_EXTRAS = Extras()


class Wanted(NamedTuple):
    """What an output is to hold beside each row's label."""

    top: int = 1
    outliers: bool = False
    levels: tuple[int, ...] = ()
    map: bool = False
    titles: tuple[str, ...] = ()
    """One for each label."""
    columns: tuple[str, ...] = ()
    """Of the input."""

    @property
    def types(self) -> dict[str, np.dtype]:
        """All columns but the row's number, and those that come from the input."""
        ranked = np.empty((0, self.top), "<i4"), np.empty((0, self.top), "<f4")
        more = np.empty((0, len(self.levels)), "<i4"), np.empty((0, 2 * self.map), "<f4")
        none = Labels(*ranked, np.empty(0, "<f4"), np.empty((0, int(self.outliers)), bool), *more)
        types = {name: array.dtype for name, array in none.columns().items()}
        return types | ({TITLE: np.dtype(str)} if self.titles else {})

    def columns_of(self, labels: Labels) -> dict[str, np.ndarray]:
        columns = labels.columns()
        if self.titles:
            own = columns["label"]
            columns[TITLE] = pa.array(self.titles, pa.string()).take(pa.array(own, mask=own < 0))
        return columns


LABELS_ALONE = Wanted()


def fill_of(dtype: np.dtype) -> float:
    """What a lost chunk would read as: invalid rows, never a cluster."""
    return {"b": False, "i": -1, "f": np.nan}[dtype.kind]


class Origin(NamedTuple):
    """Whose labels an output holds, and of which rows. CSV and .npy have no room to say it."""

    fit: str = ""
    refitted_at: str = ""
    cut: str = ""
    """The number of a level; or "n" and the number of topics."""
    order: str = ""
    """The digest of all its rows in their order, in hexadecimal, if that is known."""
    follows: str = ""
    """That of the rows which were there before it was last extended."""
    named: str = ""
    """A digest of the names that a user has given the model's clusters."""

    @classmethod
    def of(cls, text: str | None) -> "Origin":
        return cls(*(text or "").split("-")[: len(cls._fields)])

    def __str__(self) -> str:
        return "-".join(self)


class Earlier(NamedTuple):
    """An output that is there already."""

    n_rows: int
    """Those that are finished."""
    columns: list[str]
    types: Mapping[str, pa.DataType] = {}
    """Where the format has any."""
    origin: Origin = Origin()
