"""The two k-means: the mixtures' limits as the concentration grows."""

from __future__ import annotations

from typing import Any

from sklearn.base import ClusterMixin

from snstream.estimators.base import Clusterer
from snstream.estimators.predicting import StorageOptions
from snstream.execution.executor import Executor
from snstream.io.sources.base import Source
from snstream.io.storage import PathLike
from snstream.model.family import GEODESIC_KMEANS, SPHERICAL_KMEANS
from snstream.model.fitted import Fitted


class KMeans(ClusterMixin, Clusterer):
    _count_name = "n_clusters"

    # The mixin's own version needs `labels_`, which a fit to a store does not keep.
    fit_predict = Clusterer.fit_predict

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        init: str = "auto",
        means_init: Any = None,
        max_iter: int | None = None,
        tol: float | None = None,
        n_init: int = 1,
        random_state: Any = None,
        stop_on: str = "likelihood",
        on_invalid: str = "raise",
        half_life: float | None = None,
        memory_limit: str | int | None = None,
        n_jobs: int | None = None,
        checkpoint: PathLike | None = None,
        verbose: bool = False,
    ) -> None:
        self.n_clusters = n_clusters
        self.init, self.means_init, self.n_init = init, means_init, n_init
        self.max_iter, self.tol, self.stop_on = max_iter, tol, stop_on
        self.random_state, self.on_invalid, self.half_life = random_state, on_invalid, half_life
        self.memory_limit, self.n_jobs = memory_limit, n_jobs
        self.checkpoint, self.verbose = checkpoint, verbose

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Minus the rows' summed loss, as in scikit-learn's KMeans."""
        return self._evaluate(X, sample_weight).log_likelihood

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        if tags.transformer_tags is not None:  # the mixin clears this
            tags.transformer_tags.preserves_dtype = ["float64"]
        return tags

    def _fit(self, source: Source, sample_weight: Any, storage_options: StorageOptions) -> Executor:
        executor = super()._fit(source, sample_weight, storage_options)
        if source.resident:
            self.labels_ = self._labels(executor)
        return executor

    def _adopt(self, fitted: Fitted, first_source: Source | None = None) -> None:
        super()._adopt(fitted, first_source)
        self.cluster_centers_ = self.means_
        self.inertia_ = float(fitted.estimate.losses.sum())


class GeodesicKMeans(KMeans):
    """K-means whose loss is the squared angle, so that each centre is a Fréchet mean.

    It takes `n_clusters` and the options of `SphericalNormalMixture` that do not concern weights,
    concentrations or assignment. It gives `cluster_centers_` and `inertia_`, the summed loss. A
    fit to rows in memory also sets `labels_`; for a store, use `fit_predict` or `predict`.
    """

    _family = GEODESIC_KMEANS


class SphericalKMeans(KMeans):
    """K-means on cosines: the loss is 2 - 2 cos θ, and each centre is a normalised average.

    Its options, methods and attributes are those of `GeodesicKMeans`.
    """

    _family = SPHERICAL_KMEANS
