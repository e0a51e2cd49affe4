"""The stages that work on a sample, each with its progress bar and its line in the history."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from snstream.errors import DataError
from snstream.execution.executor import Executor
from snstream.execution.routing import ROUTED_FROM
from snstream.execution.sample import Sample
from snstream.fitting.em import EMState, Stopping, better_of, run_em
from snstream.fitting.options import FitOptions
from snstream.model.fitted import HistoryEntry, stage
from snstream.model.parameters import Parameters
from snstream.model.routes import Routes
from snstream.search.balancing import balanced
from snstream.search.budget import Budget
from snstream.search.core import moved_from, search, searched_rows, spread_around, start_at
from snstream.search.flaws import Flaw, draw_by_loss, find_flaw
from snstream.search.growing import repair
from snstream.search.minibatch import Minibatches
from snstream.search.rare import Strays, with_rare_topics
from snstream.search.sampling import MIN_ROWS_PER_COMPONENT, affordable, draw_within_budget
from snstream.search.seeding import kmeans_seeds, random_seeds, spread_seeds

_SEEDERS = {"kmeans": kmeans_seeds, "k-means++": spread_seeds, "random": random_seeds}
_ONE_SAMPLE_FROM = 8192  # a safe guess at the K from which steps on a second cost too much
_FINAL_ROWS_PER_COMPONENT = 1024
"""The last mini-batches then leave so little to a step over all rows that it can be spared."""
_SETTLED = 1e-6
"""The share of the mean loss below which EM on the sample stops."""


class StartStages:
    def __init__(self, executor: Executor, options: FitOptions, rng: np.random.Generator) -> None:
        self.executor, self.options, self.rng = executor, options, rng
        self.budget = Budget.of(executor.source, options.n_components)
        self.history: list[HistoryEntry] = []
        self.may_round = options.searches

    @property
    def is_final(self) -> bool:
        """Whether the fit would keep what the search finds, if a pass bears it out."""
        stopping = self.options.stopping(*self.executor.source.shape)
        return self.options.procedure == "searched" and stopping.worth_a_step > 0

    @property
    def wanted_rows(self) -> int:
        final_rows = _FINAL_ROWS_PER_COMPONENT * self.options.n_components if self.is_final else 0
        return max(self.budget.sample_rows, final_rows)

    @property
    def short_of_memory(self) -> bool:
        """Whether memory halves the sample, and the steps on a second one are affordable."""
        halved = 2 * self._affordable_rows(self.may_round) <= self.budget.sample_rows
        return halved and self.options.n_components < _ONE_SAMPLE_FROM

    @property
    def seeks_rare_topics(self) -> bool:
        """Among many means one is so cheap that the moves give it to any such topic."""
        few = 2 < self.options.n_components < ROUTED_FROM
        return few and self.options.variant.family.mixture and not self.executor.source.sparse

    def draw(self, wanted: int) -> Sample:
        source = self.executor.source
        sample = draw_within_budget(
            self.executor, wanted, self.options.n_components, self.rng, self.may_round
        )
        if not len(sample):
            raise DataError(f"{source.name}: all sampled rows are invalid or have a weight of zero")
        self.history.append(stage("sampling", len(sample), rows_read=source.n_rows))
        return sample

    def flaw_of(self, sample: Sample, found: EMState) -> Flaw | None:
        searched = min(self.budget.core_rows, self._affordable_rows(self.may_round))
        if searched == self.executor.source.n_rows and sample.rows.dtype != np.int8:
            return None
        return find_flaw(sample, found.parameters.means, found.routes)

    def draw_without(self, flaw: Flaw) -> Sample:
        self.may_round = False
        if flaw.cause == "rounding":
            return self.draw(self.wanted_rows)
        source, count = self.executor.source, self.options.n_components
        # Rows that are chosen by their loss tell more, so half as many are a safe guess.
        size = max(self._affordable_rows(False) // 2, MIN_ROWS_PER_COMPONENT * count)
        with self.executor.reserving(12 * size * source.n_columns):
            sample = draw_by_loss(self.executor, flaw, size, self.rng)
        self.history.append(stage("sampling", len(sample), rows_read=2 * source.n_rows))
        return sample

    def _affordable_rows(self, may_round: bool) -> int:
        count = self.options.n_components
        return affordable(self.executor, self.budget.sample_rows, count, may_round)[0]

    def seed(self, sample: Sample) -> EMState:
        means = _SEEDERS[self.options.init](sample, self.options.n_components, self.rng)
        self.history.append(stage("seeding", len(sample)))
        return EMState.starting_at(start_at(sample, self.options.variant, means))

    def search(self, sample: Sample) -> EMState:
        """The best of the searches on the sample's core."""
        variant, count = self.options.variant, self.options.n_components
        if self.options.former is not None:
            return self._resumed(sample, self.options.former)
        core = sample.subset(self.budget.core_rows, self.rng)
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

    def _resumed(self, sample: Sample, means: np.ndarray) -> EMState:
        """A larger sample gets its moves later. Those on its core would follow chance."""
        variant = self.options.variant
        if len(sample) > self.budget.core_rows:
            return spread_around(sample, variant, Parameters.even(variant.family, means))
        self.history.append(stage("moves", len(sample)))
        return moved_from(sample, variant, means, self.budget, self.rng)

    def repair(self, sample: Sample, means: np.ndarray) -> tuple[np.ndarray, Routes | None]:
        """Moves on the whole sample, for the clusters that are too small to show in its core."""
        self.history.append(stage("moves", len(sample)))
        with self.executor.showing("moves", len(sample)) as advance:
            return repair(sample, self.options.variant.family, means, self.rng, advance)

    def minibatches(self, sample: Sample, steps: Minibatches, forget: bool = True) -> None:
        self.history.append(stage("mini-batches", len(sample)))
        with self.executor.showing("mini-batches", len(sample)) as advance:
            steps.run(sample, forget, self.rng, advance)

    def balance(self, start: Parameters) -> Parameters:
        sample = self.draw(self.budget.sample_rows)
        self.history.append(stage("balancing", len(sample)))
        with self.executor.showing("balancing", 6 * len(sample) + (1 << 20)) as advance:
            return balanced(sample, start, self.rng, advance)

    def settle(self, sample: Sample, found: EMState) -> EMState:
        """EM on the sample for the variant asked for, where that is cheap or changes the model."""
        variant, budget = self.options.variant, self.budget
        # Half the work of the search. Under 4 steps would only repeat what the passes do.
        n_steps = min(budget.core_passes * budget.core_rows // len(sample) // 2, 300)
        if variant.concentration == "shared" and n_steps < 4:
            return found
        stopping = Stopping(max(n_steps, 4), _SETTLED * found.parameters.p / 2)
        start = found.restarted()
        if not isinstance(variant.concentration, str):
            fixed = np.full(found.parameters.n_components, variant.concentration)
            start = EMState.starting_at(
                replace(found.parameters, concentrations=fixed), routes=found.routes
            )
        # Draws would only add noise to a start.
        calm = (
            replace(variant, assignment="soft") if variant.assignment == "stochastic" else variant
        )
        settled = run_em(sample.executor, calm, start, stopping)
        self.history.append(stage("settling", settled.n_iter * len(sample)))
        return settled

    def finish(self, sample: Sample, found: EMState, earlier: Sequence[Strays] = ()) -> EMState:
        """`settle`, and again if a rare topic gets a mean."""
        found = self.settle(sample, found)
        if not self.seeks_rare_topics:
            return found
        start, moved = with_rare_topics(sample, found.parameters, earlier)
        if not moved:
            return found
        self.history.append(stage("rare topics", len(sample)))
        settled = self.settle(sample, EMState.starting_at(start, found.dense)).parameters
        # This sample alone may hold too few of their rows to keep them.
        means, weights = settled.means.copy(), settled.weights.copy()
        means[moved], weights[moved] = start.means[moved], start.weights[moved]
        kept = replace(settled, means=means, weights=weights / weights.sum())
        return EMState.starting_at(kept, found.dense)
