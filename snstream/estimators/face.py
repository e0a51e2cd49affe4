"""What scikit-learn and notebooks expect of an estimator."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from sklearn import get_config
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import estimator_html_repr

from snstream.estimators.core.clusterer import Clusterer
from snstream.estimators.notebook import summary_html
from snstream.io.storage.places import Place, without_credentials


class Face(Clusterer, ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    # `set_output` reaches only a method that one of the mixin's own subclasses holds.
    transform = Clusterer.transform

    @property
    def _title(self) -> str:
        return type(self).__name__

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.on_invalid == "skip"
        return tags

    def __getstate__(self) -> dict[str, Any]:
        """Pickles get passed around, so the checkpoint's URL goes without its credentials."""
        state = dict(BaseEstimator.__getstate__(self))
        if isinstance(checkpoint := state.get("checkpoint"), str | Place):
            state["checkpoint"] = without_credentials(str(checkpoint))
        return state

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
            return summary_html(self._title, self._fitted)
        return estimator_html_repr(self)
