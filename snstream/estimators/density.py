"""Memberships and densities, for the mixtures and for topics."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from scipy import sparse
from sklearn.base import DensityMixin

from snstream.estimators.base import Estimator
from snstream.estimators.holding import Floats, SampleWeight
from snstream.io.sources.opening import open_source
from snstream.kernels.tiles.layout import Assignments
from snstream.workflows.label import likelihood, log_density

if TYPE_CHECKING:
    from dask.array import Array as DaskArray


class Density(DensityMixin, Estimator):
    @overload
    def predict_proba(
        self, X: DaskArray, top: int | None = None, *, allow_foreign: bool = False
    ) -> DaskArray: ...
    @overload
    def predict_proba(
        self, X: object, top: None = None, *, allow_foreign: bool = False
    ) -> Floats: ...
    @overload
    def predict_proba(
        self, X: object, top: int, *, allow_foreign: bool = False
    ) -> sparse.csr_array: ...
    def predict_proba(
        self, X: object, top: int | None = None, *, allow_foreign: bool = False
    ) -> Any:
        """Each row's memberships: shape (n, K). A skipped row has NaN.

        With `top`, a SciPy CSR array of the `top` largest in each row; a skipped row is empty.
        `allow_foreign` is as in `predict`.
        """
        if top is None:
            return self._for_each_row(X, None, _all_memberships, allow_foreign)
        top = self._model.checked_top(top)
        as_csr = partial(_as_csr, self._fitted.n_clusters)
        return self._for_each_row(X, top, _top_memberships, allow_foreign, finish=as_csr)

    @overload
    def score_samples(self, X: DaskArray) -> DaskArray: ...
    @overload
    def score_samples(self, X: object) -> Floats: ...
    def score_samples(self, X: object) -> Any:
        """Each row's log-density, on the sphere's surface measure."""
        return self._for_each_row(X, 1, log_density, exactly_by=self._model.components)

    def score(self, X: object, y: object = None, sample_weight: SampleWeight = None) -> float:
        """The mean log-density of the rows."""
        fit = likelihood(self._model, open_source(X), sample_weight)
        return fit.log_likelihood / fit.weight


def _all_memberships(found: Assignments) -> tuple[np.ndarray]:
    return (found.probability / found.probability.sum(axis=1, keepdims=True),)


def _top_memberships(found: Assignments) -> tuple[np.ndarray, np.ndarray]:
    return found.label, found.probability / np.maximum(found.probability.sum(1, keepdims=True), 1)


def _as_csr(n_components: int, labels: np.ndarray, probabilities: np.ndarray) -> Any:
    valid = labels[:, 0] >= 0
    starts = np.concatenate([[0], np.cumsum(valid * labels.shape[1])])
    arrays = probabilities[valid].ravel(), labels[valid].ravel(), starts
    matrix = sparse.csr_array(arrays, shape=(len(labels), n_components))
    matrix.sort_indices()
    return matrix
