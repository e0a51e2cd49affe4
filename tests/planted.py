"""Rows with known clusters, drawn without snstream."""

import numpy as np

from tests.reference import unit


def planted(sizes, n_columns, noise, seed=0):
    """float32 rows sorted by cluster, and their labels. `noise` is the tangent of their angle."""
    rng = np.random.default_rng(seed)
    means = unit(rng.standard_normal((len(sizes), n_columns)))
    while n_columns <= 3 and (means @ means.T - 2 * np.eye(len(sizes))).max() > np.cos(8 * noise):
        means = unit(rng.standard_normal(means.shape))
    labels = np.repeat(np.arange(len(sizes)), sizes)
    spread = rng.standard_normal((len(labels), n_columns)) * noise / np.sqrt(n_columns)
    return unit(means[labels] + spread).astype(np.float32), labels


def shuffled(rows, labels, seed=0):
    order = np.random.default_rng(seed).permutation(len(labels))
    return rows[order], labels[order]


def real_set(shared_data, name):
    folder = shared_data / "minilm" / name
    names = (folder / "labels.txt").read_text(encoding="utf-8").splitlines()
    return np.load(folder / "embeddings.npy"), np.unique(names, return_inverse=True)[1]
