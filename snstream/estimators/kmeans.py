"""The two k-means: the mixtures' limits as the concentration grows."""

from __future__ import annotations

from typing import Any

from sklearn.base import ClusterMixin

from snstream.estimators.core.kmeans import KMeans
from snstream.estimators.face import Face
from snstream.model.family import GEODESIC_KMEANS, SPHERICAL_KMEANS


class _KMeansFace(KMeans, ClusterMixin, Face):
    # The mixin's own version needs `labels_`, which a fit to a store does not keep.
    fit_predict = KMeans.fit_predict

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        if tags.transformer_tags is not None:  # the mixin clears this
            tags.transformer_tags.preserves_dtype = ["float64"]
        return tags


class GeodesicKMeans(_KMeansFace):
    """K-means whose loss is the squared angle, so that each centre is a Fréchet mean.

    It takes `n_clusters` and the options of `SphericalNormalMixture` that do not concern weights,
    concentrations or assignment. It gives `cluster_centers_` and `inertia_`, the summed loss. A
    fit to rows in memory also sets `labels_`; for a store, use `fit_predict` or `predict`.
    """

    _family = GEODESIC_KMEANS


class SphericalKMeans(_KMeansFace):
    """K-means on cosines: the loss is 2 - 2 cos θ, and each centre is a normalised average.

    Its options, methods and attributes are those of `GeodesicKMeans`.
    """

    _family = SPHERICAL_KMEANS
