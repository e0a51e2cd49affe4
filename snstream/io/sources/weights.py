"""A weight for each row, read range by range wherever the rows are: from a column or an array."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NoReturn, Self

import numpy as np

from snstream.errors import DataError
from snstream.io.sources.base import Source, overlaps
from snstream.io.sources.choosing.ids import check_column
from snstream.io.sources.opening import check_lined_up, is_a, is_dask_frame

_NAME = "sample_weight"


class Weights(ABC):
    source: Source | None = None
    """That from which they are read, if any."""
    _ranges: tuple[Sequence[range], np.ndarray] | None = None
    """Where only some rows count: their ranges, and the offsets of those when laid end to end."""

    @abstractmethod
    def _read(self, start: int, stop: int) -> np.ndarray:
        """As float64, with NaN for a gap."""

    def _locate(self, row: int) -> str:
        return f"{_NAME}, row {row}"

    def read(self, start: int, stop: int) -> np.ndarray:
        return np.concatenate([self._checked(*rows) for rows in self._row_ranges(start, stop)])

    def block_keys(self, start: int, stop: int) -> list[Any]:
        if (source := self.source) is None or source.blocks is None:
            return []
        return [key for rows in self._row_ranges(start, stop) for key in source.block_keys(*rows)]

    def within(self, ranges: Sequence[range]) -> Self:
        """The weights of these rows alone, one range after the other."""
        some = copy.copy(self)
        some._ranges = ranges, np.cumsum([0, *map(len, ranges)])
        return some

    def _row_ranges(self, start: int, stop: int) -> list[tuple[int, int]]:
        if self._ranges is None:
            return [(start, stop)]
        ranges, offsets = self._ranges
        found = overlaps(offsets, start, stop)
        return [(ranges[i].start + low, ranges[i].start + high) for i, low, high in found]

    def _checked(self, start: int, stop: int) -> np.ndarray:
        values = self._read(start, stop)
        if not (usable := (values >= 0) & (values < np.inf)).all():
            value = values[at := int(usable.argmin())]
            fault = "missing" if np.isnan(value) else "negative" if value < 0 else "not finite"
            self._refuse(start + at, fault)
        return values

    def _refuse(self, row: int, fault: str) -> NoReturn:
        raise DataError(f"{self._locate(row)} is {fault}. A weight is a number of 0 or more")


class ArrayWeights(Weights):
    """In this process's memory, and checked already."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values

    def _read(self, start: int, stop: int) -> np.ndarray:
        return self.values[start:stop]

    _checked = _read


class ColumnWeights(Weights):
    def __init__(self, source: Source, name: str) -> None:
        if name in source.dimension_names:
            raise DataError(
                f"the column {name!r} of {source.name} is read as a dimension, so it cannot "
                "hold the weights. Name the vectors' columns with --column (column=)"
            )
        check_column(source, name, " for the weights")
        self.source: Source = source
        self.name = name

    def _locate(self, row: int) -> str:
        return f"{self.source.locate(row)}: the weight in {self.name!r}"

    def _read(self, start: int, stop: int) -> np.ndarray:
        from snstream.io.sources.tables.numbers import as_numbers, counting_from

        parts, row = [], start
        for piece in self.source.read_column(self.name, start, stop):
            parts.append(as_numbers(piece, counting_from(row, self._locate)))
            row += len(piece)
        if row != stop:
            self._refuse(row, "missing")
        return np.concatenate(parts)


class ZarrWeights(Weights):
    def __init__(self, array: Any) -> None:
        from snstream.io.sources.zarr.chunks import Chunks
        from snstream.io.sources.zarr.opening import pinned

        self.chunks = Chunks(pinned(array), _NAME)

    def _read(self, start: int, stop: int) -> np.ndarray:
        return self.chunks.read_line(slice(start, stop), strict=False).astype(np.float64)


class DaskWeights(Weights):
    def __init__(self, array: Any) -> None:
        from snstream.io.sources.dask.arrays import DaskSource

        self.source: Source = DaskSource(array.astype(np.float64)[:, None], _NAME)

    def _read(self, start: int, stop: int) -> np.ndarray:
        return np.concatenate(list(self.source.read(start, stop)))[:, 0]


def stored_weights(values: Any, source: Source) -> Weights | None:
    """For a column's name, a Zarr array, and a Dask array or series. None for whatever else."""
    if isinstance(values, str):
        return ColumnWeights(source, values)
    check_lined_up(source, values, _NAME, "Make them a column of X, and give its name")
    if is_dask_frame(values):
        values = values.to_dask_array()
    if is_a(values, "zarr", "Array"):
        return ZarrWeights(_one_for_each_row(values, source))
    if is_a(values, "dask.array", "Array"):
        sized = values.copy().compute_chunk_sizes() if np.isnan(values.shape).any() else values
        return DaskWeights(_one_for_each_row(sized, source))
    return None


def _one_for_each_row(array: Any, source: Source) -> Any:
    if array.shape != (source.n_rows,):
        raise ValueError(f"{_NAME} must have shape {(source.n_rows,)}, not {array.shape}")
    if array.dtype.kind in "USTcMm":
        raise ValueError(f"{_NAME} must hold numbers, not {array.dtype}")
    return array
