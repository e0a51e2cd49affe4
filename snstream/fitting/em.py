"""EM at one pass an iteration, with its fallback step and its stopping rules.

A row's log-likelihood is close to -(p/2) log(mean θ²), so a fixed tolerance would be strict at
1,536 columns and lax at 3. The defaults are shares of the mean loss instead.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from snstream.errors import DataError
from snstream.execution.executor import Executor
from snstream.execution.gather import Gather, MembershipChange
from snstream.execution.job import Job, Together
from snstream.kernels.scorer import Scorer
from snstream.model.links import Links
from snstream.model.mstep import Estimate, maximize
from snstream.model.parameters import Parameters, Variant
from snstream.model.routes import Routes
from snstream.model.statistics import Statistics

NO_ROW_LEFT = "no row is left to fit: all are invalid or have a weight of zero"

_ROUNDING = 1e-9
"""A drop of less than this many nats for each row and dimension is taken for rounding."""
_TIE = 1e-6
"""In the same unit: above the rounding of float32 rows and below any real gain."""
_NEXT_STEP = 0.25
"""After a search, a step gains about this share of what the one before it did."""


@dataclass(frozen=True)
class Stopping:
    max_iter: int
    tol: float
    """On the change in mean log-likelihood, or on the root mean square change in memberships."""
    on_memberships: bool = False
    looks_ahead: bool = False
    """Also stop when the next step would gain less than `tol`, judged by the one just taken."""
    worth_a_step: float = 0.0
    """After a search, a step that promises fewer nats is not taken."""


@dataclass(frozen=True, eq=False)
class EMState:
    """All that EM carries from one pass to the next."""

    estimate: Estimate
    fallback: Estimate | None = None
    """The safe step, for when the next pass shows that the long one lowered the likelihood."""
    previous: Parameters | None = None
    """The parameters of the last pass; kept only for the stop on memberships."""
    objective: float | None = None
    """The mean objective that the last accepted pass measured."""
    angles: np.ndarray | None = None
    n_iter: int = 0
    n_rows: int = 0
    n_skipped: int = 0
    dense: bool = False
    fell_back: bool = False
    converged: bool = False
    routes: Routes | None = None
    """For the next pass. Without any it is exact."""
    recall: float = 1.0
    """Of the last accepted pass."""
    links: Links | None = None

    @classmethod
    def starting_at(
        cls, parameters: Parameters, dense: bool = False, routes: Routes | None = None
    ) -> EMState:
        nothing = np.zeros(parameters.n_components)
        return cls(Estimate(parameters, nothing, nothing), dense=dense, routes=routes)

    def restarted(self) -> EMState:
        return EMState.starting_at(self.parameters, self.dense, self.routes)

    @property
    def parameters(self) -> Parameters:
        return self.estimate.parameters

    def is_last(self, stopping: Stopping) -> bool:
        return self.converged or self.n_iter >= stopping.max_iter


def run_em(executor: Executor, variant: Variant, state: EMState, stopping: Stopping) -> EMState:
    while not state.is_last(stopping):
        state = advance(variant, state, executor.reduce(pass_job(variant, state)), stopping)
    return state


def gather_job(variant: Variant, state: EMState, seed: int) -> Gather:
    scorer = Scorer(state.parameters, state.dense, routes=state.routes)
    key = int(np.random.default_rng([seed, state.n_iter]).integers(2**63))
    return Gather(scorer, variant.assignment, key)


def pass_job(variant: Variant, state: EMState, seed: int = 0) -> Job[list[Any]]:
    """What the next pass must gather for `advance`."""
    gather = gather_job(variant, state, seed)
    jobs: list[Job[Any]] = [gather]
    if state.previous is not None:
        before = Scorer(state.previous, routes=state.routes)
        jobs.append(MembershipChange(before, gather.scorer, variant.assignment == "hard"))
    return Together(jobs)


def advance(variant: Variant, state: EMState, results: list[Any], stopping: Stopping) -> EMState:
    """The M-step after a pass; or the safe step in its place, if the pass shows a drop."""
    statistics: Statistics = results[0]
    if statistics.weight <= 0:
        raise DataError(NO_ROW_LEFT)
    current, objective = state.parameters, statistics.mean_objective
    gain = (
        math.inf if state.objective is None else gain_between(current, state.objective, objective)
    )
    if state.fallback is not None and gain < -_ROUNDING * current.p:
        return replace(
            state, estimate=state.fallback, fallback=None, n_iter=state.n_iter + 1, fell_back=True
        )
    estimate = maximize(variant, current, statistics)
    if stopping.on_memberships:
        change = math.sqrt(results[1][0] / statistics.weight) if results[1:] else math.inf
    elif stopping.looks_ahead:
        change = min(abs(gain), _NEXT_STEP * _promised_gain(statistics, estimate))
    else:
        change = abs(gain)
    can_fall = variant.family.geodesic and variant.assignment != "stochastic"
    can_fall &= change >= stopping.tol and state.n_iter + 1 < stopping.max_iter  # a pass follows
    return EMState(
        estimate=estimate,
        fallback=maximize(variant, current, statistics, safe=True) if can_fall else None,
        previous=current if stopping.on_memberships else None,
        objective=objective,
        angles=statistics.angles,
        n_iter=state.n_iter + 1,
        n_rows=statistics.n_rows,
        n_skipped=statistics.n_skipped,
        dense=statistics.dense,
        converged=change < stopping.tol,
        routes=state.routes,
    )


def _promised_gain(statistics: Statistics, estimate: Estimate) -> float:
    before, after = (sums.losses.sum() / statistics.weight for sums in (statistics, estimate))
    return _nats(estimate.parameters.p, before, after)


def better_of(first: EMState, second: EMState) -> EMState:
    """The likelier of two fits. Near ties go to the first, so that rounding permutes no ids."""
    assert first.objective is not None
    assert second.objective is not None
    gain = gain_between(first.parameters, first.objective, second.objective)
    return second if gain > _TIE * first.parameters.p else first


def gain_between(parameters: Parameters, before: float, after: float) -> float:
    """The gain in nats a row. The objective of k-means is minus the mean loss."""
    return after - before if parameters.family.mixture else _nats(parameters.p, -before, -after)


def _nats(p: int, loss_before: float, loss_after: float) -> float:
    """A mixture's log-likelihood is close to -(p / 2) log(mean loss)."""
    return p / 2 * math.log((loss_before + 1e-12) / (loss_after + 1e-12))
