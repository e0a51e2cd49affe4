"""Routes for a full pass, set and measured on rows from all over its source."""

import math
from typing import NamedTuple

import numpy as np

from snstream.execution.executor import Executor
from snstream.execution.routing import ROUTED_FROM, group_means, margins_needed
from snstream.execution.sample import as_rows
from snstream.execution.spot import spot_sample
from snstream.kernels.scorer import Scorer
from snstream.kernels.votes import Labeller
from snstream.model.parameters import Parameters
from snstream.model.routes import Routes

_EXPECTED_MISSES = 40
"""Among the rows that set the margin. As many rows again measure it."""
_LEAST_ROWS = 1024
_MOST_CHECKED = 0.25
"""The share of a source's rows that may be searched exactly, for routing to pay."""
_MOST_PROBED = 0.35
"""The share of the groups beyond which an exact pass is as quick."""
_SLACK = 1e-5


class Routed(NamedTuple):
    routes: Routes | None = None
    """None where the pass is exact."""
    recall: float = 1.0


def routes_for(
    executor: Executor, parameters: Parameters, recall: float, labeller: Labeller | None = None
) -> Routed:
    """They follow from the parameters and the source alone, so a resumed run finds the same.

    The recall is that of the `labeller`'s labels, which are by default the components.
    """
    source, resources = executor.source, executor.resources
    if recall == 1 or parameters.n_components < ROUTED_FROM or source.sparse:
        return Routed()
    size = max(round(_EXPECTED_MISSES / (1 - recall)), _LEAST_ROWS)
    if 2 * size > _MOST_CHECKED * source.n_rows:
        return Routed()
    if len(spot := spot_sample(executor, 2 * size)) < size:
        return Routed()
    group_of = group_means(as_rows(parameters.means, resources), None, 8)
    best, half = spot.labels(parameters, None), len(spot) // 2
    needed = margins_needed(spot, parameters, group_of, best)
    # Two standard errors on the safe side; and wider still, if the measuring rows ask for it.
    misses = half * (1 - recall)
    margin = _margin_for(needed[:half], misses - 2 * math.sqrt(misses))
    routes = Routes(group_of, max(margin, _margin_for(needed[half:], misses)))
    probed = Scorer(parameters, routes=routes).shortfalls(spot.rows[:256]) <= routes.margin
    if probed.mean() > _MOST_PROBED:
        return Routed()
    labeller, measuring = labeller or Scorer(parameters), spot[half:]
    wanted = best[half:] if isinstance(labeller, Scorer) else measuring.labelled_by(labeller)
    measured = float(np.mean(measuring.labelled_by(labeller.routed(routes)) == wanted))
    return Routed(routes, measured) if measured >= recall else Routed()


def _margin_for(needed: np.ndarray, misses: float) -> float:
    return float(np.sort(needed)[-1 - int(misses)]) + _SLACK
