"""What the four estimators share: fitting, refitting and saving."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any, ClassVar, Self

import numpy as np

from snstream.estimators.core.predictor import Predictor, StorageOptions, is_dask_array
from snstream.execution.executor import Executor
from snstream.execution.labelling import Output, check_not_input
from snstream.fitting.checkpoint import Checkpoint
from snstream.fitting.options import FitOptions
from snstream.fitting.restarts import run_restarts
from snstream.io.outputs.model_file import write_model
from snstream.io.sources.base import Source
from snstream.io.sources.opening import open_source
from snstream.io.storage.places import PathLike, Place
from snstream.kernels.scorer import Scorer
from snstream.model.family import Family
from snstream.model.fitted import Fitted
from snstream.model.parameters import Variant
from snstream.refit.new_rows import NewRows, find_new_rows
from snstream.refit.stream import learn_batch
from snstream.refit.update import update
from snstream.search.start import find_start
from snstream.workflows import validation

RUN_OPTIONS = ("memory_limit", "n_jobs", "checkpoint", "verbose")
"""They describe a machine or a run, so a model file does not keep them."""

_INITS = ("auto", "kmeans", "k-means++", "random")


class Clusterer(Predictor):
    _family: Family
    _count_name: ClassVar[str]

    init: str
    means_init: Any
    max_iter: int | None
    tol: float | None
    n_init: int
    random_state: Any
    stop_on: str
    half_life: float | None

    _revisions: Mapping[str, str] = MappingProxyType({})
    """The revision that this model last read from or saved to each location."""
    _refitted = False

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        storage_options: StorageOptions = None,
    ) -> Self:
        """Likelihood the model to all rows of `X`, in bounded memory. `y` is ignored.

        `storage_options` go to fsspec, for `X` and the checkpoint where those are URLs. If the
        fit fails, the estimator stays as it was.
        """
        self._fit(open_source(X, storage_options=storage_options), sample_weight, storage_options)
        return self

    def fit_predict(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        out: PathLike | None = None,
        storage_options: StorageOptions = None,
    ) -> Any:
        """`fit` and then `predict`, without reading again what is still in memory."""
        source = open_source(X, storage_options=storage_options)
        place = None if out is None else Place.of(out, storage_options)
        if place is not None:
            Output(place).check(source)
        executor = self._fit(source, sample_weight, storage_options)
        if place is not None:
            self._write_labels(executor, place, resume=self.checkpoint is not None)
            return None
        if is_dask_array(X):
            return self.predict(X)
        return self.labels_ if hasattr(self, "labels_") else self._labels(executor)

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Learn from one more batch of a stream, in any order and of any size. K stays fixed.

        Clusters are regrouped when that is clearly better, which changes what some ids mean;
        `last_update_` and `history_` say when. Use `update` where ids must keep their meaning.
        """
        before = self._fitted if self.__sklearn_is_fitted__() else None
        source = self._source(X) if before else open_source(X)
        validation.check_has_rows(source, 0 if before else 1)
        if not source.n_rows:
            return self
        executor = self._executor(source, sample_weight, keep=True)
        options = self._options(executor)
        fitted, self.last_update_ = learn_batch(before, executor, options, self._half_life())
        self._adopt(fitted, None if before else source)
        self._refitted = True
        return self

    def update(self, X: Any, grow: bool = False, *, storage_options: StorageOptions = None) -> Self:
        """Take in new rows, while every cluster id keeps its meaning.

        Of a path or a Zarr array, only the rows and files that the model has not yet taken are
        read; rows in memory are all new. With `grow`, new topics get fresh ids: in one update up
        to half as many as there are clusters, or 16 if that is more. `last_update_` holds the
        account.
        """
        self._update(self._news(self._source(X, storage_options)), grow)
        return self

    def save(self, path: PathLike, *, storage_options: StorageOptions = None) -> None:
        """Write the model to one .npz file, which replaces the old one in a single step.

        An updated model refuses to replace the file that it came from if another update has
        been saved there since.
        """
        self._check_fitted()
        place = Place.of(path, storage_options)
        replaces = self._revisions.get(place.location) if self._refitted else None
        revision = write_model(place, self._fitted, self._settings(), replaces)
        self._revisions = {**self._revisions, place.location: revision}

    def _fit(self, source: Source, sample_weight: Any, storage_options: StorageOptions) -> Executor:
        executor = self._executor(source, sample_weight, keep=True)
        validation.check_has_rows(source)
        options, checkpoint = self._options(executor), None
        validation.check_has_rows(source, options.n_components)
        self._half_life()
        if self.checkpoint is not None:
            place = Place.of(self.checkpoint, storage_options)
            check_not_input(place, source)
            checkpoint = Checkpoint(place, executor.data, options)
        fitted = run_restarts(executor, options, find_start, checkpoint)
        if options.tol and not fitted.record.converged:
            from sklearn.exceptions import ConvergenceWarning

            message = f"the fit did not reach tol={options.tol:g} in {fitted.record.n_iter} passes"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        for stale in ("last_update_", "id_maps_", "_revisions", "_refitted"):
            self.__dict__.pop(stale, None)
        self._adopt(fitted, source)
        return executor

    def _news(self, source: Source) -> NewRows:
        return find_new_rows(source, self._fitted.record.consumed)

    def _update(self, news: NewRows, grow: bool) -> Executor:
        executor = self._executor(news.source, keep=True)
        fitted, self.last_update_ = update(self._fitted, executor, news, grow, self._half_life())
        if fitted is not self._fitted:
            self._adopt(fitted)
        self._refitted = True
        return executor

    def _note_labelled(self, place: Place, n_rows: int) -> None:
        record = self._fitted.record
        left_out = {**record.unlabelled, place.location: record.n_offered - n_rows}
        record = replace(record, unlabelled={name: n for name, n in left_out.items() if n})
        self._fitted, self._refitted = replace(self._fitted, record=record), True

    def _half_life(self) -> float | None:
        return None if self.half_life is None else validation.number("half_life", self.half_life, 1)

    def _options(self, executor: Executor) -> FitOptions:
        """The options of all four estimators. The mixtures add their own."""
        count = validation.whole_number(self._count_name, getattr(self, self._count_name))
        shape = count, executor.source.n_columns
        validation.check_model_fits(*shape, executor.resources)
        means, max_iter, tol = self.means_init, self.max_iter, self.tol
        return FitOptions(
            Variant(self._family, "shared", "hard"),
            count,
            validation.seed_of(self.random_state),
            init=validation.one_of("init", self.init, _INITS),
            means=None if means is None else validation.directions("means_init", means, shape),
            max_iter=None if max_iter is None else validation.whole_number("max_iter", max_iter),
            tol=None if tol is None else validation.number("tol", tol, 0),
            stop_on=validation.one_of("stop_on", self.stop_on, ("likelihood", "memberships")),
            n_init=validation.whole_number("n_init", self.n_init),
        )

    def _adopt(self, fitted: Fitted, first_source: Source | None = None) -> None:
        """Set the fitted attributes. A new model takes its column names from its first source."""
        self._fitted, self._scorer = fitted, Scorer(fitted.parameters)
        record = fitted.record
        self.weights_, self.means_ = fitted.parameters.weights, fitted.parameters.means
        self.n_features_in_ = fitted.parameters.p + 1
        self.n_iter_, self.converged_ = record.n_iter, record.converged
        self.history_ = record.history
        self.n_samples_seen_, self.n_skipped_ = record.n_rows, record.n_skipped
        self.__dict__.pop("labels_", None)
        if first_source is not None:
            self.__dict__.pop("feature_names_in_", None)
            if names := getattr(first_source, "feature_names", None):
                self.feature_names_in_ = np.array(names, object)

    def _settings(self) -> dict[str, Any]:
        """The options as a file can hold them."""
        options = inspect.signature(type(self)).parameters.values()
        names = sorted(option.name for option in options if option.kind != option.VAR_KEYWORD)
        settings = {name: getattr(self, name) for name in names if name not in RUN_OPTIONS}
        if isinstance(self.random_state, np.random.Generator | np.random.RandomState):
            settings["random_state"] = self._fitted.record.seed
        for name, value in settings.items():
            if isinstance(value, np.generic):
                settings[name] = value.item()
            elif name.endswith("_init") and name != "n_init" and value is not None:
                settings[name] = np.asarray(value, np.float64)
        return {**settings, "feature_names": list(getattr(self, "feature_names_in_", ()))}
