"""Setting a margin from measured rows.

Routes and cells let a row look only so far behind its nearest group. Some rows are searched in
full, to learn the margin that each needs; the margin is then the least that fails few enough.
"""

import numpy as np

from snstream.execution.sample import Sample
from snstream.kernels.scorer import Scorer
from snstream.model.family import SPHERICAL_KMEANS
from snstream.model.parameters import Parameters
from snstream.model.routes import Routes

_ROWS_AT_ONCE = 2048  # it bounds the rows x groups matrix


def margin_for(needed: np.ndarray, allowed: float, costs: np.ndarray | None = None) -> float:
    """The least of the `needed` margins at which the misses cost at most `allowed`.

    Without `costs`, each miss costs 1.
    """
    order = np.argsort(-needed, kind="stable")
    lost = np.arange(1, len(order) + 1) if costs is None else np.cumsum(costs[order])
    return float(needed[order[np.searchsorted(lost[:-1], allowed, side="right")]])


def margins_needed(
    sample: Sample, parameters: Parameters, routes: Routes, best: np.ndarray
) -> np.ndarray:
    """The least margin under which each row meets each of its `best` components, row by row."""
    scorer = Scorer(parameters, routes=routes)
    own = np.unique(routes.group_of, return_inverse=True)[1][best].reshape(len(sample), -1)
    needed = np.empty(own.shape)
    for low in range(0, len(sample), _ROWS_AT_ONCE):
        part = slice(low, low + _ROWS_AT_ONCE)
        needed[part] = np.take_along_axis(scorer.shortfalls(sample.rows[part]), own[part], 1)
    return needed.ravel()


def routes_reaching(
    sample: Sample, means: np.ndarray, group_of: np.ndarray, wanted: np.ndarray, share: float
) -> Routes:
    """Routes by which the rows meet that share of the means that are `wanted` for them."""
    nearest = Parameters.even(SPHERICAL_KMEANS, means)
    needed = margins_needed(sample, nearest, Routes(group_of, 0.0), wanted)
    return Routes(group_of, margin_for(needed, (1 - share) * len(needed)))
