"""Where EM over all rows starts: at given means, at plain seeds, or where the search ends."""

from dataclasses import replace
from typing import Any

import numpy as np

from snstream.execution.executor import Executor
from snstream.fitting.em import EMState
from snstream.fitting.options import FitOptions
from snstream.model.fitted import Stage
from snstream.model.parameters import Parameters
from snstream.search.core import spread_around
from snstream.search.minibatch import MinibatchState
from snstream.search.stages import StartStages


def find_start(
    executor: Executor, options: FitOptions, rng: np.random.Generator
) -> tuple[EMState, list[Stage]]:
    stages = StartStages(executor, options, rng)
    if options.means is not None:
        found = EMState.starting_at(_at_given_means(stages, options.means))
    elif options.searches:
        found = _after_search(stages)
    else:
        found = stages.seed(stages.draw(stages.budget.core_rows))
    start = _with_given_values(options, found.parameters)
    return EMState.starting_at(start, found.dense), stages.history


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


def _after_search(stages: StartStages) -> EMState:
    budget, variant = stages.budget, stages.options.variant
    sample = stages.draw(budget.sample_rows)
    found = stages.search(sample)
    if stages.short_of_memory:
        running = stages.minibatches(sample, MinibatchState(found.parameters), 2 * len(sample))
        del sample  # a second one takes its place
        sample = stages.draw(budget.sample_rows)
        running = stages.minibatches(sample, running, len(sample))
    elif budget.minibatch_rows:
        running = stages.minibatches(
            sample, MinibatchState(found.parameters), budget.minibatch_rows
        )
    else:
        return stages.settle(sample, found)
    found = spread_around(sample, variant, running.parameters)
    return found if variant.concentration == "shared" else stages.settle(sample, found)
