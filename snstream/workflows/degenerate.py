"""Warnings of a result that is valid, but unlikely to be what was wanted."""

import numpy as np

from snstream.errors import warn
from snstream.model.concentration import MAX_CONCENTRATION
from snstream.model.fitted import Fitted

_UNEVEN = 1.1
"""What the manual promises of a balanced model's largest cluster, as a multiple of its share."""


def warn_if_degenerate(fitted: Fitted, before: Fitted | None = None) -> None:
    """A stream is warned when a fault appears or spreads, rather than at each batch."""
    for find, fault in _FAULTS:
        ids = find(fitted)
        if len(ids) > (len(find(before)) if before else 0):
            listed = ", ".join(map(str, ids[:10])) + (", ..." if len(ids) > 10 else "")
            warn(f"{len(ids)} of the {fitted.n_clusters} {fitted.noun}s {fault.format(listed)}")


def warn_if_uneven(fitted: Fitted, advice: str) -> None:
    counts = fitted.estimate.counts
    if fitted.parameters.biases is not None and counts.max() > _UNEVEN * counts.mean():
        warn(
            f"cluster {counts.argmax()} has {counts.max() / counts.mean():.2f} times its share in "
            f"spite of balancing. {advice}"
        )


def _empty(fitted: Fitted) -> np.ndarray:
    counts = fitted.by_cluster(fitted.estimate.counts)
    begun = fitted.record.n_rows >= len(counts) or fitted.fine is None  # a stream may start slowly
    return np.flatnonzero(begun & (counts <= 1e-9 * np.median(counts[counts > 0])))


def _collapsed(fitted: Fitted) -> np.ndarray:
    fitted_freely = fitted.variant.family.mixture and isinstance(fitted.variant.concentration, str)
    at_cap = fitted.parameters.concentrations >= MAX_CONCENTRATION * (1 - 1e-9)
    begun = fitted.record.n_rows > len(at_cap)
    collapsed = at_cap & (fitted.estimate.counts > 0) & (fitted_freely and begun)
    return np.flatnonzero(fitted.by_cluster(collapsed))


_FAULTS = (
    (_empty, "have no rows (ids {}): the data has too few distinct rows, or the start was poor"),
    (
        _collapsed,
        "are at the largest concentration (ids {}): their rows are all but identical, so "
        "densities and criteria mean little. Remove the copies, or ask for fewer",
    ),
)
