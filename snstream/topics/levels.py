"""How fine the topics of a tree can be, and its levels from there to the broadest."""

import numpy as np
from scipy import sparse

from snstream.model.tree import MOST_LEVELS
from snstream.topics.linkage import Merges

# A finer cut keeps less of the links' strength within its topics. These are the most that may be
# lost when the effective number of topics grows e-fold. Splitting round clusters loses 0.6 or more.
FINEST, USUAL = 0.4, 0.22

_STEPS = (1.4, 1.45, 1.7, 2.8, 4.0)
"""From each level to the next broader one. Most classes lie near the finest, and a class is whole
over a short range of cuts only."""
_APART = 1.2  # levels that are closer than this would say the same


def supported(merges: Merges, graph: sparse.csr_array, most_lost: float) -> int:
    """The number of topics up to which splitting them loses no more than that."""
    shares = graph.sum(axis=1, dtype=np.float64)
    shares /= max(shares.sum(), 1e-300)
    within = np.cumsum(np.append(0, merges.joined))
    by_chance = np.cumsum(np.append(np.sum(shares**2) + 1e-12, merges.expected))
    n_forced = int(merges.forced.sum())
    merits = (within - most_lost * np.log(by_chance))[n_forced:]
    return len(shares) - n_forced - int(merits.argmax())


def levels_of(
    finest: int, n_topics: int, n_broad: int, broader: tuple[int, ...]
) -> tuple[int, ...]:
    """A ladder from `finest` to `n_broad`, with `n_topics` in place of a rung; and then as many
    of the `broader` cuts as there is room for."""
    rungs = np.round(finest / np.cumprod([1, *_STEPS])).astype(int)
    fine = [rung for rung in rungs.tolist() if rung >= _APART * n_broad]
    if fine and n_broad < n_topics < _APART * finest:
        fine.remove(min(fine, key=lambda rung: abs(np.log(rung / n_topics))))
    wanted = dict.fromkeys([n_topics, n_broad, *fine, *broader])
    return tuple(sorted(list(wanted)[:MOST_LEVELS]))
