"""Routes for a full pass, set and measured on rows from all over its source.

Some 80 / (1 - recall) rows get their best clusters exactly. Half of them set the margin. The others
measure the recall, and widen the margin if they fall short.

Where it saves work, rows meet the means by previews: their coordinates along the directions that
hold 80% of the means' variance. Only means within a slack of the best preview are then scored
exactly. The same rows set the slack, which gets a quarter of the misses.
"""

import math
from typing import NamedTuple

import numpy as np

from snstream.execution.assign import AssignRoughly, assign_all
from snstream.execution.executor import Executor
from snstream.execution.margins import margin_for, margins_needed
from snstream.execution.routing import ROUTED_FROM, group_means, group_width
from snstream.execution.sample import Sample, as_rows
from snstream.execution.spot import spot_sample
from snstream.kernels.scorer import Scorer
from snstream.kernels.simd.vectors import LANES
from snstream.kernels.sweeps.subspace import preview_directions
from snstream.kernels.votes import Labeller
from snstream.model.parameters import Parameters
from snstream.model.routes import Routes

_MOST_EXACT, _USUAL_RECALL = 4096, 0.99  # from there, routes make a pass some four times as quick
_EXPECTED_MISSES = 40
"""Among the rows that set the margin. As many rows again measure it."""
_LEAST_ROWS = 1024  # for a low recall: so few cost next to nothing
_MOST_CHECKED = 0.25
"""The share of a source's rows that may be searched exactly, for routing to pay."""
_ROUNDING = 1e-5  # of float32, which must not shut out the row that set a margin
_STRICTER, _FOR_TOPICS = (1, 1.5, 2.5, 4, 16), 1.5
"""By these factors fewer misses are allowed, until the measured recall suffices. A topic's label
also needs the row's further voters, so it starts at the second."""

_LEFT_OUT = 0.2
"""The share of the means' variance that previews may lack. Real rows then measure about 2 means."""
_MISSED_BY_PREVIEWS = 0.25  # of all misses; a wider slack costs less than a wider margin
_RANKS = 16  # previews that put the best mean further down than this do not pay

# The work for a row, in multiplications of bytes. These were timed with AVX2.
_MOST_WORK = 0.6
"""The share of an exact pass's work from which that is as quick."""
_MEETING = 96
"""What it costs to meet a mean, beside the product with it."""
_MEASURING = 24
"""What it costs to measure a pair, for each column."""


class Routed(NamedTuple):
    routes: Routes | None = None
    """None where the pass is exact."""
    recall: float = 1.0


class _Offer(NamedTuple):
    routes: Routes
    work: float


def recall_for(asked: float | None, n_components: int) -> float:
    """None leaves it to the size of the model."""
    return asked or (1.0 if n_components <= _MOST_EXACT else _USUAL_RECALL)


def routes_for(
    executor: Executor,
    parameters: Parameters,
    recall: float | None,
    labeller: Labeller | None = None,
) -> Routed:
    """They follow from the parameters and the source alone, so a resumed run finds the same.

    The recall is that of the `labeller`'s labels, which are by default the components. The routes
    serve only for scores with these parameters.
    """
    source = executor.source
    recall = recall_for(recall, parameters.n_components)
    if recall == 1 or parameters.n_components < ROUTED_FROM or source.sparse:
        return Routed()
    size = max(round(_EXPECTED_MISSES / (1 - recall)), _LEAST_ROWS)
    if 2 * size > _MOST_CHECKED * source.n_rows:
        return Routed()
    if len(spot := spot_sample(executor, 2 * size)) < size:
        return Routed()
    known = _KnownRows(spot, parameters)
    labeller = labeller or Scorer(parameters)
    measuring = spot[known.half :]
    wanted, least = known.best[known.half :], 1.0
    if not isinstance(labeller, Scorer):
        wanted, least = measuring.labelled_by(labeller), _FOR_TOPICS
    for stricter in (each for each in _STRICTER if each >= least):
        routes, work = known.cheapest((1 - recall) / stricter)
        if work > _MOST_WORK * parameters.means.size:
            break
        measured = float(np.mean(measuring.labelled_by(labeller.routed(routes)) == wanted))
        if measured >= recall:
            return Routed(routes, measured)
    return Routed()


class _KnownRows:
    """Rows whose best components are known, and the routes by which few enough miss them."""

    def __init__(self, spot: Sample, parameters: Parameters) -> None:
        self.spot, self.parameters = spot, parameters
        self.half = len(spot) // 2
        self.best = spot.labels(parameters, None)
        self.group_of = group_means(as_rows(parameters.means, spot.resources), None, n_steps=6)

    def cheapest(self, missed: float) -> _Offer:
        """With previews or without. That share of the rows may miss their best component."""
        count, n_columns = self.parameters.means.shape
        routes, _ = self._reaching(Routes(self.group_of, 0.0), missed)
        n_met = self._n_met(routes)
        whole = _Offer(routes, n_met * (n_columns + _MEETING))
        # With more directions, the work of projecting a row would exceed what it saves.
        most = int(0.8 * n_met * n_columns / (n_met + n_columns))
        if (most := min(most, count) // LANES * LANES) < LANES:
            return whole
        directions = preview_directions(self.parameters.means, _LEFT_OUT, most)
        if directions is None:
            return whole
        return min(whole, self._previewed(directions, missed), key=lambda offer: offer.work)

    def _previewed(self, directions: np.ndarray, missed: float) -> _Offer:
        by_slack = _MISSED_BY_PREVIEWS * missed
        routes = Routes(self.group_of, 0.0, directions=directions)
        routes, met = self._reaching(routes, missed - by_slack)
        job = AssignRoughly(Scorer(self.parameters, routes=routes), _RANKS)
        labels, scores = assign_all(self.spot.executor, job)
        behind = scores[:, :1] - scores
        needed = np.where(labels == self.best[:, None], behind, np.inf).min(axis=1)
        slack = self._allowing(np.where(met, needed, 0), by_slack)
        width, n_columns = directions.shape
        n_further = np.mean(np.sum(behind[:, 1:] <= slack, axis=1))
        work = self._n_met(routes) * (width + _MEETING)
        work += (width + _MEASURING * n_further) * n_columns
        return _Offer(routes._replace(slack=slack), work if slack < np.inf else np.inf)

    def _reaching(self, routes: Routes, missed: float) -> tuple[Routes, np.ndarray]:
        """The routes with their margin, and which rows then meet their best component."""
        needed = margins_needed(self.spot, self.parameters, routes, self.best)
        margin = self._allowing(needed, missed)
        return routes._replace(margin=margin), needed <= margin

    def _allowing(self, needed: np.ndarray, missed: float) -> float:
        """A standard error on the safe side; and wider, if the measuring rows ask for it."""
        misses = self.half * missed
        errors = math.sqrt(misses)
        margin = margin_for(needed[: self.half], misses - errors)
        return max(margin, margin_for(needed[self.half :], misses)) + _ROUNDING

    def _n_met(self, routes: Routes) -> float:
        """The centres and means that a row is multiplied with, on average."""
        shortfalls = Scorer(self.parameters, routes=routes).shortfalls(self.spot.rows[:256])
        n_probes = np.mean(np.sum(shortfalls <= routes.margin, axis=1))
        return float(shortfalls.shape[1] + n_probes * group_width(len(self.group_of)))
