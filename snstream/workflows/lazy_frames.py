"""The labels of a Dask frame, as a frame that is computed partition by partition on demand."""

import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
from dask.dataframe.utils import make_meta

from snstream.execution.job import Dataset
from snstream.execution.local import LocalExecutor
from snstream.execution.resources import Resources
from snstream.io.columns.types import check_ids
from snstream.io.outputs.labels.columns import Extras, Wanted
from snstream.io.outputs.row_tables import Columns, column_names
from snstream.io.sources.arrays.memory import ArraySource
from snstream.io.sources.base import Rows, Source
from snstream.io.sources.choosing.ids import check_column, choose_id
from snstream.io.sources.choosing.names import is_vector_name
from snstream.io.sources.dask.frames import DaskFrameSource
from snstream.io.sources.opening import open_source
from snstream.workflows.label import outlier_angle, results_of
from snstream.workflows.model import Model

_OWN = "_snstream_"
"""Begins the name of a result, for as long as it stands beside the frame's own columns."""


def label_lazily(model: Model, X: Any, top: Any, outliers: Any, extras: Extras) -> Any:
    """`X` may also be the source of a frame, which then says how it is read."""
    frame, options = (X.frame, X.options) if isinstance(X, DaskFrameSource) else (X, {})
    frame = frame.to_frame() if frame.ndim == 1 else frame
    model.check_titled(extras)
    wanted = model.wanted(top, outliers, extras)
    angle = None if outliers is None else outlier_angle(model, outliers)
    outline = _Outline(frame)
    choose_id([outline], options.get("id_column"))
    if outline.id_doubt is not None:
        check_ids(outline)
    for name in wanted.columns:
        check_column(outline, name)
    work = dask.delayed(_Work(model, wanted, angle, options), traverse=False)
    meta = _beside(make_meta(frame), _no_results(wanted))
    # Dask computes a merge or a shuffle twice, in two orders, if its users need different columns.
    # With all of them in the result, it does not.
    both = frame.map_partitions(_labelled, work, meta=meta, enforce_metadata=False)
    names = column_names(wanted.types, outline.id_column, False, wanted.columns)
    picked = {
        _OWN + name if own is None else outline.labels[own]: name
        for name, own in names.items()
        if own is None or own in outline.labels  # The index stays the index.
    }
    return both[list(picked)].rename(columns=picked)


class _Outline(Source):
    """A frame's columns. It is computed only if several of their names could be that of the ids."""

    name, n_rows = "X", sys.maxsize

    def __init__(self, frame: Any) -> None:
        self.frame, self.labels = frame, {str(label): label for label in frame.columns}
        self.index_column = None if frame.index.name is None else str(frame.index.name)
        self.side_columns = tuple(filter(None, dict.fromkeys([*self.labels, self.index_column])))

    def read(self, start: int, stop: int, *, reuse: bool = False) -> Iterator[Rows]:
        raise TypeError("the rows of a lazy frame are read by its tasks")

    def read_stored_column(self, name: str, start: int, stop: int) -> Iterator[pa.Array]:
        frame = self.frame
        values = frame[self.labels[name]] if name in self.labels else frame.index.to_series()
        head = values.partitions[0].map_partitions(pd.Series.head, stop, meta=make_meta(values))
        yield pa.array(map(str, head.compute()), pa.string())


@dataclass(frozen=True, eq=False)
class _Work:
    model: Model
    wanted: Wanted
    angle: float | None
    options: Mapping[str, Any]

    def __sizeof__(self) -> int:
        return self.model.fitted.parameters.means.nbytes


def _labelled(partition: Any, work: _Work, partition_info: Any = None) -> Any:
    if not len(partition):
        return _beside(partition, _no_results(work.wanted))
    model, source = work.model, _source_of(partition, work)
    source.name = f"X, partition {partition_info['number']}"
    data = Dataset(model.accepted(source), None, model.settings.skips_invalid)
    executor = LocalExecutor(data, Resources.of(n_jobs=1))
    return _beside(partition, results_of(model, executor, work.wanted, work.angle))


def _source_of(partition: Any, work: _Work) -> Source:
    """A partition whose vectors are all null cannot tell which column has them."""
    asked = work.options.get("column")
    named = [x for x in partition if (x == asked if asked else is_vector_name(str(x)))]
    likely = partition if partition.shape[1] == 1 else partition[named]
    if likely.shape[1] and likely.isna().all(axis=None):
        return ArraySource(np.broadcast_to(np.nan, (len(partition), work.model.no_rows.n_columns)))
    return open_source(partition, **work.options)


def _no_results(wanted: Wanted) -> Columns:
    return {name: pa.array([], pa.from_numpy_dtype(kind)) for name, kind in wanted.types.items()}


def _beside(partition: Any, results: Columns) -> Any:
    return partition.assign(**{_OWN + name: _for_pandas(own) for name, own in results.items()})


def _for_pandas(values: Any) -> Any:
    is_text = getattr(values, "type", None) == pa.string()
    return pd.array(values, "string[pyarrow]") if is_text else np.asarray(values)
