"""Cluster embedding sets far larger than memory with mixtures on the unit sphere.

The names in `__all__` are the public interface. They load on first use, so that the command
starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "GeodesicKMeans": "estimators.kmeans",
    "SphericalKMeans": "estimators.kmeans",
    "SphericalNormal": "estimators.distribution",
    "SphericalNormalMixture": "estimators.mixtures",
    "TopicMixture": "estimators.topics",
    "VonMisesFisherMixture": "estimators.mixtures",
    "balanced_sample": "estimators.curation",
    "find_duplicates": "estimators.curation",
    "frechet_mean": "estimators.distribution",
    "load": "estimators.functions",
    "merge": "estimators.functions",
    "open_source": "io.sources.opening",
    "select_n_components": "report.selection",
    "split": "estimators.curation",
    "summarize": "estimators.functions",
}

__all__ = list(_HOMES)

if TYPE_CHECKING:
    from snstream.estimators.curation import balanced_sample as balanced_sample
    from snstream.estimators.curation import find_duplicates as find_duplicates
    from snstream.estimators.curation import split as split
    from snstream.estimators.distribution import SphericalNormal as SphericalNormal
    from snstream.estimators.distribution import frechet_mean as frechet_mean
    from snstream.estimators.functions import load as load
    from snstream.estimators.functions import merge as merge
    from snstream.estimators.functions import summarize as summarize
    from snstream.estimators.kmeans import GeodesicKMeans as GeodesicKMeans
    from snstream.estimators.kmeans import SphericalKMeans as SphericalKMeans
    from snstream.estimators.mixtures import SphericalNormalMixture as SphericalNormalMixture
    from snstream.estimators.mixtures import VonMisesFisherMixture as VonMisesFisherMixture
    from snstream.estimators.topics import TopicMixture as TopicMixture
    from snstream.io.sources.opening import open_source as open_source
    from snstream.report.selection import select_n_components as select_n_components


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'snstream' has no attribute {name!r}")
    return getattr(import_module(f"snstream.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
