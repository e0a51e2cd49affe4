"""What all estimators share: scikit-learn's manners, on top of the workflows."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, Self, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils import estimator_html_repr

from snstream.execution.assign import Pick, best_label
from snstream.execution.early_labels import EarlyLabels, KeptLabels
from snstream.execution.executor import Executor
from snstream.execution.labelling import LabelWriter
from snstream.io.outputs import migrations
from snstream.io.outputs.labels.columns import NO_EXTRAS, Extras, Wanted
from snstream.io.outputs.labels.spool import Output
from snstream.io.sources.base import Source
from snstream.io.sources.opening import open_source
from snstream.io.storage import files
from snstream.io.storage.places import PathLike, Place, without_credentials
from snstream.kernels.tiles.layout import Assignments
from snstream.model.family import Family
from snstream.model.fitted import HistoryEntry
from snstream.report.facts import summary_html
from snstream.workflows import label
from snstream.workflows.catalogue import changes_of, clusters_of
from snstream.workflows.fit import fit
from snstream.workflows.limits import check_options, differing
from snstream.workflows.model import Model, from_bytes, save, to_bytes
from snstream.workflows.settings import Settings, TopicSettings
from snstream.workflows.taking import Changes
from snstream.workflows.update import Request, Update
from snstream.workflows.validation import flag

if TYPE_CHECKING:
    import pyarrow as pa
    from dask.array import Array as DaskArray

    from snstream.report.titling import Titler

StorageOptions = dict[str, Any] | None
SampleWeight = ArrayLike | str | None
Columns = str | Sequence[str] | None
Floats = NDArray[np.float64]
Labels = NDArray[np.int32]

_OPTIONS = {*vars(TopicSettings()), "n_clusters"}
_MODEL_FILE = "_model_file"
_OF_THE_PAST = {"_revisions", "_refitted", "_fitted_with"}
"""What an estimator knows, and its model's file does not."""


