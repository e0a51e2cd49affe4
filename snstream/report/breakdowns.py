"""A cluster's rows by a column: by its values or tags, by period, or their mean of a number.

Each is a sparse matrix with a row for each cluster, so it adds up like any statistic. The values
or periods that get a column are found beforehand, from a reading of that one column.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from snstream.errors import DataError, listed
from snstream.execution.executor import Executor
from snstream.execution.plan import part_edges
from snstream.io.columns.tags import class_names, has_lists, read_tags
from snstream.io.columns.types import is_number
from snstream.io.columns.values import kind_of, read_values
from snstream.io.sources.base import Source
from snstream.io.sources.choosing.ids import check_column
from snstream.report.periods import PERIODS, first_and_last, wall_times
from snstream.report.texts import Column

T = TypeVar("T")

MOST_VALUES = 256
"""The commonest get a count of their own, and the others one together."""
_COUNTED, _WATCHED = 4 * MOST_VALUES, 1 << 14
"""Values that the pass counts exactly; and those that the search for them keeps. That finds any
value that more than one row in as many has."""
_CHARTED_PERIODS = 120  # ten years of months: about what a small chart can show
_MOST_PERIODS = 20_000  # each gets a column
_UNASKED_PERIODS = "hour", "day", "month", "year"
_COUNTS = pa.list_(pa.struct({"value": pa.string(), "rows": pa.int64()}))


class Asked(NamedTuple):
    column: str
    way: str | None
    """A period, or "value"."""


class Counted(NamedTuple):
    """A finished breakdown of some clusters."""

    facts: dict[str, Any]
    """Its `column` and `kind`, and what all clusters share."""
    counts: sparse.csr_array
    """The rows with each of the facts' `values`; or the sum of a number, and its rows."""

    def for_table(self) -> tuple[pa.Array, dict[str, Any]]:
        if self.facts["kind"] == "mean":
            sums, counts = self.counts.toarray().T
            means = pa.array(sums / np.maximum(counts, 1), mask=counts == 0)
            return means, self.facts | {"rows": counts.astype(int).tolist()}
        counts, values = self.counts.sorted_indices(), pa.array(self.facts["values"], pa.string())
        fields = values.take(counts.indices), pa.array(counts.data, pa.int64())
        entries = pa.StructArray.from_arrays(fields, fields=list(_COUNTS.value_type))
        return pa.ListArray.from_arrays(counts.indptr.astype(np.int32), entries), self.facts


@dataclass(eq=False)
class Breakdown(ABC):
    name: str
    kind: str
    column: Column

    @abstractmethod
    def tally(self, labels: np.ndarray, values: pa.Array, count: int) -> sparse.csr_array:
        """For valid rows, among `count` clusters."""

    @abstractmethod
    def finished(self, tally: sparse.csr_array) -> Counted: ...

    def _counted(self, counts: sparse.csr_array, **facts: Any) -> Counted:
        if "values" in facts:
            facts["rows"] = counts.sum(axis=0).tolist()
        return Counted({"column": self.name, "kind": self.kind, **facts}, counts)


class _Means(Breakdown):
    def tally(self, labels: np.ndarray, values: pa.Array, count: int) -> sparse.csr_array:
        numbers = values.to_numpy(zero_copy_only=False)
        given = ~np.isnan(numbers)
        sums = (np.bincount(labels[given], each, count) for each in (numbers[given], None))
        return sparse.csr_array(np.column_stack(list(sums)))

    def finished(self, tally: sparse.csr_array) -> Counted:
        total, count = tally.toarray().sum(axis=0)
        return self._counted(tally, mean=float(total / count) if count else None)


@dataclass(eq=False)
class _Values(Breakdown):
    """The tally's columns are these values, then the others together, and then the nulls."""

    values: pa.Array

    def tally(self, labels: np.ndarray, values: pa.Array, count: int) -> sparse.csr_array:
        lengths, tags = pc.list_value_length(values).to_numpy(), values.flatten()
        rows = np.arange(len(labels)).repeat(lengths)
        codes = pc.index_in(tags, self.values).fill_null(len(self.values)).to_numpy()
        if self.kind == "tags":  # One that a row has twice counts once.
            own = tags.dictionary_encode().indices.to_numpy()
            firsts = np.unique(rows << 32 | own, return_index=True)[1]
            rows, codes = rows[firsts], codes[firsts]
        without = np.flatnonzero(lengths == 0)
        codes = np.append(codes, np.full(len(without), len(self.values) + 1))
        return _ones(labels[np.append(rows, without)], codes, (count, len(self.values) + 2))

    def finished(self, tally: sparse.csr_array) -> Counted:
        count = len(self.values)
        kept = np.argsort(-tally.sum(axis=0)[:count], kind="stable")[:MOST_VALUES]
        names = self.values.take(kept).to_pylist()
        others = "(other)"
        while others in names:
            others = f"({others})"
        column_of = np.append(np.full(count + 1, len(kept)), len(kept) + 1)
        column_of[kept] = np.arange(len(kept))
        joining = _ones(np.arange(count + 2), column_of, (count + 2, len(kept) + 2))
        return self._counted(tally @ joining, others=others, values=[*names, others, None])


