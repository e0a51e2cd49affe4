"""An estimator as the holder of a model: its attributes, its file, its pickle and its display."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils import estimator_html_repr

from snstream.io.outputs import migrations
from snstream.io.storage.places import PathLike, Place, without_credentials
from snstream.model.family import Family
from snstream.model.fitted import HistoryEntry
from snstream.report.facts import summary_html
from snstream.workflows.catalogue import changes_of, clusters_of
from snstream.workflows.model import Model, from_bytes, save, to_bytes
from snstream.workflows.settings import Settings, TopicSettings
from snstream.workflows.taking import Changes

if TYPE_CHECKING:
    import pyarrow as pa


StorageOptions = dict[str, Any] | None
SampleWeight = ArrayLike | str | None
Columns = str | Sequence[str] | None
Floats = NDArray[np.float64]
Labels = NDArray[np.int32]

_OPTIONS = {*vars(TopicSettings()), "n_clusters"}
_MODEL_FILE = "_model_file"
_OF_THE_PAST = {"_revisions", "_refitted", "_fitted_with"}
"""What an estimator knows, and its model's file does not."""


class Holder(BaseEstimator):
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

    def save(self, path: PathLike, *, storage_options: StorageOptions = None) -> None:
        """Write the model to one .npz file, which replaces the old one in a single step.

        An updated model refuses to replace the file that it came from if another update has
        been saved there since.
        """
        self._revisions = save(self._model, Place.of(path, storage_options)).revisions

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
