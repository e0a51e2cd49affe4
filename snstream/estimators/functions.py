"""The public functions that take or give estimators."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, TypeVar, get_args, overload

from sklearn.base import clone

from snstream.estimators.base import Estimator
from snstream.estimators.flat import FlatEstimator
from snstream.estimators.holding import StorageOptions
from snstream.estimators.kmeans import GeodesicKMeans, SphericalKMeans
from snstream.estimators.mixtures import SphericalNormalMixture, VonMisesFisherMixture
from snstream.estimators.topics import TopicMixture
from snstream.io.sources.opening import open_source
from snstream.io.storage.places import PathLike, Place
from snstream.workflows import merge as merging
from snstream.workflows import model as stored
from snstream.workflows.settings import RandomState

if TYPE_CHECKING:
    import pyarrow as pa

Mergeable = SphericalNormalMixture | VonMisesFisherMixture | GeodesicKMeans | SphericalKMeans
AnyEstimator = Mergeable | TopicMixture
E = TypeVar("E", bound=FlatEstimator)


def load(path: PathLike, *, storage_options: StorageOptions = None) -> AnyEstimator:
    """Read a saved model, as the estimator that wrote it. Nothing is unpickled.

    `memory_limit`, `n_jobs`, `checkpoint` and `verbose` are at their defaults: they belong to a
    run, not to a model. Change them with `set_params`.
    """
    model = stored.load(Place.of(path, storage_options))
    kind = next(kind for kind in get_args(AnyEstimator) if kind.__name__ == model.kind)
    return kind(**model.settings.as_options())._adopt(model)


@overload
def merge(
    models: Iterable[E],
    n_components: int | None = None,
    *,
    random_state: RandomState = 0,
    allow_foreign: bool = False,
) -> E: ...
@overload
def merge(
    models: Iterable[Estimator | PathLike],
    n_components: int | None = None,
    *,
    random_state: RandomState = 0,
    allow_foreign: bool = False,
) -> Mergeable: ...
def merge(
    models: Any,
    n_components: int | None = None,
    *,
    random_state: RandomState = 0,
    allow_foreign: bool = False,
) -> Any:
    """Combine models (or their paths) that were fitted to different rows, weighted by count.

    The result has `n_components` clusters: by default those of the largest input, and one more for
    each of the others' that is plainly different. Its `id_maps_[i][k]` is the new id of cluster k
    of the i-th input. The inputs do not change. Models that share files are refused, and without
    `allow_foreign` so are those of different embedding models.
    """
    if isinstance(models, str | os.PathLike | Estimator):
        raise ValueError("merge takes a list of models")
    inputs = [load(m) if isinstance(m, str | os.PathLike) else m for m in models]
    for index, given in enumerate(inputs):
        if not isinstance(given, Estimator):
            raise ValueError(f"model {index} is a {type(given).__name__}, not a snstream model")
    own = [given._model for given in inputs]
    model, id_maps = merging.merge(own, n_components, random_state, allow_foreign)
    merged = clone(inputs[0]).set_params(**model.settings.as_options())._adopt(model)
    merged.id_maps_ = id_maps
    return merged


def summarize(
    model: Estimator,
    X: object,
    *,
    text_column: str | None = None,
    texts: Any = None,
    n_examples: int = 5,
    by: str | Iterable[str] | None = None,
    allow_foreign: bool = False,
) -> pa.Table:
    """Describe each cluster of a fitted model, from one pass over `X` in bounded memory.

    Parameters
    ----------
    model
        Any fitted estimator. Topics count as clusters. Its `on_invalid`, `memory_limit`,
        `n_jobs` and `verbose` apply.
    X
        The rows, in any form that `predict` takes. Each counts for its likeliest cluster.
    text_column
        The column of `X` that holds the texts. By default it is the evident one, if any.
    texts
        For `X` without such a column: a sequence with a text for each row, or the path of a file
        with a line for each.
    n_examples
        How many of the most central rows to keep for each cluster.
    by
        A column of `X`, or a list of them, by which to break down each cluster. "day:week" sets
        the period: hour, day, week, month, quarter or year. "year:value" takes numbers as values.
    allow_foreign
        As in `predict`.

    Returns
    -------
    pyarrow.Table
        One row for each cluster, in order. Angles are in radians.

        - ``cluster``, ``size``: the label that `predict` gives, and the number of rows.
        - ``spread``: their mean angle to the cluster's mean, or for topics to their nearest
          component; null without rows.
        - ``terms``: up to 10 distinctive terms, best first.
        - ``examples``: the most central rows, each with ``row``, ``id``, ``angle`` and ``text``.
          Copies of a text appear once, and texts are cut at 400 characters.
        - ``nearest``: the 5 closest other clusters, each with ``cluster`` and ``angle``.
        - ``angle_counts``: the histogram of the rows' angles, in bins that all clusters share.
        - ``title``: a short phrase of its texts that no sibling has; or else like "Topic 12".
        - A column for each of `by`, with ``by_`` in front if its name is taken. Numbers give
          their mean. Otherwise it lists each ``value`` with its ``rows``: a period for dates, each
          tag of a list, null for gaps, and "(other)" for all beyond the 256 commonest.

        The schema's metadata holds ``rows``, ``skipped``, the bins' ``angle_edges`` and the totals
        of `by`, as JSON.
    """
    from snstream.report.summary import summarize_clusters

    own, source = model_of(model).allowing(allow_foreign), open_source(X)
    return summarize_clusters(own, source, text_column, texts, n_examples, by).table


def model_of(estimator: object) -> stored.Model:
    if not isinstance(estimator, Estimator):
        raise ValueError(
            f"model must be a fitted snstream estimator, not a {type(estimator).__name__}. "
            "snstream.load reads one from a file"
        )
    return estimator._model
