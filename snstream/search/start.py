"""Where EM over all rows starts: at given means, at plain seeds, or where the search ends."""

from dataclasses import replace
from typing import Any

import numpy as np

from snstream.execution.executor import Executor
from snstream.fitting.checkpoint import Checkpoint
from snstream.fitting.em import EMState
from snstream.fitting.options import FitOptions
from snstream.fitting.restarts import Start
from snstream.model.fitted import stage
from snstream.model.parameters import Parameters
from snstream.search.balancing import balanced
from snstream.search.core import spread_around, start_at
from snstream.search.seeding import kmeans_seeds, random_seeds, spread_seeds
from snstream.search.stages import Search
from snstream.search.stored.start import stored_search

_SEEDERS = {"kmeans": kmeans_seeds, "k-means++": spread_seeds, "random": random_seeds}


def find_start(
    executor: Executor,
    options: FitOptions,
    rng: np.random.Generator,
    checkpoint: Checkpoint | None = None,
) -> Start:
    search = Search(executor, options, rng)
    if options.means is not None:
        found = EMState.starting_at(_at_given_means(search, options.means))
    elif options.searches:
        found = stored_search(executor, options, rng, checkpoint, search.history) or search.run()
    else:
        found = EMState.starting_at(_at_seeds(search))
    start = _with_given_values(options, found.parameters)
    if options.balanced:
        start = _balanced(search, start)
    return Start(EMState.starting_at(start, found.dense), search.history)


def _at_given_means(search: Search, means: np.ndarray) -> Parameters:
    variant = search.options.variant
    if not isinstance(variant.concentration, str):
        return Parameters.even(variant.family, means, variant.concentration)
    even = Parameters.even(variant.family, means)
    if not variant.family.mixture or search.options.concentrations is not None:
        return even
    return spread_around(search.drawn(search.budget.core_rows), variant, even).parameters


def _at_seeds(search: Search) -> Parameters:
    options, sample = search.options, search.drawn(search.budget.core_rows)
    means = _SEEDERS[options.init](sample, options.n_components, search.rng)
    search.history.append(stage("seeding", len(sample)))
    return start_at(sample, options.variant, means)


def _with_given_values(options: FitOptions, start: Parameters) -> Parameters:
    given: dict[str, Any] = {"weights": options.weights, "concentrations": options.concentrations}
    return replace(start, **{name: value for name, value in given.items() if value is not None})


def _balanced(search: Search, start: Parameters) -> Parameters:
    sample = search.drawn(search.budget.usual_rows)
    search.history.append(stage("balancing", len(sample)))
    with search.executor.showing("balancing", 6 * len(sample) + (1 << 20)) as advance:
        return balanced(sample, start, search.rng, advance)
