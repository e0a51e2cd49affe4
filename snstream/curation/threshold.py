"""The cosine from which two rows are duplicates. Its meaning differs between embedding models."""

import numpy as np

from snstream.errors import warn

_SHARE = 0.02
"""By default, duplicates lie this share as far apart as unrelated rows, in 1 - cosine. At 0.05,
texts that differ in the one word that matters begin to match."""
_LEAST_ROWS = 32
_NEAR_UNRELATED = 0.2
"""In narrow models, unrelated rows spread by some 0.1 around their median cosine, and rows of one
subject reach as far again. A strict threshold needs less room, as cosines crowd together there."""


def unrelated_cosine(rows: np.ndarray) -> float | None:
    """The median among distinct unit rows from all over a set."""
    if len(rows) < _LEAST_ROWS:
        return None
    return round(float(np.median((rows @ rows.T)[np.triu_indices(len(rows), 1)])), 4)


def default_threshold(rows: np.ndarray) -> float:
    """It has two digits after its nines. Of very few rows, only the farthest pair is unrelated."""
    unrelated = unrelated_cosine(rows)
    if unrelated is None:
        unrelated = float((rows @ rows.T).min(initial=1))
    return round(1 - float(f"{_SHARE * np.clip(1 - unrelated, 0, 1):.2g}"), 9)


def warn_if_loose(threshold: float, rows: np.ndarray, name: str) -> None:
    cosine = unrelated_cosine(rows)
    if cosine is not None and cosine >= threshold - min(2 * (1 - threshold), _NEAR_UNRELATED):
        warn(
            f"unrelated rows of {name} come close to the threshold of {threshold}: two random ones "
            f"have a cosine of about {cosine:.2f}. Rows that only share a subject will count as "
            f"duplicates. Try the default, {default_threshold(rows)}, and read the pairs"
        )
