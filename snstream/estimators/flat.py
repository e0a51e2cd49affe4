"""What only estimators with one component for each cluster can do."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self, overload

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin

from snstream.estimators.base import Estimator
from snstream.estimators.holding import Floats, Labels, SampleWeight
from snstream.io.sources.opening import open_source
from snstream.kernels.tiles.layout import Assignments
from snstream.workflows import validation
from snstream.workflows.taking import partial_fit

if TYPE_CHECKING:
    from dask.array import Array as DaskArray


class FlatEstimator(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    id_maps_: list[Labels]

    def partial_fit(
        self,
        X: object,
        y: object = None,
        sample_weight: SampleWeight = None,
        *,
        allow_foreign: bool = False,
    ) -> Self:
        """Learn from one more batch of a stream, in any order and of any size. K stays fixed.

        The first batch starts from `means_init`, if it is given, and otherwise from a search.
        Clusters are regrouped when that is clearly better, which changes what some ids mean;
        `last_update_` and `history_` say when. Use `update` where ids must keep their meaning.
        `allow_foreign` is as there.
        """
        before = None
        if self.__sklearn_is_fitted__():
            before = self._model_to_refit().allowing(allow_foreign)
        source = open_source(X)
        validation.has_rows(before.checked(source) if before else source, 0 if before else 1)
        if source.n_rows:
            model, self.last_update_ = partial_fit(before, source, self._settings, sample_weight)
            self._adopt(model)
        return self

    @overload
    def transform(self, X: DaskArray) -> DaskArray: ...
    @overload
    def transform(self, X: object) -> Floats: ...
    def transform(self, X: object) -> Any:
        """The angle from each row to each mean, in radians: shape (n, K)."""
        return self._for_each_row(X, None, _angles)

    @property
    def _n_features_out(self) -> int:
        return self._fitted.parameters.n_components


def _angles(found: Assignments) -> tuple[np.ndarray]:
    return (found.angle,)
