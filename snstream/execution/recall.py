"""Routes for a full pass, set and measured on rows from all over its source."""

import math
from typing import NamedTuple

import numpy as np

from snstream.execution.executor import Executor
from snstream.execution.margins import margin_for, margins_needed
from snstream.execution.routing import ROUTED_FROM, group_means
from snstream.execution.sample import as_rows
from snstream.execution.spot import spot_sample
from snstream.kernels.scorer import Scorer
from snstream.kernels.votes import Labeller
from snstream.model.parameters import Parameters
from snstream.model.routes import Routes

_EXPECTED_MISSES = 40
"""Among the rows that set the margin. As many rows again measure it."""
_LEAST_ROWS = 1024  # a safe guess, for a low recall: so few cost next to nothing
_MOST_CHECKED = 0.25
"""The share of a source's rows that may be searched exactly, for routing to pay."""
_MOST_PROBED = 0.35
"""The share of the groups beyond which an exact pass is as quick."""
_SLACK = 1e-5  # for float32 rounding, which must not shut out the row that set the margin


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
    source = executor.source
    if recall == 1 or parameters.n_components < ROUTED_FROM or source.sparse:
        return Routed()
    size = max(round(_EXPECTED_MISSES / (1 - recall)), _LEAST_ROWS)
    if 2 * size > _MOST_CHECKED * source.n_rows:
        return Routed()
    if len(spot := spot_sample(executor, 2 * size)) < size:
        return Routed()
    group_of = group_means(as_rows(parameters.means, executor.resources), None, n_steps=8)
    best = spot.labels(parameters, None)
    half = len(spot) // 2
    needed = margins_needed(spot, parameters, group_of, best)
    # Two standard errors on the safe side; and wider still, if the measuring rows ask for it.
    misses = half * (1 - recall)
    margin = margin_for(needed[:half], misses - 2 * math.sqrt(misses))
    routes = Routes(group_of, max(margin, margin_for(needed[half:], misses)) + _SLACK)
    probed = Scorer(parameters, routes=routes).shortfalls(spot.rows[:256]) <= routes.margin
    if probed.mean() > _MOST_PROBED:
        return Routed()
    labeller = labeller or Scorer(parameters)
    measuring = spot[half:]
    wanted = best[half:] if isinstance(labeller, Scorer) else measuring.labelled_by(labeller)
    measured = float(np.mean(measuring.labelled_by(labeller.routed(routes)) == wanted))
    return Routed(routes, measured) if measured >= recall else Routed()
