"""The six algorithms that the paper compares, and its three indices."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from sklearn import metrics
from sklearn.cluster import KMeans

from paper.tables import print_table
from snstream import SphericalKMeans, SphericalNormalMixture, VonMisesFisherMixture

COUNTS = 2, 3, 4

_MIXTURE = {"concentration": "separate", "init": "kmeans"}
ALGORITHMS: dict[str, Callable[..., Any]] = {
    "kmeans": KMeans,
    "spkmeans": partial(SphericalKMeans, init="kmeans"),
    "vMF-soft": partial(VonMisesFisherMixture, **_MIXTURE),
    "vMF-hard": partial(VonMisesFisherMixture, assignment="hard", **_MIXTURE),
    "SN-soft": partial(SphericalNormalMixture, **_MIXTURE),
    "SN-hard": partial(SphericalNormalMixture, assignment="hard", **_MIXTURE),
}

Labelled = tuple[Any, np.ndarray]
"""Rows of unit length, and their true classes."""


def indices(truth: np.ndarray, labels: np.ndarray) -> list[float]:
    """Rand, Jaccard, and NMI over the geometric mean of the entropies."""
    pairs = metrics.pair_confusion_matrix(truth, labels)
    return [
        np.trace(pairs) / pairs.sum(),
        pairs[1, 1] / (pairs.sum() - pairs[0, 0]),
        metrics.normalized_mutual_info_score(truth, labels, average_method="geometric"),
    ]


def compare(title: str, samples: Sequence[Labelled], n_init: int = 1) -> None:
    """Print each algorithm's indices, averaged over the samples, and those of the defaults."""

    def averages(name: str, make: Callable[..., Any]) -> list[object]:
        scores = [
            [indices(truth, make(count, random_state=seed).fit_predict(X)) for count in COUNTS]
            for seed, (X, truth) in enumerate(samples)
        ]
        return [name, *np.mean(scores, axis=0).T.ravel()]

    makers: dict[str, Callable[..., Any]] = {
        name: partial(make, n_init=n_init) for name, make in ALGORITHMS.items()
    }
    makers["SN, our defaults"] = SphericalNormalMixture
    header = ["", *(f"{index} K={k}" for index in ("Rand", "Jaccard", "NMI") for k in COUNTS)]
    print_table(title, header, (averages(*each) for each in makers.items()))
