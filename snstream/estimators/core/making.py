"""Making an estimator of any family, anew or from a model file."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from snstream.estimators.core.kmeans import KMeans
from snstream.estimators.core.mixture import Mixture
from snstream.io.outputs.archive import understanding
from snstream.io.outputs.model_file import read_model
from snstream.io.storage.places import Place
from snstream.model.family import Family


def make_plain(family: Family, *arguments: Any, **settings: Any) -> Any:
    model = (Mixture if family.mixture else KMeans)(*arguments, **settings)
    model._family = family
    return model


def restore(place: Place, make: Callable[..., Any] = make_plain, **run_options: Any) -> Any:
    """The model stored at `place`, in an estimator from `make(family, **settings)`."""
    fitted, settings, revision = read_model(place)
    with understanding(place, "model"):
        names = settings.pop("feature_names")
        model = make(fitted.variant.family, **settings | run_options)
    model._adopt(fitted)
    model._revisions = {place.location: revision}
    if names:
        model.feature_names_in_ = np.array(names, object)
    return model
