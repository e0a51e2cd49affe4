"""Loading and merging models of any of the four kinds."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Any

from sklearn.base import clone

from snstream.estimators.core.clusterer import Clusterer
from snstream.estimators.core.making import restore
from snstream.estimators.core.predictor import StorageOptions
from snstream.estimators.kmeans import GeodesicKMeans, SphericalKMeans
from snstream.estimators.mixtures import SphericalNormalMixture, VonMisesFisherMixture
from snstream.execution.resources import Resources
from snstream.io.storage.places import PathLike, Place
from snstream.model.family import Family
from snstream.refit.merge import merge_fitted
from snstream.workflows import validation

_KINDS = (SphericalNormalMixture, VonMisesFisherMixture, GeodesicKMeans, SphericalKMeans)


def load(path: PathLike, *, storage_options: StorageOptions = None) -> Any:
    """Read a saved model, as the estimator that wrote it. Nothing is unpickled.

    `memory_limit`, `n_jobs`, `checkpoint` and `verbose` are at their defaults: they belong to a
    run, not to a model. Change them with `set_params`.
    """
    return restore(Place.of(path, storage_options), _make)


def _make(family: Family, **settings: Any) -> Any:
    return next(kind for kind in _KINDS if kind._family == family)(**settings)


def merge(models: Iterable[Any], n_components: int | None = None, *, random_state: Any = 0) -> Any:
    """Combine models (or their paths) that were fitted to different rows, weighted by count.

    The result has `n_components` clusters: by default as many as the largest input. Its
    `id_maps_[i][k]` is the new id of cluster k of the i-th input. The inputs do not change.
    """
    if isinstance(models, str | os.PathLike | Clusterer):
        raise ValueError("merge takes a list of models")
    inputs = [load(m) if isinstance(m, str | os.PathLike) else m for m in models]
    _check_alike(inputs)
    first, count = inputs[0], max(len(model.means_) for model in inputs)
    if n_components is not None:
        count = validation.whole_number("n_components", n_components)
    seed = validation.seed_of(random_state) or 0
    resources = Resources.of(first.memory_limit, first.n_jobs)
    fitted, id_maps = merge_fitted([model._fitted for model in inputs], count, seed, resources)
    starts = {name: None for name in first.get_params() if name.endswith("s_init")}
    merged = clone(first).set_params(**{first._count_name: count}, **starts, checkpoint=None)
    merged._adopt(fitted)
    merged.id_maps_ = id_maps
    if hasattr(first, "feature_names_in_"):
        merged.feature_names_in_ = first.feature_names_in_
    return merged


def _check_alike(models: list[Any]) -> None:
    if not models:
        raise ValueError("merge needs at least one model")
    for index, model in enumerate(models):
        if not isinstance(model, Clusterer):
            raise ValueError(f"model {index} is a {type(model).__name__}, not a snstream model")
        model._check_fitted()
        traits = [
            ("width", lambda m: f"{m.n_features_in_} columns"),
            ("kind", lambda m: type(m).__name__),
            ("concentration", lambda m: m._fitted.variant.concentration),
        ]
        for trait, of in traits:
            if of(model) != of(models[0]):
                raise ValueError(
                    f"the models differ in {trait}: model 0 has {of(models[0])}, "
                    f"model {index} has {of(model)}"
                )
