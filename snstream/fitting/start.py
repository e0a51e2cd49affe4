"""Where EM over all rows starts: at given means, at plain seeds, or where the search ends."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from snstream.fitting.em import Iterate
from snstream.fitting.minibatch import Running
from snstream.fitting.options import FitOptions
from snstream.fitting.search import spread_around
from snstream.fitting.stages import Stages
from snstream.model.parameters import Parameters


def find_start(stages: Stages) -> Iterate:
    options = stages.options
    if options.means is not None:
        found = Iterate.starting_at(_at_given_means(stages, options.means))
    elif options.searches:
        found = _after_search(stages)
    else:
        found = stages.seed(stages.draw(stages.effort.core_rows))
    return Iterate.starting_at(_with_given_values(options, found.parameters), found.dense)


def _at_given_means(stages: Stages, means: np.ndarray) -> Parameters:
    variant = stages.options.variant
    if not isinstance(variant.concentration, str):
        return Parameters.even(variant.family, means, variant.concentration)
    even = Parameters.even(variant.family, means)
    if not variant.family.mixture or stages.options.concentrations is not None:
        return even
    return spread_around(stages.draw(stages.effort.core_rows), variant, even).parameters


def _with_given_values(options: FitOptions, start: Parameters) -> Parameters:
    given: dict[str, Any] = {"weights": options.weights, "concentrations": options.concentrations}
    return replace(start, **{name: value for name, value in given.items() if value is not None})


def _after_search(stages: Stages) -> Iterate:
    effort, variant = stages.effort, stages.options.variant
    sample = stages.draw(effort.sample_rows)
    found = stages.search(sample)
    if stages.short_of_memory:
        running = stages.minibatches(sample, Running(found.parameters), 2 * len(sample))
        del sample  # a second one takes its place
        sample = stages.draw(effort.sample_rows)
        running = stages.minibatches(sample, running, len(sample))
    elif effort.minibatch_rows:
        running = stages.minibatches(sample, Running(found.parameters), effort.minibatch_rows)
    else:
        return stages.settle(sample, found)
    found = spread_around(sample, variant, running.parameters)
    return found if variant.concentration == "shared" else stages.settle(sample, found)
