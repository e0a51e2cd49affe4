"""A column's values as 64-bit keys: in the order of numbers and times, or to tell texts apart."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa

from snstream.errors import DataError
from snstream.io.columns.types import common_type, types_of
from snstream.io.columns.values import TIMES, kind_of, read_values
from snstream.io.sources.base import Source
from snstream.io.sources.choosing.ids import check_column

LOWEST, HIGHEST = np.iinfo(np.int64).min, np.iinfo(np.int64).max
_HASH_FACTORS = np.random.PCG64(0).random_raw(256).view(np.int64)


def text_keys(texts: pa.Array) -> np.ndarray:
    """Each byte times the factor for its place, summed. Python's hash would vary by process."""
    starts = np.frombuffer(texts.buffers()[1], np.int32, len(texts) + 1, 4 * texts.offset)
    letters = np.frombuffer(texts.buffers()[2] or b"", np.uint8)[starts[0] : starts[-1]]
    starts = starts - starts[0]
    places = np.arange(len(letters)) - starts[:-1].repeat(np.diff(starts))
    sums = np.cumsum(np.append(0, letters * _HASH_FACTORS.take(places, mode="wrap")))
    return np.diff(sums[starts])


def rising_keys(numbers: np.ndarray) -> np.ndarray:
    """In the order of the numbers, and as distinct: floats would round large integers."""
    if numbers.dtype == np.uint64:
        return numbers.view(np.int64) ^ LOWEST
    if numbers.dtype.kind != "f":
        return numbers.astype(np.int64)
    bits = (numbers.astype(np.float64) + 0).view(np.int64)  # no negative zero
    return np.where(bits < 0, bits ^ HIGHEST, bits)


@dataclass(frozen=True)
class Merit:
    """A column that ranks the rows, the highest first. Nulls and NaN come last."""

    source: Source
    name: str
    kind: pa.DataType

    @classmethod
    def of(cls, source: Source, name: str) -> Self:
        check_column(source, name, " to rank the rows by")
        kind = common_type(source, name)
        if not (pa.types.is_integer(kind) or pa.types.is_temporal(kind) or kind == pa.bool_()):
            # Whole numbers come first, since a float would round those of 19 digits.
            kind = kind_of(
                source, name, [pa.int64(), pa.uint64(), pa.float64(), pa.bool_(), *TIMES]
            )
        if kind == pa.string():
            kinds = " and ".join(sorted(map(str, types_of(source, name)))) or "only nulls"
            raise DataError(
                f"the column {name!r} of {source.name} cannot rank the rows: it holds {kinds}, and "
                "not all of it is numbers, or times such as 2024-01-31 or 2024-01-31T12:00"
            )
        return cls(source, name, kind)

    def keys(self, rows: range) -> Iterator[pa.Array]:
        """The best row has the lowest."""
        for values in read_values(self.source, self.name, self.kind, rows):
            missing = values.is_null(nan_is_null=True).to_numpy(zero_copy_only=False)
            if pa.types.is_temporal(self.kind):
                values = values.view(pa.int32() if self.kind.bit_width == 32 else pa.int64())
            numbers = values.filter(~missing).to_numpy(zero_copy_only=False)
            keys = np.full(len(values), HIGHEST)
            keys[~missing] = ~rising_keys(numbers)
            yield pa.array(keys)
