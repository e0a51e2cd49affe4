"""First means, chosen among a sample's rows."""

import math

import numpy as np
from scipy import sparse

from snstream.execution.sample import Sample
from snstream.kernels.compiling.threads import one_thread
from snstream.model.geometry import normalize
from snstream.model.routes import Routes
from snstream.search.partition import Partition

_ROUNDS = 24  # each reads the sample twice; fewer would take more seeds blind to each other
_TRIALS = 4  # for each seed that is taken; scikit-learn tries 2 + ln K


def weighted_choice(chances: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Up to `count` distinct indices, each drawn in proportion to its chance."""
    waits = rng.exponential(size=len(chances)) / np.maximum(chances, 1e-300)
    count = min(count, len(waits))
    first = np.argpartition(waits, count - 1)[:count]
    return first[np.argsort(waits[first], kind="stable")]


def random_seeds(sample: Sample, count: int, rng: np.random.Generator) -> np.ndarray:
    return _filled_up(sample.directions(weighted_choice(sample.weights, count, rng)), count, rng)


def spread_seeds(
    sample: Sample, count: int, rng: np.random.Generator, n_rounds: int = _ROUNDS
) -> np.ndarray:
    """Greedy k-means++, which takes several seeds a round once there are many to find."""
    chosen = weighted_choice(sample.weights, 1, rng)
    losses = sample.closest(sample.directions(chosen))[1]
    while len(chosen) < min(count, len(sample)):
        wanted = min(
            math.ceil(count / n_rounds), len(chosen), min(count, len(sample)) - len(chosen)
        )
        chances = sample.weights * losses
        chances[chosen] = 0
        trials = np.setdiff1d(weighted_choice(chances, _TRIALS * wanted + 2, rng), chosen)
        labels, reached = sample.closest(sample.directions(trials))
        saved = sample.weights * np.maximum(losses - reached, 0)
        best = trials[np.argsort(-np.bincount(labels, saved, len(trials)))[:wanted]]
        losses = np.minimum(losses, sample.closest(sample.directions(best))[1])
        chosen = np.concatenate([chosen, best])
    return _filled_up(sample.directions(chosen), count, rng)


def kmeans_seeds(sample: Sample, count: int, rng: np.random.Generator) -> np.ndarray:
    """The paper's start: the centres of Euclidean k-means."""
    from sklearn.cluster import KMeans

    rows = sample.rows
    if isinstance(rows, np.ndarray):
        rows = sample.directions(slice(None)).astype(np.float32) if rows.dtype == np.int8 else rows
    else:
        narrow = rows.data, rows.indices.astype(np.int32), rows.indptr.astype(np.int32)
        rows = sparse.csr_array(narrow, rows.shape)  # scikit-learn takes no wider indices
    kmeans = KMeans(min(count, len(sample)), random_state=int(rng.integers(2**31)))
    # One thread, because the order of its sums follows their number.
    with one_thread("openmp"):
        centres = kmeans.fit(rows, sample_weight=sample.weights).cluster_centers_
    return _filled_up(normalize(centres[np.abs(centres).max(axis=1) > 0]), count, rng)


def lloyd(
    sample: Sample, means: np.ndarray, n_steps: int, routes: Routes | None = None
) -> np.ndarray:
    """Steps of spherical k-means, which give float32 means."""
    for _ in range(n_steps):
        labels = sample.closest(means, routes)[0]
        means = Partition(sample, labels, len(means)).centres(means)
    return means


def _filled_up(means: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """With too few distinct rows, the other means point anywhere: empty, but never duplicates."""
    if len(means) == count:
        return means
    return np.vstack([means, normalize(rng.standard_normal((count - len(means), means.shape[1])))])
