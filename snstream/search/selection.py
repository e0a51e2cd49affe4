"""Fitting several numbers of components on shared passes, and recommending one."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple, TypedDict

import numpy as np

from snstream.errors import DataError
from snstream.execution.assign import Assign, Evaluate, assign_all, label_and_angle
from snstream.execution.executor import Executor
from snstream.execution.job import Together
from snstream.execution.sample import Sample
from snstream.fitting.em import EMState, advance, pass_job
from snstream.fitting.options import FitOptions
from snstream.fitting.restarts import seed_or_random
from snstream.kernels.scorer import Scorer
from snstream.model.criteria import information_criteria
from snstream.model.parameters import Parameters
from snstream.model.radial import radial_law
from snstream.search.flaws import find_flaw
from snstream.search.seeding import spread_seeds
from snstream.search.stages import Search

HELD_OUT_SHARE = 0.2  # the customary fifth
_MODEL_HOLDS_UP_TO = 1.5
"""The spread of the angles, as a multiple of the model's, up to which criteria are believed."""
_BIC_UP_TO_COLUMNS = 32  # see `recommend`; with more columns, BIC's penalty hides small clusters
_PER_DOUBLING = 1.04
"""Separation creeps up with K on any data, so twice the clusters must raise it by this factor."""


class Candidate(TypedDict):
    n_components: int
    log_likelihood: float
    """The mean over all rows, like `held_out` over those that the search did not see."""
    held_out: float
    separation: float
    """The held-out rows' mean of 1 - d₁ / d₂, with squared chords to the two nearest means."""
    angle_spread: float
    """The spread of the rows' squared angles, as a multiple of what the model expects."""
    aic: float
    aicc: float
    bic: float
    hqic: float


class _Trial(NamedTuple):
    state: EMState
    held_out: float
    separation: float
    angle_spread: float


def compare(executor: Executor, options: FitOptions, counts: Sequence[int]) -> list[Candidate]:
    """Search for each K on one sample, then refine all on the same passes over the store."""
    seed = seed_or_random(options.seed)
    searches = [
        Search(executor, replace(options, n_components=k), np.random.default_rng([seed, k]))
        for k in counts
    ]
    sample = _faithful_sample(searches[-1])
    if len(sample) < 2:
        raise DataError(f"{executor.source.name} has too few distinct rows to hold any out")
    trials = [_try(search, sample) for search in searches]
    del sample, searches
    stopping = options.stopping(*executor.source.shape)
    states = [trial.state for trial in trials]
    while running := [i for i, state in enumerate(states) if not state.is_last(stopping)]:
        job = Together([pass_job(options.variant, states[i]) for i in running])
        stage = f"pass {states[running[0]].n_iter + 1}"
        for i, results in zip(running, executor.reduce(job, stage), strict=True):
            states[i] = advance(options.variant, states[i], results, stopping)
    return [_candidate(options, *both) for both in zip(trials, states, strict=True)]


def _faithful_sample(search: Search) -> Sample:
    """One that is not rounded, if seeds show that rounding hides what parts the rows."""
    search.sample = search.drawn(search.budget.usual_rows)
    if search.sample.rows.dtype == np.int8:
        count = min(search.options.n_components, 64)
        seeds = spread_seeds(search.sample[:4096], count, np.random.default_rng(0))
        if (flaw := find_flaw(search.sample, seeds, None)) and flaw.cause == "rounding":
            del search.sample
            search.draw_without(flaw)
    return search.sample


def _try(search: Search, sample: Sample) -> _Trial:
    n_held = max(int(HELD_OUT_SHARE * len(sample)), 1)
    held, search.sample = sample[:n_held], sample[n_held:]
    search.search_core()
    search.settle()
    blind = search.found
    fit = held.reduce(Evaluate(Scorer(blind.parameters)))
    search.sample = sample
    search.settle()
    whole = search.found
    return _Trial(
        EMState.starting_at(whole.parameters, whole.dense),
        fit.log_likelihood / fit.weight,
        _separation(held, blind.parameters),
        _angle_spread(sample[: 1 << 14], whole.parameters),
    )


def _separation(held: Sample, parameters: Parameters) -> float:
    if parameters.n_components == 1:
        return 0.0
    own, next_best = held.nearest(parameters.means, top=2)[1].T
    return float(np.average(1 - (own + 1e-30) / (next_best + 1e-30), weights=held.weights))


def _angle_spread(sample: Sample, parameters: Parameters) -> float:
    job = Assign(Scorer(parameters), 1, label_and_angle)
    labels, angles = assign_all(sample.executor, job)
    law = radial_law(parameters.family, parameters.p, parameters.concentrations)
    squares = (parameters.family.loss(angles) - law.mean[labels]) ** 2 / law.variance[labels]
    return float(np.sqrt(np.average(squares, weights=sample.weights)))


def _candidate(options: FitOptions, trial: _Trial, state: EMState) -> Candidate:
    count, p = state.parameters.n_components, state.parameters.p
    assert state.objective is not None
    weight = float(state.estimate.counts.sum())
    criteria = information_criteria(
        state.objective * weight, options.variant.count_parameters(count, p), weight
    )
    return Candidate(
        n_components=count,
        log_likelihood=state.objective,
        held_out=trial.held_out,
        separation=trial.separation,
        angle_spread=trial.angle_spread,
        aic=criteria["aic"],
        aicc=criteria["aicc"],
        bic=criteria["bic"],
        hqic=criteria["hqic"],
    )


def recommend(candidates: Sequence[Candidate], n_columns: int) -> tuple[int, str]:
    """A criterion where the model describes the rows, and otherwise the clearest separation.

    Real topics are not round, so more components always fit them better and BIC overshoots.
    """
    # BIC charges log n for each coordinate of a mean, which in high dimension hides small clusters.
    name: Literal["bic", "hqic"] = "bic" if n_columns <= _BIC_UP_TO_COLUMNS else "hqic"
    likeliest = min(candidates, key=lambda candidate: candidate[name])
    if likeliest["angle_spread"] <= _MODEL_HOLDS_UP_TO:
        reason = f"it has the lowest {name.upper()}, and the model describes the angles"
        return likeliest["n_components"], reason
    count = max(candidates, key=_charged_separation)["n_components"]
    return count, (
        "it separates held-out rows most clearly. The angles spread "
        f"{likeliest['angle_spread']:.1f} times as widely as the model's, so the criteria overshoot"
    )


def _charged_separation(candidate: Candidate) -> float:
    return candidate["separation"] / _PER_DOUBLING ** math.log2(candidate["n_components"])
