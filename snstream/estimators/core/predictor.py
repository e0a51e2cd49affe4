"""What every fitted estimator can say about rows."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from snstream.errors import DataError
from snstream.execution.assign import Assign, Evaluate, Likelihood, Pick, assign_all
from snstream.execution.choice import executor_for
from snstream.execution.executor import Executor
from snstream.execution.job import Dataset
from snstream.execution.labelling import Output, write_labels
from snstream.execution.resources import Resources
from snstream.fitting.checkpoint import data_digest
from snstream.io.outputs.model_file import revision_of
from snstream.io.sources.base import Source
from snstream.io.sources.opening import open_source
from snstream.io.storage.places import PathLike, Place
from snstream.kernels.layout import Assignments
from snstream.kernels.scorer import Scorer
from snstream.model.angles import angle_quantile
from snstream.model.fitted import Fitted
from snstream.workflows import validation

StorageOptions = dict[str, Any] | None


class Predictor:
    """For a Dask array, the methods with a result for each row give a lazy Dask array."""

    on_invalid: str
    memory_limit: str | int | None
    n_jobs: int | None
    checkpoint: PathLike | None
    verbose: bool
    n_features_in_: int
    _fitted: Fitted
    _scorer: Scorer

    def predict(
        self,
        X: Any,
        out: PathLike | None = None,
        *,
        top: int = 1,
        outliers: float | None = None,
        storage_options: StorageOptions = None,
    ) -> Any:
        """Each row's likeliest cluster, or -1 for a skipped row.

        With `out` (.zarr, .parquet, .csv or .npy) the labels are streamed there, replacing what
        it held, and nothing is returned. The file can also hold the `top` likeliest clusters,
        and a flag for the rows that `flag_outliers(X, outliers)` would mark.
        """
        if out is None:
            if top != 1 or outliers is not None:
                raise ValueError("top and outliers need out; or use predict_proba, flag_outliers")
            return self._for_each_row(X, 1, _label, storage_options=storage_options)
        executor = self._executor(self._source(X, storage_options))
        place, resume = Place.of(out, storage_options), self.checkpoint is not None
        self._write_labels(executor, place, top, outliers, resume)
        return None

    def transform(self, X: Any) -> Any:
        """The angle from each row to each mean, in radians: shape (n, K)."""
        return self._for_each_row(X, None, _angles)

    def outlier_scores(self, X: Any) -> Any:
        """Each row's angle to the mean of its cluster. The larger, the more unusual."""
        return self._for_each_row(X, 1, _own_angle)

    def flag_outliers(self, X: Any, share: float = 0.02) -> Any:
        """Whether each row lies farther from its mean than all but `share` of the fitted rows."""
        threshold = self._outlier_angle(share)
        return self.outlier_scores(X) > threshold

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    @property
    def _title(self) -> str:
        """What messages call it."""
        return "the model"

    @property
    def _n_features_out(self) -> int:
        return self._fitted.parameters.n_components

    def _check_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():
            from sklearn.exceptions import NotFittedError

            raise NotFittedError(f"This {self._title} instance is not fitted yet: call `fit` first")

    def _outlier_angle(self, share: float) -> float:
        self._check_fitted()
        share = validation.number("the share of outliers", share, 0, 1)
        return angle_quantile(self._fitted.angles, 1 - share)

    def _checked_top(self, top: Any) -> int:
        self._check_fitted()
        return min(validation.whole_number("top", top), self._n_features_out)

    def _source(self, X: Any, storage_options: StorageOptions = None) -> Source:
        """Open rows that must have the model's columns."""
        self._check_fitted()
        source = open_source(X, storage_options=storage_options)
        self._check_width(source.n_columns, source.name)
        names, known = getattr(source, "feature_names", None), vars(self).get("feature_names_in_")
        if names and known is not None and list(names) != list(known):
            raise DataError(
                "The feature names should match those that were passed during fit, in the same "
                f"order: {source.name} starts with {list(names[:5])}, "
                f"the model with {list(known[:5])}"
            )
        return source

    def _check_width(self, n_columns: int, name: str) -> None:
        if n_columns != self.n_features_in_:
            raise DataError(
                f"{name} has {n_columns} features, but {self._title} is expecting "
                f"{self.n_features_in_} features as input"
            )

    def _skips_invalid(self) -> bool:
        return validation.skips_invalid(self.on_invalid)

    def _executor(self, source: Source, sample_weight: Any = None, keep: bool = False) -> Executor:
        run = self.on_invalid, self.memory_limit, self.n_jobs, bool(self.verbose)
        return open_executor(source, sample_weight, *run, keep=keep)

    def _for_each_row(
        self,
        X: Any,
        top: int | None,
        pick: Pick,
        finish: Callable[..., Any] = np.asarray,
        storage_options: StorageOptions = None,
    ) -> Any:
        """`finish` applied to what `pick` takes from the rows' `top` (None: all) assignments."""
        self._check_fitted()
        job = Assign(self._scorer, top, pick)
        if is_dask_array(X) and X.ndim == 2:
            from snstream.workflows.lazy import assign_lazily

            if not np.isnan(X.shape[1]):
                self._check_width(X.shape[1], "X")
            return assign_lazily(X, job, finish, self._skips_invalid())
        executor = self._executor(self._source(X, storage_options))
        validation.check_has_rows(executor.source)
        if top is None:
            _check_result_fits(executor, self._n_features_out)
        return finish(*assign_all(executor, job, "assigning"))

    def _labels(self, executor: Executor) -> np.ndarray:
        return assign_all(executor, Assign(self._scorer, 1, _label), "labelling")[0]

    def _write_labels(
        self,
        executor: Executor,
        place: Place,
        top: int = 1,
        outliers: float | None = None,
        resume: bool = False,
        keep_rows: int = 0,
    ) -> int:
        angle = None if outliers is None else self._outlier_angle(outliers)
        token = revision_of(self._fitted) + data_digest(executor.data) if resume else None
        output = Output(place, self._checked_top(top), angle, keep_rows, token)
        return write_labels(executor, self._scorer, output)

    def _evaluate(self, X: Any, sample_weight: Any = None) -> Likelihood:
        executor = self._executor(self._source(X), sample_weight)
        validation.check_has_rows(executor.source)
        fit = executor.reduce(Evaluate(self._scorer), "scoring")
        if not fit.weight:
            raise DataError(f"{executor.source.name} has no valid row to score")
        return fit


