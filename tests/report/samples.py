"""Rows around four directions, with texts on four topics."""

import numpy as np
import pyarrow as pa

TOPICS = ["apple", "bridge", "comet", "dolphin"]


def topical(n_rows=600):
    random = np.random.default_rng(0)
    topics = random.choice(4, n_rows, p=[0.4, 0.3, 0.2, 0.1])
    X = random.normal(size=(4, 16))[topics] + 0.2 * random.normal(size=(n_rows, 16))
    texts = [f"The {TOPICS[topic]}, everywhere. Note {row}" for row, topic in enumerate(topics)]
    return X.astype(np.float32), texts, topics


def table_of(X, **columns):
    return pa.table({**columns, "embedding": list(X)})
