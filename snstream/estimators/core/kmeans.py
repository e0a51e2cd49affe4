"""What the two k-means add: centres, labels and inertia."""

from __future__ import annotations

from typing import Any

from snstream.estimators.core.clusterer import Clusterer
from snstream.estimators.core.predictor import StorageOptions
from snstream.execution.executor import Executor
from snstream.io.sources.base import Source
from snstream.io.storage.places import PathLike
from snstream.model.fitted import Fitted


class KMeans(Clusterer):
    _count_name = "n_clusters"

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

    def _fit(self, source: Source, sample_weight: Any, storage_options: StorageOptions) -> Executor:
        executor = super()._fit(source, sample_weight, storage_options)
        if source.resident:
            self.labels_ = self._labels(executor)
        return executor

    def _adopt(self, fitted: Fitted, first_source: Source | None = None) -> None:
        super()._adopt(fitted, first_source)
        self.cluster_centers_ = self.means_
        self.inertia_ = float(fitted.estimate.losses.sum())
