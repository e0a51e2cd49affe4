"""How every estimator is fitted and updated: scikit-learn's manners, on top of the workflows."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any, Self, overload

from snstream.estimators.holding import (
    Columns,
    Labels,
    SampleWeight,
    StorageOptions,
)
from snstream.estimators.opening import open_for
from snstream.estimators.predicting import Predictor, extras_of
from snstream.execution.choice import check_shared
from snstream.execution.early_labels import EarlyLabels, KeptLabels
from snstream.execution.executor import Executor
from snstream.execution.labelling import LabelWriter
from snstream.io.outputs.labels.columns import NO_EXTRAS, Wanted
from snstream.io.outputs.labels.spool import Output
from snstream.io.sources.base import Source
from snstream.io.storage import files
from snstream.io.storage.places import PathLike, Place
from snstream.workflows import label
from snstream.workflows.fit import fit
from snstream.workflows.limits import check_options, differing
from snstream.workflows.model import Model
from snstream.workflows.update import Request, Update
from snstream.workflows.validation import flag

if TYPE_CHECKING:
    from dask.array import Array as DaskArray

    from snstream.report.titling import Titler


class Estimator(Predictor):
    def fit(
        self,
        X: object,
        y: object = None,
        sample_weight: SampleWeight = None,
        *,
        titles: bool = False,
        text_column: str | None = None,
        texts: Any = None,
        storage_options: StorageOptions = None,
    ) -> Self:
        """Fit the model to all rows of `X`, in bounded memory. `y` is ignored.

        `sample_weight` is the name of a column of `X`, or an array with a weight for each row. A
        column, a Zarr array and a Dask array are read span by span, where the rows are read.

        With `titles`, one more pass finds a title for each cluster of each level, which the model
        keeps. The texts are in the evident column, in `text_column`, or in `texts`, as for
        `summarize`. Without it, a model holds no word of the texts.

        `storage_options` go to fsspec, for `X` and the checkpoint where those are URLs. If the
        fit fails, the estimator stays as it was.
        """
        source = open_for(X, storage_options, self._settings.checkpoint)
        titler = _titler_for(source, titles, text_column, texts)
        self._fit(source, sample_weight, storage_options)
        return self._titled(titler, source)

    @overload
    def fit_predict(
        self, X: DaskArray, y: object = None, sample_weight: SampleWeight = None
    ) -> DaskArray: ...
    @overload
    def fit_predict(
        self,
        X: object,
        y: object = None,
        sample_weight: SampleWeight = None,
        *,
        titles: bool = False,
        text_column: str | None = None,
        texts: Any = None,
        storage_options: StorageOptions = None,
    ) -> Labels: ...
    @overload
    def fit_predict(
        self,
        X: object,
        y: object = None,
        sample_weight: SampleWeight = None,
        *,
        out: PathLike,
        columns: Columns = None,
        titles: bool = False,
        text_column: str | None = None,
        texts: Any = None,
        storage_options: StorageOptions = None,
    ) -> None: ...
    def fit_predict(
        self,
        X: object,
        y: object = None,
        sample_weight: SampleWeight = None,
        *,
        out: PathLike | None = None,
        columns: Columns = None,
        titles: bool = False,
        text_column: str | None = None,
        texts: Any = None,
        storage_options: StorageOptions = None,
    ) -> Any:
        """`fit` and then `predict`, without reading again what is still in memory."""
        source = open_for(X, storage_options, out, self._settings.checkpoint)
        extras = extras_of(False, False, titles, columns)
        check_options({"out": out, "columns": extras.columns or None}, "predict")
        titler = _titler_for(source, titles, text_column, texts)
        if out is not None:
            place = Place.of(out, storage_options)
            output = Output(place, Wanted(titles=("",) * titles, columns=extras.columns))
            output.check(source)
            check_shared(self._settings.surveyor(source), place, output.is_folder)
            with LabelWriter(Output(place), self._settings.checkpoint is not None) as writer:
                early = writer if extras == NO_EXTRAS else None
                executor = self._fit(source, sample_weight, storage_options, early)
                model = self._titled(titler, source)._model
                label.label_after_fit(model, executor, writer, extras=extras)
            return None
        if label.is_dask_array(X):
            self._fit(source, sample_weight, storage_options)
            return self._titled(titler, source).predict(X, allow_foreign=True)
        label.check_positions(source)
        kept = KeptLabels()
        executor = self._fit(source, sample_weight, storage_options, kept)
        self._titled(titler, source)
        if hasattr(self, "labels_"):
            return self.labels_
        return label.labels_of(self._model, executor, kept)

    def update(
        self,
        X: object,
        grow: bool | None = None,
        *,
        full: bool = False,
        missing: str | None = None,
        titles: bool = False,
        text_column: str | None = None,
        texts: Any = None,
        allow_foreign: bool = False,
        sample_weight: SampleWeight = None,
        storage_options: StorageOptions = None,
    ) -> Self:
        """Follow what has happened to the data, while the cluster ids keep their meaning.

        Only rows that the model has not yet taken count, so an update that is run again changes
        nothing. If old rows have changed, all rows are fitted again from the old model. `full`
        asks for that outright: the model then holds just the rows of `X`. With a `checkpoint`,
        such a fit goes on where it was stopped.

        `missing` says what to do where files have gone with their rows: "forget" or "keep" them.
        The model remembers it, and also the columns that it was given. Rows that plainly come from
        another embedding model are refused, unless `allow_foreign` is set.

        With `grow`, new subjects get fresh ids, also those that earlier updates took without it.
        Topics are then born, split and merged at every level; one that has merged keeps its id,
        with no rows. A plain model gains up to half as many clusters as it has, or 16 if that is
        more. By default only a model of topics grows, and only if it chose their number itself.

        With `titles`, new clusters get titles from the new rows, and the others keep theirs. If
        older clusters lack titles, all rows are read. `text_column` and `texts` are as in `fit`.

        `sample_weight` is as in `fit`, so an array has one for each row of `X`, old ones too.
        Without it the fit's column serves, or else a new row weighs as much as the average old one.

        `last_update_`, like `snstream update --json`, says what changed:

        - ``rows``, ``skipped``, ``waiting``: rows taken, invalid, and not yet written.
        - ``clusters``, ``added``, ``merged``, ``regrouped``: the number of ids, the new ones, those
          that have lost their rows to others, and whether `partial_fit` regrouped.
        - ``moved_most``, ``grew_most``: five clusters each, with the ``angle`` or the ``rows``.
        - ``mean_angle_old``, ``mean_angle_new``: how near the old rows lay to their means, and the
          new ones before they were taken.
        - ``far_share``: the share of new rows beyond all but 2% of the old. Above 0.1, it
          points to new topics.
        - ``refitted``: why all rows were fitted again, or None.
        - ``behind``: where it was judged, the share of a plain model's loss that `full` would save.
        """
        model = self._model_to_refit().allowing(allow_foreign)
        given = model.settings.checkpoint
        checkpoint = None if given is None else Place.of(given, storage_options).extended(".refit")
        check_options({"titles": titles, "text_column": text_column, "texts": texts})
        how = storage_options, checkpoint, titles, partial(_titler, text_column, texts)
        request = Request(grow, full, missing, sample_weight, {}, *how)
        model, self.last_update_ = Update(model, X, request).run()
        if checkpoint is not None:
            files.remove(checkpoint)
        return self._adopt(model)

    def _model_to_refit(self) -> Model:
        model = self._model
        options = model.settings.as_options(stored=True)
        check_options(differing(options, self._fitted_with or options), "changed since the fit")
        return model

    def _fit(
        self,
        source: Source,
        sample_weight: Any,
        storage_options: StorageOptions,
        early: EarlyLabels | None = None,
    ) -> Executor:
        model, executor = fit(source, self._settings, sample_weight, storage_options, early)
        for stale in ("last_update_", "id_maps_", "feature_names_in_"):
            self.__dict__.pop(stale, None)
        self._adopt(model)
        return executor

    def _titled(self, titler: Titler | None, source: Source) -> Self:
        return self if titler is None else self._adopt(titler.titled(self._model, source))


def _titler(text_column: str | None, texts: Any) -> Titler:
    from snstream.report.titling import Titler

    return Titler(text_column, texts)


def _titler_for(source: Source, titles: Any, text_column: str | None, texts: Any) -> Titler | None:
    check_options({"titles": flag("titles", titles), "text_column": text_column, "texts": texts})
    return _titler(text_column, texts).for_source(source) if titles else None