class Estimator(BaseEstimator):
    """For a Dask array, the methods with a result for each row give a lazy Dask array.

    With `recall` below 1, a few of its blocks are read at once, to set the routes.
    """

    weights_: Floats
    means_: Floats
    n_features_in_: int
    n_iter_: int
    converged_: bool
    n_samples_seen_: int
    n_skipped_: int
    recall_: float
    history_: list[HistoryEntry]
    last_update_: Changes

    _family: ClassVar[Family]
    _settings_kind: ClassVar[type[Settings]] = Settings
    _revisions: Mapping[str, str] = MappingProxyType({})
    _refitted = False
    _fitted_with: Mapping[str, Any] | None = None
    """The options as they were when the model was last fitted or loaded."""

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
        source = open_source(X, storage_options=storage_options)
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
        source = open_source(X, storage_options=storage_options)
        extras = _extras(False, False, titles, columns)
        check_options({"out": out, "columns": extras.columns or None}, "predict")
        titler = _titler_for(source, titles, text_column, texts)
        if out is not None:
            place = Place.of(out, storage_options)
            Output(place, Wanted(titles=("",) * titles, columns=extras.columns)).check(source)
            with LabelWriter(Output(place), self._settings.checkpoint is not None) as writer:
                early = writer if extras == NO_EXTRAS else None
                executor = self._fit(source, sample_weight, storage_options, early)
                model = self._titled(titler, source)._model
                label.label_after_fit(model, executor, writer, extras=extras)
            return None
        if label.is_dask_array(X):
            self._fit(source, sample_weight, storage_options)
            return self._titled(titler, source).predict(X, allow_foreign=True)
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
        if isinstance(X, np.ndarray) and X.shape == (0, self.n_features_in_):
            X = model.no_rows  # with `grow`, there may still be work to do
        given = model.settings.checkpoint
        checkpoint = None if given is None else Place.of(given, storage_options).extended(".refit")
        check_options({"titles": titles, "text_column": text_column, "texts": texts})
        how = storage_options, checkpoint, titles, partial(_titler, text_column, texts)
        request = Request(grow, full, missing, sample_weight, {}, *how)
        model, self.last_update_ = Update(model, X, request).run()
        if checkpoint is not None:
            files.remove(checkpoint)
        return self._adopt(model)

    def save(self, path: PathLike, *, storage_options: StorageOptions = None) -> None:
        """Write the model to one .npz file, which replaces the old one in a single step.

        An updated model refuses to replace the file that it came from if another update has
        been saved there since.
        """
        self._revisions = save(self._model, Place.of(path, storage_options)).revisions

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
        extras = _extras(levels, map, titles, columns)
        given = extras._asdict() | {"columns": extras.columns or None}
        check_options({"out": out, "top": top, "outliers": outliers, **given}, "predict")
        model = self._model.allowing(allow_foreign)
        model.check_titled(extras)
        lazy = out is None and label.is_dask_array(X)
        rows: Any = X if lazy else open_source(X, storage_options=storage_options)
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
    ) -> pa.Table:
        """The table that `predict` would write to a Parquet file. A single vector is one row."""
        is_listed = isinstance(X, list | tuple) and X and isinstance(X[0], Real)
        if is_listed or (isinstance(X, np.ndarray) and X.ndim == 1 and X.dtype != object):
            X = np.asarray(X)[None]
        model, source = (
            self._model.allowing(allow_foreign),
            open_source(X, storage_options=storage_options),
        )
        return label.label_table(
            model, source, top, outliers, _extras(levels, map, titles, columns)
        )

    @property
    def clusters_(self) -> pa.Table:
        """A row for each cluster of each level: ``level``, ``label``, ``parent``, ``size``,
        ``title``, and ``since``, the number of the update that brought it."""
        return clusters_of(self._model.fitted)

    @property
    def changes_(self) -> pa.Table:
        """What the updates did: ``update``, ``level``, ``label``, ``event``, ``other``, ``rows``
        and ``title``. A cluster is "new", "split" from the other, or "merged" into it, with that
        many rows. For the last four updates, it also "grew" or "faded", with that many new rows."""
        return changes_of(self._model.fitted)

    def set_titles(self, names: Any) -> Self:
        """Store one's own names, which go before the titles, and which no update replaces.

        `names` is a dict from id to name, for the cut in use; or a table, a list of dicts or the
        path of a CSV or JSON file, with ``topic``, ``name`` and perhaps ``level``.
        """
        from snstream.report.names import with_names

        self._fitted, self._refitted = with_names(self._model, names).fitted, True
        return self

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

    @property
    def _settings(self) -> Settings:
        options = {name: value for name, value in vars(self).items() if name in _OPTIONS}
        return self._settings_kind.of(self._family, options)

    @property
    def _model(self) -> Model:
        title = type(self).__name__
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {title} instance is not fitted yet: call `fit` first")
        return Model(
            self._settings,
            self._fitted,
            self._scorer,
            tuple(vars(self).get("feature_names_in_", ())),
            self._revisions,
            self._refitted,
            title,
        )

    def _model_to_refit(self) -> Model:
        model = self._model
        options = model.settings.as_options(stored=True)
        check_options(differing(options, self._fitted_with or options), "changed since the fit")
        return model

    def _for_each_row(
        self, X: Any, top: int | None, pick: Pick, allow_foreign: bool = True, **more: Any
    ) -> Any:
        """Foreign rows are allowed where the result tells how far out they lie."""
        if label.is_dask_array(X):
            shape = "unknown shape" if np.isnan(X.shape).any() else "known shape"
            self._model.settings.check_for("lazy result", shape)
        return label.for_each_row(self._model.allowing(allow_foreign), X, top, pick, **more)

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

    def _adopt(self, model: Model) -> Self:
        """Set the fitted attributes."""
        if model.scorer is not vars(self).get("_scorer"):
            self.__dict__.pop("labels_", None)
        self._fitted, self._scorer = model.fitted, model.scorer
        self._revisions = dict(model.revisions)
        self._refitted = model.refitted
        self._fitted_with = self._settings.as_options(stored=True)
        parameters, record = model.fitted.parameters, model.fitted.record
        self.weights_, self.means_ = parameters.weights, parameters.means
        self.n_features_in_, self.history_ = parameters.p + 1, record.history
        self.n_iter_, self.converged_ = record.n_iter, record.converged
        self.n_samples_seen_, self.n_skipped_ = record.n_rows, record.n_skipped
        self.recall_ = record.recall
        if model.feature_names:
            self.feature_names_in_ = np.array(model.feature_names, object)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self._settings.on_invalid == "skip"
        return tags

    def __getstate__(self) -> dict[str, Any]:
        """The model goes as the bytes of its file, in place of all that follows from it."""
        state = dict(BaseEstimator.__getstate__(self))
        # Pickles get passed around, so the checkpoint's URL goes without its credentials.
        if isinstance(checkpoint := state.get("checkpoint"), str | Place):
            state["checkpoint"] = without_credentials(str(checkpoint))
        if self.__sklearn_is_fitted__():
            settings = self._settings_kind.of(self._family, dict(self._fitted_with or {}))
            model = replace(self._model, settings=settings)
            derived = vars(object.__new__(type(self))._adopt(model)).keys() - _OF_THE_PAST
            state = {name: value for name, value in state.items() if name not in derived}
            state[_MODEL_FILE] = to_bytes(model)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state, fitted = migrations.unpickled(state, self._get_param_names())
        content = state.pop(_MODEL_FILE, None)
        BaseEstimator.__setstate__(self, state)
        if content is not None:
            self._adopt(from_bytes(content, "the pickled estimator"))
        elif fitted is not None:
            self._adopt(Model.of(self._settings, fitted, state.get("feature_names_in_", ())))
        kept = state.keys() & {*_OF_THE_PAST, "labels_"}
        self.__dict__.update({name: state[name] for name in kept if state[name] is not None})

    @property
    def _repr_html_(self) -> Callable[[], str]:
        """Notebooks look for this attribute, so it is absent when scikit-learn is set to text."""
        if get_config()["display"] != "diagram":
            raise AttributeError("_repr_html_ needs scikit-learn's display='diagram'")
        return self._html

    def _repr_mimebundle_(self, **kwargs: Any) -> dict[str, str]:
        html = {"text/html": self._html()} if hasattr(self, "_repr_html_") else {}
        return {"text/plain": repr(self), **html}

    def _html(self) -> str:
        if self.__sklearn_is_fitted__():
            return summary_html(type(self).__name__, self._fitted)
        return estimator_html_repr(self)


def _extras(levels: Any, on_map: Any, titles: Any, columns: Any) -> Extras:
    names = [columns] if isinstance(columns, str) else () if columns is None else columns
    names = tuple(names) if isinstance(names, Iterable) else (names,)
    if not all(isinstance(name, str) for name in names):
        raise ValueError(f"columns must be names of columns, not {columns!r}")
    return Extras(flag("levels", levels), flag("map", on_map), flag("titles", titles), names)


def _titler(text_column: str | None, texts: Any) -> Titler:
    from snstream.report.titling import Titler

    return Titler(text_column, texts)


def _titler_for(source: Source, titles: Any, text_column: str | None, texts: Any) -> Titler | None:
    check_options({"titles": flag("titles", titles), "text_column": text_column, "texts": texts})
    return _titler(text_column, texts).for_source(source) if titles else None


def _own_angle(found: Assignments) -> tuple[np.ndarray]:
    return (found.angle[:, 0],)
