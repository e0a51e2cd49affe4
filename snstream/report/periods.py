"""Cutting times into hours, days, weeks, months, quarters or years."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc


class Period(NamedTuple):
    """So many of NumPy's `unit`. One of them began `shift` units before 1970."""

    unit: str
    length: int = 1
    shift: int = 0

    def numbers(self, times: np.ndarray) -> np.ndarray:
        return (
            times.astype(f"datetime64[{self.unit}]").astype(np.int64) + self.shift
        ) // self.length

    def name(self, number: int) -> str:
        """A week is called after its Monday."""
        start = str(np.datetime64(number * self.length - self.shift, self.unit))  # type: ignore[call-overload]
        return f"{start[:-3]}-Q{number % 4 + 1}" if self == PERIODS["quarter"] else start


PERIODS = {
    "hour": Period("h"),
    "day": Period("D"),
    "week": Period("D", 7, 3),
    "month": Period("M"),
    "quarter": Period("M", 3),
    "year": Period("Y"),
}


def wall_times(values: pa.Array) -> np.ndarray:
    """As the clocks of the column's own time zone show them."""
    if getattr(values.type, "tz", None):
        values = pc.local_timestamp(values)
    return values.to_numpy(zero_copy_only=False).astype("datetime64[s]")


def first_and_last(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    times = np.append(earlier, later)
    times = times[~np.isnat(times)]
    return np.array([times.min(), times.max()]) if len(times) else times
