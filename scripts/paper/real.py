"""The two real data sets."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from scipy import sparse
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.preprocessing import normalize

from paper.comparison import ALGORITHMS, compare, indices
from paper.tables import print_table
from snstream import SphericalNormal

_RESTARTS = 5
_TERMS = 10


def household(data: Path) -> None:
    table = np.genfromtxt(data / "household.csv", delimiter=",", names=True, dtype=None)
    X = normalize(np.column_stack([table[name] for name in ("housing", "service", "food")]))
    gender = table["gender"]
    laws = {group: SphericalNormal.fit(X[gender == group]) for group in np.unique(gender)}
    header = ["", "housing", "service", "food", "concentration"]
    rows = ([group, *law.mean, law.concentration] for group, law in laws.items())
    print_table("household, one law for each gender", header, rows)
    compare(f"household (best of {_RESTARTS} starts)", [(X, gender)], _RESTARTS)
    header = ["K", "start", "log-likelihood", "Rand", "AIC", "AICc", "BIC", "HQIC"]
    fits = [*((count, "kmeans", _RESTARTS) for count in range(1, 8)), (2, "random", 20)]
    print_table("household, SN-soft", header, (_criteria(X, gender, *fit) for fit in fits))


def _criteria(X: np.ndarray, truth: np.ndarray, count: int, init: str, n_init: int) -> list[object]:
    model = ALGORITHMS["SN-soft"](count, init=init, n_init=n_init, random_state=0).fit(X)
    criteria = (criterion(X) for criterion in (model.aic, model.aicc, model.bic, model.hqic))
    return [count, init, len(X) * model.score(X), indices(truth, model.predict(X))[0], *criteria]


def classic3(data: Path, quick: bool) -> None:
    folder, runs = data / "classic3", 1 if quick else _RESTARTS
    counts = sparse.csr_array(sparse.load_npz(folder / "counts.npz"))
    truth, terms = (np.loadtxt(folder / name, dtype=str) for name in ("labels.txt", "vocab.txt"))
    X = TfidfTransformer().fit_transform(counts)
    compare(f"Classic3 as TF-IDF (means of {runs} starts)", runs * [(X, truth)])
    labels = ALGORITHMS["SN-soft"](3, init="auto", random_state=0).fit_predict(X)

    def describe(label: int) -> list[object]:
        own = np.flatnonzero(labels == label)
        classes, sizes = np.unique(truth[own], return_counts=True)
        top = np.argsort(-counts[own].sum(axis=0), kind="stable")[:_TERMS]
        return [classes[sizes.argmax()], len(own), ", ".join(terms[top])]

    header = ["main class", "documents", "most frequent terms"]
    print_table(
        "Classic3, SN-soft at K=3, from our search", header, map(describe, np.unique(labels))
    )
