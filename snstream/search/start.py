"""Where EM over all rows starts: at given means, at plain seeds, or where the search ends."""

from dataclasses import replace
from typing import Any

import numpy as np

from snstream.execution.executor import Executor
from snstream.execution.sample import Sample
from snstream.fitting.checkpoint import Checkpoint
from snstream.fitting.em import EMState
from snstream.fitting.options import FitOptions
from snstream.fitting.restarts import Start
from snstream.model.geometry import normalize
from snstream.model.parameters import Parameters
from snstream.search.core import spread_around
from snstream.search.minibatch import Minibatches
from snstream.search.rare import Strays
from snstream.search.stages import StartStages
from snstream.search.stored.start import stored_search


def find_start(
    executor: Executor,
    options: FitOptions,
    rng: np.random.Generator,
    checkpoint: Checkpoint | None = None,
) -> Start:
    stages = StartStages(executor, options, rng)
    if options.means is not None:
        found = EMState.starting_at(_at_given_means(stages, options.means))
    elif options.searches:
        stored = stored_search(executor, options, rng, checkpoint, stages.history)
        found = stored or _after_search(stages)
    else:
        found = stages.seed(stages.draw(stages.budget.core_rows))
    start = _with_given_values(options, found.parameters)
    if options.balanced:
        start = stages.balance(start)
    return Start(EMState.starting_at(start, found.dense), stages.history)


def _at_given_means(stages: StartStages, means: np.ndarray) -> Parameters:
    variant = stages.options.variant
    if not isinstance(variant.concentration, str):
        return Parameters.even(variant.family, means, variant.concentration)
    even = Parameters.even(variant.family, means)
    if not variant.family.mixture or stages.options.concentrations is not None:
        return even
    return spread_around(stages.draw(stages.budget.core_rows), variant, even).parameters


def _with_given_values(options: FitOptions, start: Parameters) -> Parameters:
    given: dict[str, Any] = {"weights": options.weights, "concentrations": options.concentrations}
    return replace(start, **{name: value for name, value in given.items() if value is not None})


def _searched(stages: StartStages) -> tuple[Sample, EMState, set[str]]:
    """A sample and the search's result on it; and the flaws for which others were given up."""
    sample = stages.draw(stages.wanted_rows)
    found = stages.search(sample)
    causes: set[str] = set()
    while (flaw := stages.flaw_of(sample, found)) and flaw.cause not in causes:
        causes.add(flaw.cause)
        del sample, found  # a second one takes its place
        sample = stages.draw_without(flaw)
        found = stages.search(sample)
    return sample, found, causes


def _moved(stages: StartStages, sample: Sample, found: EMState) -> EMState:
    """Mini-batches and moves, without the rows that were drawn only for the last average."""
    if sample.importance is None:
        sample = sample[: stages.budget.sample_rows]
    steps = Minibatches(found)
    stages.minibatches(sample, steps)
    means, routes = stages.repair(sample, steps.means)
    even = np.full(len(means), 1 / len(means))  # a mean that has moved must be able to win rows
    return EMState.starting_at(replace(found.parameters, means=means, weights=even), routes=routes)


def _after_search(stages: StartStages) -> EMState:
    budget = stages.budget
    sample, found, causes = _searched(stages)
    draws_again = stages.short_of_memory and "copies" not in causes
    if len(sample) <= budget.core_rows and not draws_again:
        return stages.finish(sample, found)
    start = _moved(stages, sample, found) if len(sample) > budget.core_rows else found
    steps = Minibatches(start, stages.is_final)
    stages.minibatches(sample, steps)
    strays = []
    if draws_again:
        if stages.seeks_rare_topics:
            strays.append(Strays.of(sample, sample.closest(steps.means)[1]))
        del sample
        sample = stages.draw(budget.sample_rows)
        stages.minibatches(sample, steps, forget=False)
    variant = stages.options.variant
    rough = replace(found.parameters, means=normalize(steps.means), weights=steps.weights)
    return stages.finish(sample, spread_around(sample, variant, rough, steps.routes), strays)
