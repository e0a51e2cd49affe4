"""A cluster's rows by a column: by its values or by period, or their mean of a number.

Each is a sparse matrix with a row for each cluster, so it adds up like any statistic. The values
or periods that get a column are found beforehand, from a reading of that one column.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from snstream.errors import DataError
from snstream.execution.executor import Executor
from snstream.execution.plan import part_edges
from snstream.io.columns.types import is_number
from snstream.io.columns.values import kind_of, read_values
from snstream.io.sources.base import Source
from snstream.io.sources.choosing.ids import check_column
from snstream.report.texts import Column

T = TypeVar("T")

MOST_VALUES = 256
"""The commonest get a count of their own, and the others one together."""
_COUNTED, _WATCHED = 4 * MOST_VALUES, 1 << 14
"""Values that the pass counts exactly; and those that the search for them keeps. That finds any
value that more than one row in as many has."""
_MOST_PERIODS = 120  # ten years of months: about what a small chart can show
_MOST_YEARS = 20_000  # each gets a column
_PERIODS = {"h": "hour", "D": "day", "M": "month", "Y": "year"}
_COUNTS = pa.list_(pa.struct({"value": pa.string(), "rows": pa.int64()}))


@dataclass(eq=False)
class Breakdown(ABC):
    name: str
    column: Column

    @abstractmethod
    def tally(self, labels: np.ndarray, values: pa.Array, count: int) -> sparse.csr_array:
        """For valid rows, among `count` clusters."""

    @abstractmethod
    def result(self, tally: sparse.csr_array) -> tuple[pa.Array, dict[str, Any]]:
        """A value for each cluster, and what all share."""


class _Means(Breakdown):
    def tally(self, labels: np.ndarray, values: pa.Array, count: int) -> sparse.csr_array:
        numbers = values.to_numpy(zero_copy_only=False)
        given = ~np.isnan(numbers)
        sums = (np.bincount(labels[given], each, count) for each in (numbers[given], None))
        return sparse.csr_array(np.column_stack(list(sums)))

    def result(self, tally: sparse.csr_array) -> tuple[pa.Array, dict[str, Any]]:
        sums, counts = tally.toarray().T
        overall = float(sums.sum() / counts.sum()) if counts.any() else None
        means = pa.array(sums / np.maximum(counts, 1), mask=counts == 0)
        return means, {"kind": "mean", "mean": overall, "rows": counts.astype(int).tolist()}


@dataclass(eq=False)
class _Values(Breakdown):
    """The tally's columns are these values, then the others together, and then the nulls."""

    values: pa.Array

    def tally(self, labels: np.ndarray, values: pa.Array, count: int) -> sparse.csr_array:
        codes = pc.index_in(values, self.values).fill_null(len(self.values)).to_numpy()
        nulls = values.is_null().to_numpy(zero_copy_only=False)
        return _counted(labels, codes + nulls, (count, len(self.values) + 2))

    def result(self, tally: sparse.csr_array) -> tuple[pa.Array, dict[str, Any]]:
        count = len(self.values)
        kept = np.argsort(-tally.sum(axis=0)[:count], kind="stable")[:MOST_VALUES]
        names = self.values.take(kept).to_pylist()
        others = "(other)"
        while others in names:
            others = f"({others})"
        column_of = np.append(np.full(count + 1, len(kept)), len(kept) + 1)
        column_of[kept] = np.arange(len(kept))
        joining = _counted(np.arange(count + 2), column_of, (count + 2, len(kept) + 2))
        return _listed(tally @ joining, [*names, others, None], {"kind": "value", "others": others})


@dataclass(eq=False)
class _Periods(Breakdown):
    """The tally's columns are these periods, and then the nulls."""

    periods: np.ndarray

    def tally(self, labels: np.ndarray, values: pa.Array, count: int) -> sparse.csr_array:
        # Not-a-time sorts last.
        codes = np.searchsorted(self.periods, _wall_times(values).astype(self.periods.dtype))
        return _counted(labels, codes, (count, len(self.periods) + 1))

    def result(self, tally: sparse.csr_array) -> tuple[pa.Array, dict[str, Any]]:
        unit = np.datetime_data(self.periods.dtype)[0]
        return _listed(tally, [*map(str, self.periods), None], {"kind": _PERIODS[unit]})


