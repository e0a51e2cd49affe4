"""A whole fit: for each restart a start and then passes, with a checkpoint after every step.

The loop knows no variant. It takes its steps from a `Procedure`, which is plain EM as the paper
has it. A variant is a subclass that overrides the steps in which it differs.
"""

import secrets
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from snstream.execution.executor import Executor
from snstream.execution.job import Job, Together
from snstream.execution.recall import routes_for
from snstream.fitting.checkpoint import Checkpoint, Progress
from snstream.fitting.em import EMState, Stopping, advance, pass_job
from snstream.fitting.options import FitOptions
from snstream.ledger.entries import FirstReading, reading_of
from snstream.model.fitted import Fitted, HistoryEntry, Record, stage
from snstream.model.tree import Tree


class Start(NamedTuple):
    state: EMState
    history: list[HistoryEntry]
    tree: Tree | None = None


@dataclass(frozen=True)
class Procedure:
    executor: Executor
    options: FitOptions
    find_start: Callable[[Executor, FitOptions, np.random.Generator], Start]

    @property
    def stopping(self) -> Stopping:
        return self.options.stopping(*self.executor.source.shape)

    def start(self, rng: np.random.Generator) -> Start:
        return self.find_start(self.executor, self.options, rng)

    def job(self, state: EMState, seed: int) -> Job[Any]:
        """What the next pass gathers, along the state's routes."""
        return pass_job(self.options.variant, state, seed)

    def step(self, state: EMState, gathered: Any, tree: Tree | None) -> EMState:
        return advance(self.options.variant, state, gathered, self.stopping)

    def finish(self, state: EMState) -> EMState:
        """What a restart gives, after its last pass."""
        return state

    def arrange(self, state: EMState, tree: Tree | None, rng: np.random.Generator) -> Tree | None:
        """The tree over the components of that result, from the one that its start had."""
        return tree


def run_restarts(procedure: Procedure, checkpoint: Checkpoint | None) -> Fitted:
    options = procedure.options
    progress = (checkpoint and checkpoint.load()) or Progress(seed_or_random(options.seed))
    save: Callable[[Progress], None] = checkpoint.save if checkpoint else lambda _: None
    if progress.state is None and progress.best is None:
        save(progress)  # the seed, which the search in files needs in order to go on
    while progress.run < options.n_runs:
        if progress.state is None:
            rng = np.random.default_rng([progress.seed, progress.run])
            progress.state, progress.history, progress.tree = procedure.start(rng)
        elif not progress.state.is_last(procedure.stopping):
            _pass(procedure, progress, progress.state)
        else:
            result = procedure.finish(progress.state)
            rng = np.random.default_rng([progress.seed, progress.run, result.n_iter])
            progress.tree = procedure.arrange(result, progress.tree, rng)
            progress.end_run(result)
        save(progress)
    fitted = _best_of(progress, options).named_anew()
    return fitted.noting(reading=reading_of(procedure.executor.data))


def seed_or_random(seed: int | None) -> int:
    return secrets.randbits(62) if seed is None else seed


def _pass(procedure: Procedure, progress: Progress, state: EMState) -> None:
    executor = procedure.executor
    name = f"pass {state.n_iter + 1}"
    routes, recall = routes_for(executor, state.parameters, procedure.options.recall)
    job = procedure.job(replace(state, routes=routes), progress.seed + progress.run)
    if progress.ledger is None:
        reading = FirstReading(executor.data)
        gathered, findings = executor.reduce(Together([job, reading.job]), name)
        progress.ledger = reading.ledger(findings)
    else:
        gathered = executor.reduce(job, name)
    state = procedure.step(state, gathered, progress.tree)
    progress.state = state if state.fell_back else replace(state, recall=recall)
    name += " (step shortened)" if state.fell_back else ""
    progress.history.append(stage(name, state.n_rows, executor.source.n_rows, state.objective))


def _best_of(progress: Progress, options: FitOptions) -> Fitted:
    best = progress.best
    assert best is not None
    assert best.angles is not None
    record = Record(
        seed=progress.seed,
        n_rows=best.n_rows,
        n_skipped=best.n_skipped,
        n_iter=best.n_iter,
        converged=best.converged,
        history=progress.best_history,
        ledger=progress.ledger or [],
        recall=best.recall,
    )
    return Fitted(
        options.variant, best.estimate, best.angles, record, None, progress.tree, best.links
    )
