"""The stages that work on a sample, each with its progress bar and its line in the history."""

from dataclasses import replace
from functools import reduce

import numpy as np

from snstream.errors import DataError
from snstream.execution.executor import Executor
from snstream.fitting.em import EMState, Stopping, better_of, run_em
from snstream.fitting.options import FitOptions
from snstream.model.fitted import Stage, stage
from snstream.model.parameters import Parameters
from snstream.search.budget import TWO_LEVELS_FROM, Budget
from snstream.search.core import search, searched_rows, spread_around, start_at
from snstream.search.minibatch import MinibatchState, run_minibatches
from snstream.search.sample import Sample
from snstream.search.sampling import affordable, draw_within_budget
from snstream.search.seeding import kmeans_seeds, random_seeds, spread_seeds
from snstream.search.two_levels import seed_in_two_levels

_SEEDERS = {"kmeans": kmeans_seeds, "k-means++": spread_seeds, "random": random_seeds}
_SETTLED = 1e-6
"""The share of the mean loss below which EM on the sample stops."""


class StartStages:
    def __init__(self, executor: Executor, options: FitOptions, rng: np.random.Generator) -> None:
        self.executor, self.options, self.rng = executor, options, rng
        self.budget = Budget.of(executor.source, options.n_components)
        self.history: list[Stage] = []

    @property
    def short_of_memory(self) -> bool:
        """Whether memory cuts the sample to half of what the budget asks for, or less."""
        wanted = self.budget.sample_rows
        return 2 * affordable(self.executor, wanted, self.options.n_components)[0] <= wanted

    def draw(self, wanted: int) -> Sample:
        source = self.executor.source
        sample = draw_within_budget(self.executor, wanted, self.options.n_components, self.rng)
        if not len(sample):
            raise DataError(f"{source.name}: all sampled rows are invalid or have a weight of zero")
        self.history.append(stage("sampling", len(sample), rows_read=source.n_rows))
        return sample

    def seed(self, sample: Sample) -> EMState:
        means = _SEEDERS[self.options.init](sample, self.options.n_components, self.rng)
        self.history.append(stage("seeding", len(sample)))
        return EMState.starting_at(start_at(sample, self.options.variant, means))

    def search(self, sample: Sample) -> EMState:
        """The best of the searches on the sample's core."""
        variant, count = self.options.variant, self.options.n_components
        if TWO_LEVELS_FROM <= count <= len(sample):
            with self.executor.showing("seeding", len(sample)) as advance:
                means = seed_in_two_levels(sample, count, self.rng, advance)
            self.history.append(stage("seeding", len(sample)))
            return spread_around(sample, variant, Parameters.even(variant.family, means))
        core = sample[: self.budget.core_rows]
        restarts = max(self.budget.restarts, self.options.n_init)
        total = restarts * searched_rows(len(core), self.budget)
        with self.executor.showing("searching", total) as advance:
            tries = (
                search(core, variant, count, self.budget, self.rng, advance)
                for _ in range(restarts)
            )
            best = reduce(better_of, tries)
        self.history.append(stage("search", len(core)))
        return best

    def minibatches(self, sample: Sample, start: MinibatchState, n_rows: int) -> MinibatchState:
        self.history.append(stage("mini-batches", n_rows))
        with self.executor.showing("mini-batches", n_rows) as advance:
            return run_minibatches(sample, start, n_rows, self.rng, advance)

    def settle(self, sample: Sample, found: EMState) -> EMState:
        """EM on the sample for the variant asked for, where that is cheap or changes the model."""
        variant, budget = self.options.variant, self.budget
        n_steps = min(budget.core_passes * budget.core_rows // len(sample) // 2, 300)
        if variant.concentration == "shared" and n_steps < 4:
            return found
        stopping = Stopping(max(n_steps, 4), _SETTLED * found.parameters.p / 2)
        start = EMState.starting_at(found.parameters, found.dense)
        if not isinstance(variant.concentration, str):
            fixed = np.full(found.parameters.n_components, variant.concentration)
            start = EMState.starting_at(replace(found.parameters, concentrations=fixed))
        # Draws would only add noise to a start.
        calm = (
            replace(variant, assignment="soft") if variant.assignment == "stochastic" else variant
        )
        settled = run_em(sample.executor, calm, start, stopping)
        self.history.append(stage("settling", settled.n_iter * len(sample)))
        return settled