def _counted(labels: np.ndarray, codes: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(labels), np.int64), (labels, codes)), shape)


def _listed(
    tally: sparse.csr_array, names: list[str | None], facts: dict[str, Any]
) -> tuple[pa.Array, dict[str, Any]]:
    tally = tally.sorted_indices()
    fields = pa.array(names, pa.string()).take(tally.indices), pa.array(tally.data, pa.int64())
    entries = pa.StructArray.from_arrays(fields, fields=list(_COUNTS.value_type))
    totals = {"values": names, "rows": tally.sum(axis=0).tolist()}
    return pa.ListArray.from_arrays(tally.indptr.astype(np.int32), entries), facts | totals


def columns_asked(source: Source, by: Any) -> list[str]:
    if by is None:
        return []
    names = list(by) if isinstance(by, Iterable) and not isinstance(by, str) else [by]
    if not all(isinstance(name, str) for name in names):
        raise ValueError(f"by must be the name of a column, or a list of names, not {by!r}")
    for name in names:
        check_column(source, name)
    return list(dict.fromkeys(names))


def breakdown_by(executor: Executor, name: str) -> Breakdown:
    kind = kind_of(executor.source, name)
    column = Column(partial(read_values, executor.source, name, kind))
    if is_number(kind):
        return _Means(name, column)
    if kind == pa.string():
        commonest = _surveyed(executor, name, kind, _value_counts, _with_commonest)
        return _Values(name, column, commonest["values"][:_COUNTED].combine_chunks())
    times = _surveyed(executor, name, kind, _wall_times, _first_and_last)
    for unit in _PERIODS if pa.types.is_timestamp(kind) else "DMY":
        ends = times.astype(f"datetime64[{unit}]")
        if not len(ends) or (ends[1] - ends[0]).astype(int) < _MOST_PERIODS:
            break
    if len(ends) and (ends[1] - ends[0]).astype(int) > _MOST_YEARS:
        raise DataError(
            f"column {name!r} of {executor.source.name} spans the years {ends[0]} to {ends[1]}"
        )
    return _Periods(name, column, np.arange(ends[0], ends[1] + 1) if len(ends) else ends)


def _surveyed(
    executor: Executor,
    name: str,
    kind: pa.DataType,
    of: Callable[[pa.Array], T],
    join: Callable[[T, T], T],
) -> T:
    """The threads or workers read that column alone."""
    parts = [range(*ends) for ends in pairwise(part_edges(executor.spans).tolist())]
    work = partial(_survey, executor.source, name, kind, of, join)
    return reduce(join, executor.map(work, parts, 0, lambda rows: rows))


def _survey(
    source: Source,
    name: str,
    kind: pa.DataType,
    of: Callable[[pa.Array], T],
    join: Callable[[T, T], T],
    rows: range,
) -> T:
    return reduce(join, map(of, read_values(source, name, kind, rows)), of(pa.array([], kind)))


def _value_counts(values: pa.Array) -> pa.Table:
    return pa.Table.from_struct_array(values.drop_null().value_counts())


def _with_commonest(earlier: pa.Table, later: pa.Table) -> pa.Table:
    """The summary of Misra and Gries: what the first that is dropped has, all others lose."""
    both = pa.concat_tables([earlier, later]).group_by("values", use_threads=False)
    summed = both.aggregate([("counts", "sum")]).sort_by(
        [("counts_sum", "descending"), ("values", "ascending")]
    )
    counts = summed["counts_sum"].to_numpy()
    lost = counts[_WATCHED] if len(counts) > _WATCHED else 0
    return pa.table({"values": summed["values"][:_WATCHED], "counts": counts[:_WATCHED] - lost})


def _wall_times(values: pa.Array) -> np.ndarray:
    """As the clocks of the column's own time zone show them."""
    if getattr(values.type, "tz", None):
        values = pc.local_timestamp(values)
    return values.to_numpy(zero_copy_only=False).astype("datetime64[s]")


def _first_and_last(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    times = np.append(earlier, later)
    times = times[~np.isnat(times)]
    return np.array([times.min(), times.max()]) if len(times) else times
