"""How fine the topics of a tree can be, and its levels from there to the broadest."""

import numpy as np
from scipy import sparse

from snstream.model.tree import MOST_LEVELS
from snstream.topics.linkage import Merges

# A finer cut keeps less of the links' strength within its topics. These are the most that may be
# lost when the effective number of topics grows e-fold. Splitting round clusters loses 0.6 or more.
FINEST, USUAL = 0.36, 0.18

_FALL = 0.03  # of all strength, behind a peak; a safe guess, far above the steps of single merges

_STEPS = (1.3, 1.35, 1.4, 1.6, 4.0)
"""From each level to the next broader one. Most classes lie near the finest, and a class is whole
over a short range of cuts only."""
_APART = 1.2  # levels that are closer than this would say the same
_WIDEST_STEP = 10  # from the broad topics; a safe guess at the parts that a reader takes in


def supported(merges: Merges, graph: sparse.csr_array, most_lost: float) -> int:
    """The number of topics up to which splitting them loses no more than that."""
    shares = graph.sum(axis=1, dtype=np.float64)
    shares /= max(shares.sum(), 1e-300)
    within = np.cumsum(np.append(0, merges.joined))
    by_chance = np.cumsum(np.append(np.sum(shares**2) + 1e-12, merges.expected))
    merits = (within - most_lost * np.log(by_chance))[int(merges.forced.sum()) :][::-1]
    # Once nearly all strength is lost, further splits are free. So the first peak counts.
    fallen = np.flatnonzero(merits < np.maximum.accumulate(merits) - _FALL)
    n_unmerged = len(shares) - len(merges.pairs)
    return n_unmerged + int(merits[: fallen[0] if len(fallen) else None].argmax())


def levels_of(
    finest: int, n_topics: int, n_broad: int, broader: tuple[int, ...]
) -> tuple[int, ...]:
    """A ladder from `finest` toward `n_broad`, stretched so that `n_topics` is a rung; and then as
    many of the `broader` cuts as there is room for."""
    rungs = finest / np.cumprod([1, *_STEPS])
    if n_broad < n_topics < finest / _APART:
        own = max(int(np.abs(np.log(rungs / n_topics)).argmin()), 1)
        rungs *= (n_topics / rungs[own]) ** np.minimum(np.arange(len(rungs)) / own, 1)
    fine = [round(rung) for rung in rungs.tolist() if rung >= _APART * n_broad]
    if fine and fine[-1] > _WIDEST_STEP * n_broad:
        fine.append(round(np.sqrt(fine[-1] * n_broad)))
    wanted = dict.fromkeys([n_topics, n_broad, *fine, *broader])
    return tuple(sorted(list(wanted)[:MOST_LEVELS]))