@dataclass(eq=False)
class _Periods(Breakdown):
    """The tally's columns are these periods, and then the nulls."""

    numbers: range

    def tally(self, labels: np.ndarray, values: pa.Array, count: int) -> sparse.csr_array:
        times, n_periods = wall_times(values), len(self.numbers)
        codes = PERIODS[self.kind].numbers(times) - self.numbers.start
        return _ones(labels, np.where(np.isnat(times), n_periods, codes), (count, n_periods + 1))

    def finished(self, tally: sparse.csr_array) -> Counted:
        return self._counted(tally, values=[*map(PERIODS[self.kind].name, self.numbers), None])


def _ones(labels: np.ndarray, codes: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(labels), np.int64), (labels, codes)), shape)


def columns_asked(source: Source, by: Any) -> list[Asked]:
    if by is None:
        return []
    names = list(by) if isinstance(by, Iterable) and not isinstance(by, str) else [by]
    if not all(isinstance(name, str) for name in names):
        raise ValueError(f"by must be the name of a column, or a list of names, not {by!r}")
    return list(dict.fromkeys(_parsed(source, name) for name in names))


def _parsed(source: Source, name: str) -> Asked:
    column, colon, way = name.rpartition(":")
    if name in source.side_columns or not colon:
        column, way = name, ""
    check_column(source, column)
    if (way := way.strip().lower()) and way not in (ways := [*PERIODS, "value"]):
        raise ValueError(f"in {name!r}, one of {listed(ways)} must follow the colon")
    return Asked(column, way or None)


def breakdown_by(executor: Executor, asked: Asked) -> Breakdown:
    (name, way), source = asked, executor.source
    names, is_tagged = class_names(source, name), has_lists(source, name)
    kind = pa.string() if way == "value" or is_tagged or any(names) else kind_of(source, name)
    if way in PERIODS and not pa.types.is_temporal(kind):
        raise DataError(
            f"column {name!r} of {source.name} is not all dates or times, so it has no {way}s. "
            f"{name}:value counts each of its values"
        )
    if kind == pa.string():
        column = Column(partial(read_tags, source, name, names))
        commonest = _surveyed(executor, column, _value_counts, _with_commonest)
        values = commonest["values"][:_COUNTED].combine_chunks()
        return _Values(name, "tags" if is_tagged else "value", column, values)
    column = Column(partial(read_values, source, name, kind))
    if is_number(kind):
        return _Means(name, "mean", column)
    times = _surveyed(executor, column, wall_times, first_and_last)
    for period in [way] if way else _UNASKED_PERIODS[pa.types.is_date(kind) :]:
        first, last = PERIODS[period].numbers(times).tolist() or (0, -1)
        if last - first < _CHARTED_PERIODS:
            break
    if last - first >= _MOST_PERIODS:
        raise DataError(
            f"column {name!r} of {source.name} runs from {times[0]} to {times[1]}, which is more "
            f"than {_MOST_PERIODS:,} {period}s"
        )
    return _Periods(name, period, column, range(first, last + 1))


def _surveyed(
    executor: Executor, column: Column, of: Callable[[pa.Array], T], join: Callable[[T, T], T]
) -> T:
    """The threads or workers read that column alone."""
    parts = [range(*ends) for ends in pairwise(part_edges(executor.spans).tolist())]
    return reduce(join, executor.map(partial(_survey, column, of, join), parts, 0, lambda x: x))


def _survey(
    column: Column, of: Callable[[pa.Array], T], join: Callable[[T, T], T], rows: range
) -> T:
    assert column.pieces_of is not None
    found = map(of, column.pieces_of(rows))
    first = next(found)
    return reduce(join, found, join(first, first[:0]))  # type: ignore[index]


def _value_counts(values: pa.Array) -> pa.Table:
    return pa.Table.from_struct_array(values.flatten().value_counts())


def _with_commonest(earlier: pa.Table, later: pa.Table) -> pa.Table:
    """The summary of Misra and Gries: what the first that is dropped has, all others lose."""
    # The copy aligns buffers that came from a worker, of which Arrow would else warn.
    both = pa.concat_tables([earlier, later]).combine_chunks()
    summed = both.group_by("values", use_threads=False).aggregate([("counts", "sum")])
    summed = summed.sort_by([("counts_sum", "descending"), ("values", "ascending")])
    counts = summed["counts_sum"].to_numpy()
    lost = counts[_WATCHED] if len(counts) > _WATCHED else 0
    return pa.table({"values": summed["values"][:_WATCHED], "counts": counts[:_WATCHED] - lost})
