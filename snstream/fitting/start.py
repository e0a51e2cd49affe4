"""Where EM over all rows starts: at given means, at plain seeds, or where the search ends."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from snstream.errors import DataError
from snstream.execution.executor import Executor
from snstream.fitting.drawing import affordable, draw_within_budget
from snstream.fitting.effort import TWO_LEVELS_FROM, Effort
from snstream.fitting.em import Iterate, Stopping, better_of, run_em
from snstream.fitting.levels import seed_in_two_levels
from snstream.fitting.minibatch import Running, run_minibatches
from snstream.fitting.options import FitOptions
from snstream.fitting.sample import Sample
from snstream.fitting.search import search, searched_rows, searching_variant, start_at
from snstream.fitting.seeding import kmeans_seeds, random_seeds, spread_seeds
from snstream.kernels.scorer import Scorer
from snstream.model.fitted import Stage, stage
from snstream.model.mstep import estimate_at
from snstream.model.parameters import Parameters

_SEEDERS = {"kmeans": kmeans_seeds, "k-means++": spread_seeds, "random": random_seeds}
_SETTLED = 1e-6
"""The share of the mean loss below which EM on the sample stops."""


class Starter:
    """Finds one start, and notes in `stages` what that took."""

    def __init__(self, executor: Executor, options: FitOptions, rng: np.random.Generator) -> None:
        self.executor, self.options, self.rng = executor, options, rng
        self.effort = Effort.of(executor.source, options.n_components)
        self.stages: list[Stage] = []

    def find(self) -> Iterate:
        options = self.options
        if options.means is not None:
            return Iterate.starting_at(self._given(options.means))
        found = self._searched() if options.searches else self._seeded()
        return Iterate.starting_at(self._overridden(found.parameters), found.dense)

    def draw(self, wanted: int) -> Sample:
        source = self.executor.source
        sample = draw_within_budget(self.executor, wanted, self.options.n_components, self.rng)
        if not len(sample):
            raise DataError(f"{source.name}: all sampled rows are invalid or have a weight of zero")
        self.stages.append(stage("sampling", len(sample), rows_read=source.n_rows))
        return sample

    def _given(self, means: np.ndarray) -> Parameters:
        variant = self.options.variant
        if not isinstance(variant.concentration, str):
            return self._overridden(Parameters.even(variant.family, means, variant.concentration))
        start = Parameters.even(variant.family, means)
        if variant.family.mixture and self.options.concentrations is None:
            start = self._fitted_to(self.draw(self.effort.core_rows), start).parameters
        return self._overridden(start)

    def _overridden(self, start: Parameters) -> Parameters:
        given: dict[str, Any] = {
            "weights": self.options.weights,
            "concentrations": self.options.concentrations,
        }
        return replace(start, **{name: value for name, value in given.items() if value is not None})

    def _seeded(self) -> Iterate:
        sample = self.draw(self.effort.core_rows)
        means = _SEEDERS[self.options.init](sample, self.options.n_components, self.rng)
        self.stages.append(stage("seeding", len(sample)))
        return Iterate.starting_at(start_at(sample, self.options.variant, means))

    def _searched(self) -> Iterate:
        effort = self.effort
        sample = self.draw(effort.sample_rows)
        found = self.search(sample)
        size, _ = affordable(self.executor, effort.sample_rows, self.options.n_components)
        if 2 * size <= effort.sample_rows:
            # Memory cut the sample short, so a second one takes its place.
            memory = self._minibatches(sample, found.parameters, 2 * len(sample))
            del sample
            sample = self.draw(effort.sample_rows)
            memory = self._minibatches(sample, memory, len(sample))
        elif effort.minibatch_rows:
            memory = self._minibatches(sample, found.parameters, effort.minibatch_rows)
        else:
            return self.settle(sample, found)
        found = self._fitted_to(sample, memory.parameters)
        return (
            found if self.options.variant.concentration == "shared" else self.settle(sample, found)
        )

    def _fitted_to(self, sample: Sample, rough: Parameters) -> Iterate:
        """Given means and weights, with the one concentration that suits the sample."""
        variant, means = searching_variant(self.options.variant), rough.means
        nearest = Scorer(Parameters.even(variant.family, means))
        spread = sample[: 1 << 14].gather(nearest, "hard")
        shared = estimate_at(variant, means, spread.counts, spread.losses).parameters
        return Iterate.starting_at(replace(shared, weights=rough.weights))

    def search(self, sample: Sample) -> Iterate:
        """The best of the searches on the sample's core."""
        variant, count = self.options.variant, self.options.n_components
        if TWO_LEVELS_FROM <= count <= len(sample):
            with self.executor.showing("seeding", len(sample)) as advance:
                means = seed_in_two_levels(sample, count, self.rng, advance)
            self.stages.append(stage("seeding", len(sample)))
            return self._fitted_to(sample, Parameters.even(variant.family, means))
        core = sample[: self.effort.core_rows]
        restarts = max(self.effort.restarts, self.options.n_init)
        total = restarts * searched_rows(len(core), self.effort)
        with self.executor.showing("searching", total) as advance:
            tries = (
                search(core, variant, count, self.effort, self.rng, advance)
                for _ in range(restarts)
            )
            best = reduce(better_of, tries)
        self.stages.append(stage("search", len(core)))
        return best

    def _minibatches(self, sample: Sample, start: Parameters | Running, n_rows: int) -> Running:
        self.stages.append(stage("mini-batches", n_rows))
        with self.executor.showing("mini-batches", n_rows) as advance:
            return run_minibatches(sample, start, n_rows, self.rng, advance)

    def settle(self, sample: Sample, found: Iterate) -> Iterate:
        """EM on the sample for the variant asked for, where that is cheap or changes the model."""
        variant, effort = self.options.variant, self.effort
        n_steps = min(effort.core_passes * effort.core_rows // len(sample) // 2, 300)
        if variant.concentration == "shared" and n_steps < 4:
            return found
        stopping = Stopping(max(n_steps, 4), _SETTLED * found.parameters.p / 2)
        start = Iterate.starting_at(found.parameters, found.dense)
        if not isinstance(variant.concentration, str):
            fixed = np.full(found.parameters.n_components, variant.concentration)
            start = Iterate.starting_at(replace(found.parameters, concentrations=fixed))
        # Draws would only add noise to a start.
        calm = (
            replace(variant, assignment="soft") if variant.assignment == "stochastic" else variant
        )
        settled = run_em(sample.executor, calm, start, stopping)
        self.stages.append(stage("settling", settled.n_iter * len(sample)))
        return settled
