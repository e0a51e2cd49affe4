"""A whole fit: for each restart a start and then passes, with a checkpoint after every step."""

import secrets
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from snstream.execution.executor import Executor
from snstream.execution.job import Job, Together
from snstream.execution.recall import routes_for
from snstream.fitting.balance import Weigh, rebalanced
from snstream.fitting.checkpoint import Checkpoint, Progress
from snstream.fitting.consumed import Marks, all_consumed, stretches_of
from snstream.fitting.em import EMState, Stopping, advance, better_of, pass_job
from snstream.fitting.options import FitOptions
from snstream.fitting.refill import refilled
from snstream.kernels.scorer import Scorer
from snstream.model.fitted import Fitted, Record, Stage, stage
from snstream.model.mstep import estimate_at
from snstream.model.tree import Tree


class Start(NamedTuple):
    state: EMState
    history: list[Stage]
    tree: Tree | None = None


FindStart = Callable[[Executor, FitOptions, np.random.Generator], Start]


def run_restarts(
    executor: Executor, options: FitOptions, find_start: FindStart, checkpoint: Checkpoint | None
) -> Fitted:
    progress = (checkpoint and checkpoint.load()) or Progress(seed_or_random(options.seed))
    save: Callable[[Progress], None] = checkpoint.save if checkpoint else lambda _: None
    stopping = options.stopping(*executor.source.shape)
    if progress.state is None and progress.best is None:
        save(progress)
    while progress.run < options.n_runs:
        if progress.state is None:
            rng = np.random.default_rng([progress.seed, progress.run])
            progress.state, progress.history, progress.tree = find_start(executor, options, rng)
        elif not progress.state.is_last(stopping):
            _pass(executor, options, progress, progress.state, stopping)
        else:
            state = progress.state
            if options.searches and not options.balanced:  # plain EM stays as the paper has it
                state = replace(state, estimate=refilled(executor, state.estimate))
            _finish_run(progress, state)
        save(progress)
    assert progress.best is not None
    return as_fitted(options, progress, progress.best)


def seed_or_random(seed: int | None) -> int:
    return secrets.randbits(62) if seed is None else seed


def _pass(
    executor: Executor, options: FitOptions, progress: Progress, state: EMState, stopping: Stopping
) -> None:
    source, name = executor.source, f"pass {state.n_iter + 1}"
    key = progress.seed + progress.run
    routes, recall = routes_for(executor, state.parameters, options.recall)
    if options.balanced:
        job: Job[list[Any]] = Together([Weigh(executor, Scorer(state.parameters, routes=routes))])
    else:
        job = pass_job(options.variant, replace(state, routes=routes), key)
    if progress.consumed is None:
        results, survey = executor.reduce(Together([job, Marks(stretches_of(source))]), name)
        progress.consumed = all_consumed(source, survey)
    else:
        results = executor.reduce(job, name)
    state = _stepped(options, state, results, stopping, moves_means=progress.tree is None)
    progress.state = state = state if state.fell_back else replace(state, recall=recall)
    name += " (step shortened)" if state.fell_back else ""
    progress.history.append(stage(name, state.n_rows, source.n_rows, state.objective))


def _stepped(
    options: FitOptions, state: EMState, results: list[Any], stopping: Stopping, moves_means: bool
) -> EMState:
    """The means of topics stay, since a step that knows no topics would cross their borders."""
    if options.balanced:
        return rebalanced(options.variant, state, results[0], stopping)
    stepped = advance(options.variant, state, results, stopping)
    if moves_means:
        return stepped
    sums = results[0]
    kept = estimate_at(options.variant, state.parameters.means, sums.counts, sums.losses)
    return replace(stepped, estimate=kept, converged=True)


def _finish_run(progress: Progress, state: EMState) -> None:
    if progress.best is None or better_of(progress.best, state) is state:
        progress.best, progress.best_history = state, progress.history
    progress.run, progress.state, progress.history = progress.run + 1, None, []


def as_fitted(options: FitOptions, progress: Progress, state: EMState) -> Fitted:
    record = Record(
        seed=progress.seed,
        n_rows=state.n_rows,
        n_skipped=state.n_skipped,
        n_iter=state.n_iter,
        converged=state.converged,
        history=progress.best_history,
        consumed=progress.consumed or [],
        recall=state.recall,
    )
    assert state.angles is not None
    return Fitted(options.variant, state.estimate, state.angles, record, tree=progress.tree)
