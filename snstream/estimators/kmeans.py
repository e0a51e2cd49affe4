"""The two k-means: the mixtures' limits as the concentration grows."""

from typing import Any, Self

from numpy.typing import ArrayLike
from sklearn.base import ClusterMixin

from snstream.estimators.base import Estimator
from snstream.estimators.flat import FlatEstimator
from snstream.estimators.holding import Floats, Labels, SampleWeight, StorageOptions
from snstream.execution.early_labels import EarlyLabels, KeptLabels
from snstream.execution.executor import Executor
from snstream.io.sources.base import Source
from snstream.io.sources.opening import open_source
from snstream.io.storage.places import PathLike
from snstream.model.family import GEODESIC_KMEANS, SPHERICAL_KMEANS
from snstream.workflows.label import labels_of, likelihood
from snstream.workflows.model import Model
from snstream.workflows.settings import RandomState


class KMeans(ClusterMixin, FlatEstimator):
    cluster_centers_: Floats
    labels_: Labels
    inertia_: float

    # The mixin's own version needs `labels_`, which a fit to a store does not keep.
    fit_predict = Estimator.fit_predict

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        init: str = "auto",
        effort: str = "auto",
        means_init: ArrayLike | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
        n_init: int = 1,
        random_state: RandomState = None,
        stop_on: str = "likelihood",
        on_invalid: str = "raise",
        half_life: float | None = None,
        recall: float = 1.0,
        balanced: bool = False,
        memory_limit: str | int | None = None,
        n_jobs: int | None = None,
        checkpoint: PathLike | None = None,
        verbose: bool = False,
    ) -> None:
        self.n_clusters = n_clusters
        self.init, self.effort, self.means_init, self.n_init = init, effort, means_init, n_init
        self.max_iter, self.tol, self.stop_on = max_iter, tol, stop_on
        self.random_state, self.on_invalid, self.half_life = random_state, on_invalid, half_life
        self.recall, self.memory_limit, self.n_jobs = recall, memory_limit, n_jobs
        self.balanced, self.checkpoint, self.verbose = balanced, checkpoint, verbose

    def score(self, X: object, y: object = None, sample_weight: SampleWeight = None) -> float:
        """Minus the rows' summed loss, as in scikit-learn's KMeans."""
        return likelihood(self._model, open_source(X), sample_weight).log_likelihood

    def _fit(
        self,
        source: Source,
        sample_weight: Any,
        storage_options: StorageOptions,
        early: EarlyLabels | None = None,
    ) -> Executor:
        if early is None and source.resident:
            early = KeptLabels()
        executor = super()._fit(source, sample_weight, storage_options, early)
        if source.resident:
            self.labels_ = labels_of(self._model, executor, early)
        return executor

    def _adopt(self, model: Model) -> Self:
        self.cluster_centers_ = model.fitted.parameters.means
        self.inertia_ = float(model.fitted.estimate.losses.sum())
        return super()._adopt(model)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        if tags.transformer_tags is not None:  # the mixin clears this
            tags.transformer_tags.preserves_dtype = ["float64"]
        return tags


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