def open_executor(
    source: Source,
    sample_weight: Any = None,
    on_invalid: str = "raise",
    memory_limit: str | int | None = None,
    n_jobs: int | None = None,
    verbose: bool = False,
    *,
    keep: bool = False,
) -> Executor:
    """Check the options of a run, and choose where its passes take place."""
    if sample_weight is not None:
        sample_weight = validation.weights("sample_weight", sample_weight, source.n_rows)
    data = Dataset(source, sample_weight, validation.skips_invalid(on_invalid))
    return executor_for(data, Resources.of(memory_limit, n_jobs), verbose, keep)


def is_dask_array(X: Any) -> bool:
    return isinstance(X, getattr(sys.modules.get("dask.array"), "Array", ()))


def _check_result_fits(executor: Executor, n_components: int) -> None:
    n_rows, memory = executor.source.n_rows, executor.resources.memory
    if 8 * n_rows * n_components > memory:
        raise ValueError(
            f"a dense result for {n_rows:,} rows and {n_components:,} clusters takes "
            f"{8 * n_rows * n_components / 1e6:,.0f} MB, but the memory limit leaves "
            f"{memory / 1e6:,.0f} MB. Ask for the largest few with predict_proba(X, top=3) or "
            "predict(X, out, top=3), or raise memory_limit"
        )


def log_density(found: Assignments) -> tuple[np.ndarray]:
    return (found.log_density,)


def _label(found: Assignments) -> tuple[np.ndarray]:
    return (found.label[:, 0],)


def _own_angle(found: Assignments) -> tuple[np.ndarray]:
    return (found.angle[:, 0],)


def _angles(found: Assignments) -> tuple[np.ndarray]:
    return (found.angle,)
