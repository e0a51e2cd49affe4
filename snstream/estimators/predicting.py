"""What every fitted estimator says about rows."""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Real
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.typing import NDArray

from snstream.estimators.holding import (
    Columns,
    Floats,
    Holder,
    Labels,
    StorageOptions,
)
from snstream.estimators.opening import open_for
from snstream.execution.assign import Pick, best_label
from snstream.io.outputs.labels.columns import Extras
from snstream.io.sources.base import Source
from snstream.io.sources.opening import is_dask_frame, open_source
from snstream.io.storage.places import PathLike, Place
from snstream.kernels.tiles.layout import Assignments
from snstream.workflows import label
from snstream.workflows.limits import check_options
from snstream.workflows.validation import flag

if TYPE_CHECKING:
    from dask.array import Array as DaskArray


class Predictor(Holder):
    """For a Dask array, the methods with a result for each row give a lazy Dask array.

    With `recall` below 1, a few of its blocks are read at once, to set the routes.
    """

    @overload
    def predict(self, X: DaskArray, *, allow_foreign: bool = False) -> DaskArray: ...
    @overload
    def predict(
        self, X: object, *, allow_foreign: bool = False, storage_options: StorageOptions = None
    ) -> Labels: ...
    @overload
    def predict(
        self,
        X: object,
        out: PathLike,
        *,
        top: int = 1,
        outliers: float | None = None,
        levels: bool = False,
        map: bool = False,
        titles: bool = False,
        columns: Columns = None,
        allow_foreign: bool = False,
        storage_options: StorageOptions = None,
    ) -> None: ...
    def predict(
        self,
        X: object,
        out: PathLike | None = None,
        *,
        top: int = 1,
        outliers: float | None = None,
        levels: bool = False,
        map: bool = False,
        titles: bool = False,
        columns: Columns = None,
        allow_foreign: bool = False,
        storage_options: StorageOptions = None,
    ) -> Any:
        """Each row's likeliest cluster, or -1 for a skipped row.

        With `out` (.zarr, .parquet, .csv, .npy, or no suffix for a folder of Parquet parts) the
        labels are streamed there, replacing what it held, and nothing is returned. It can also
        hold the `top` likeliest clusters, and a flag for the rows that
        `flag_outliers(X, outliers)` would mark. For a model of topics, `levels` adds the
        columns ``level_1``, ``level_2``, ..., with the labels of ``cut(level=1)`` and so on.
        `map` adds ``x`` and ``y``, the row's place on the map. `titles` adds the ``title`` that the
        model keeps, and `columns` copies those of `X`.

        Rows that plainly come from another embedding model are refused without `allow_foreign`.
        """
        extras = extras_of(levels, map, titles, columns)
        given = extras._asdict() | {"columns": extras.columns or None}
        check_options({"out": out, "top": top, "outliers": outliers, **given}, "predict")
        model = self._model.allowing(allow_foreign)
        model.check_titled(extras)
        lazy = out is None and label.is_dask_array(X)
        rows: Any = X if lazy else open_for(X, storage_options, out)
        if out is None:
            return self._for_each_row(rows, 1, best_label, allow_foreign)
        executor = model.settings.executor(model.accepted(rows))
        place = Place.of(out, storage_options)
        resume = model.settings.checkpoint is not None
        label.label_to(model, executor, place, top, outliers, resume, extras=extras)
        return None

    def label(
        self,
        X: object,
        *,
        top: int = 1,
        outliers: float | None = None,
        levels: bool = False,
        map: bool = False,
        titles: bool = False,
        columns: Columns = None,
        allow_foreign: bool = False,
        storage_options: StorageOptions = None,
    ) -> Any:
        """The Arrow table that `predict` would write to a Parquet file. A vector is one row.

        For a Dask frame or series it is a lazy frame, with the same partitions and index.
        """
        model, extras = self._model.allowing(allow_foreign), extras_of(levels, map, titles, columns)
        if is_dask_frame(X) or (isinstance(X, Source) and is_dask_frame(getattr(X, "frame", None))):
            from snstream.workflows.lazy_frames import label_lazily

            return label_lazily(model, X, top, outliers, extras)
        is_listed = isinstance(X, list | tuple) and X and isinstance(X[0], Real)
        if is_listed or (isinstance(X, np.ndarray) and X.ndim == 1 and X.dtype != object):
            X = np.asarray(X)[None]
        source = open_source(X, storage_options=storage_options)
        return label.label_table(model, source, top, outliers, extras)

    @overload
    def outlier_scores(self, X: DaskArray) -> DaskArray: ...
    @overload
    def outlier_scores(self, X: object) -> Floats: ...
    def outlier_scores(self, X: object) -> Any:
        """Each row's angle to the mean of its cluster, or to a topic model's nearest component.

        The larger, the more unusual.
        """
        return self._for_each_row(X, 1, _own_angle)

    @overload
    def flag_outliers(self, X: DaskArray, share: float = 0.02) -> DaskArray: ...
    @overload
    def flag_outliers(self, X: object, share: float = 0.02) -> NDArray[np.bool_]: ...
    def flag_outliers(self, X: object, share: float = 0.02) -> Any:
        """Whether each row lies farther from its mean than all but `share` of the fitted rows."""
        return label.outlier_angle(self._model, share) < self.outlier_scores(X)

    def _for_each_row(
        self, X: Any, top: int | None, pick: Pick, allow_foreign: bool = True, **more: Any
    ) -> Any:
        """Foreign rows are allowed where the result tells how far out they lie."""
        if label.is_dask_array(X):
            shape = "unknown shape" if np.isnan(X.shape).any() else "known shape"
            self._model.settings.check_for("lazy result", shape)
        return label.for_each_row(self._model.allowing(allow_foreign), X, top, pick, **more)


def extras_of(levels: Any, on_map: Any, titles: Any, columns: Any) -> Extras:
    names = [columns] if isinstance(columns, str) else () if columns is None else columns
    names = tuple(names) if isinstance(names, Iterable) else (names,)
    if not all(isinstance(name, str) for name in names):
        raise ValueError(f"columns must be names of columns, not {columns!r}")
    return Extras(flag("levels", levels), flag("map", on_map), flag("titles", titles), names)


def _own_angle(found: Assignments) -> tuple[np.ndarray]:
    return (found.angle[:, 0],)
