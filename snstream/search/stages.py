"""The search in memory: its stages in their order, and what each hands to the next."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import reduce

import numpy as np

from snstream.errors import DataError
from snstream.execution.executor import Executor
from snstream.execution.progress import Advance
from snstream.execution.routing import QUICK_LOSS, ROUTED_FROM, STEERING_LOSS, steering_routes
from snstream.execution.sample import Sample
from snstream.fitting.em import EMState, Stopping, better_of, run_em
from snstream.fitting.options import FitOptions
from snstream.model.fitted import HistoryEntry, stage
from snstream.model.geometry import normalize
from snstream.model.parameters import Parameters
from snstream.search import core
from snstream.search.budget import MOST_ROUNDS, Budget
from snstream.search.flaws import Flaw, draw_by_loss, find_flaw
from snstream.search.growing import grow_means, repair
from snstream.search.minibatch import Minibatches
from snstream.search.rare import Strays, with_rare_topics
from snstream.search.sampling import MIN_ROWS_PER_COMPONENT, affordable, draw_within_budget

_ONE_SAMPLE_FROM = 8192  # clusters; from there the steps on a second sample cost too much
_SETTLED = 1e-6
"""The share of the mean loss below which EM on the sample stops."""


class Search:
    sample: Sample
    found: EMState

    def __init__(self, executor: Executor, options: FitOptions, rng: np.random.Generator) -> None:
        self.executor, self.options, self.rng = executor, options, rng
        self.budget = Budget.of(executor.source, options)
        self.history: list[HistoryEntry] = []
        self._flaws: set[str] = set()
        self._earlier_strays: list[Strays] = []

    def run(self) -> EMState:
        """The stages. Each does nothing where it has no cause."""
        self.draw_sample()
        self.find_means()
        self.start_again_if_misled()
        self.shake()
        self.move_on_whole_sample()
        self.average()
        self.settle()
        self.serve_rare_topics()
        del self.sample
        return self.found

    def draw_sample(self) -> None:
        self.sample = self.drawn(self.budget.sample_rows)

    def find_means(self) -> None:
        """Few get a whole search on the core. Many are only grown, and moved in a later stage."""
        budget, options = self.budget, self.options
        if options.former is not None:
            self._go_on_from(options.former)
        elif self._searches_core:
            self.search_core()
        else:
            with self._stage("search", budget.core_rows) as advance:
                means = grow_means(self.sample, options.n_components, self.rng, budget.quick)
                self._go_on_from(normalize(means))
                advance(budget.core_rows)

    def search_core(self) -> None:
        """The best of a few whole searches."""
        budget, options = self.budget, self.options
        few = self.sample.subset(budget.core_rows, self.rng)
        n_tries = max(budget.restarts, options.n_init)
        work = n_tries * core.searched_rows(len(few), budget)
        with self._stage("search", len(few), work) as advance:
            given = few, options.variant, options.n_components, budget, self.rng, advance
            self.found = reduce(better_of, (core.search(*given) for _ in range(n_tries)))

    def start_again_if_misled(self) -> None:
        """Once for each kind of flaw that the means show in their sample."""
        while (flaw := self._flaw()) and flaw.cause not in self._flaws:
            del self.sample, self.found  # the next one needs the room
            self.draw_without(flaw)
            self.find_means()

    def shake(self) -> None:
        if not (self._exceeds_core and self.budget.shaking_rows):
            return
        steps = Minibatches(self.found)
        n_rows = self.budget.shaking_rows * len(self.sample) // self.budget.sample_rows
        with self._stage("shaking", n_rows) as advance:
            steps.shake(self.sample, n_rows, self.rng, advance)
        self.found = EMState.starting_at(steps.parameters, routes=steps.routes)

    def move_on_whole_sample(self) -> None:
        """For the clusters that are too small to show in the core."""
        if self._ends_with_core or not self.budget.moving_rows:
            return
        start, n_rows = self.found.parameters, min(self.budget.moving_rows, len(self.sample))
        with self._stage("moves", n_rows) as advance:
            batches = (self.sample.stretch(n_rows, self.rng) for _ in range(MOST_ROUNDS))
            given = self.rng, advance, self.found.routes, self.budget.hasty
            means, routes = repair(batches, start.family, start.means, *given)
        even = np.full(len(means), 1 / len(means))  # a mean that has moved must be able to win rows
        self.found = EMState.starting_at(replace(start, means=means, weights=even), routes=routes)

    def average(self) -> None:
        """Mini-batches. They go on over a second sample, if memory has halved the first."""
        if self._ends_with_core and not self._wants_second_sample:
            return
        self._average(steps := Minibatches(self.found))
        if self._wants_second_sample:
            if self._seeks_rare_topics:
                losses = self.sample.closest(steps.means)[1]
                self._earlier_strays.append(Strays.of(self.sample, losses))
            del self.sample
            self.draw_sample()
            self._average(steps)
        steps.refill(self.sample)
        variant = self.options.variant
        self.found = core.spread_around(self.sample, variant, steps.parameters, steps.routes)

    def settle(self) -> None:
        """EM on the sample for the variant asked for, where that is cheap or changes the model."""
        variant, budget, found = self.options.variant, self.budget, self.found
        # Half the work of the search. Under 4 steps would only repeat what the passes do.
        n_steps = min(budget.core_passes * budget.core_rows // len(self.sample) // 2, 300)
        if variant.concentration == "shared" and n_steps < 4:
            return
        stopping = Stopping(max(n_steps, 4), _SETTLED * found.parameters.p / 2)
        start = found.restarted()
        if not isinstance(variant.concentration, str):
            fixed = np.full(found.parameters.n_components, variant.concentration)
            start = EMState.starting_at(
                replace(found.parameters, concentrations=fixed), routes=found.routes
            )
        if variant.assignment == "stochastic":  # Draws would only add noise to a start.
            variant = replace(variant, assignment="soft")
        self.found = run_em(self.sample.executor, variant, start, stopping)
        self.history.append(stage("settling", self.found.n_iter * len(self.sample)))

    def serve_rare_topics(self) -> None:
        if not self._seeks_rare_topics:
            return
        start, moved = with_rare_topics(self.sample, self.found.parameters, self._earlier_strays)
        if not moved:
            return
        self.history.append(stage("rare topics", len(self.sample)))
        self.found = EMState.starting_at(start, dense := self.found.dense)
        self.settle()
        # This sample alone may hold too few of their rows to keep them.
        settled = self.found.parameters
        means, weights = settled.means.copy(), settled.weights.copy()
        means[moved], weights[moved] = start.means[moved], start.weights[moved]
        kept = replace(settled, means=means, weights=weights / weights.sum())
        self.found = EMState.starting_at(kept, dense)

    def drawn(self, wanted: int) -> Sample:
        source, count = self.executor.source, self.options.n_components
        sample = draw_within_budget(self.executor, wanted, count, self.rng, self._may_round)
        if not len(sample):
            raise DataError(f"{source.name}: all sampled rows are invalid or have a weight of zero")
        self.history.append(stage("sampling", len(sample), rows_read=source.n_rows))
        return sample

    def draw_without(self, flaw: Flaw) -> None:
        self._flaws.add(flaw.cause)
        if flaw.cause == "rounding":
            self.draw_sample()
            return
        source, count = self.executor.source, self.options.n_components
        # Rows that are chosen by their loss tell more, so half as many will do.
        size = max(self._affordable_rows // 2, MIN_ROWS_PER_COMPONENT * count)
        with self.executor.reserving(12 * size * source.n_columns):
            self.sample = draw_by_loss(self.executor, flaw, size, self.rng)
        self.history.append(stage("sampling", len(self.sample), rows_read=2 * source.n_rows))

    def _go_on_from(self, means: np.ndarray) -> None:
        """They get their moves now, unless a later stage makes those."""
        sample, variant = self.sample, self.options.variant
        if not self._ends_with_core:
            loss = QUICK_LOSS if self.budget.quick else STEERING_LOSS
            routes = steering_routes(sample, means, None, loss)
            even = Parameters.even(variant.family, means)
            self.found = core.spread_around(sample, variant, even, routes)
            return
        with self._stage("moves", len(sample)) as advance:
            self.found = core.moved_from(sample, variant, means, self.budget, self.rng, advance)

    def _flaw(self) -> Flaw | None:
        searched = min(self.budget.core_rows, self._affordable_rows)
        if searched == self.executor.source.n_rows and self.sample.rows.dtype != np.int8:
            return None
        return find_flaw(self.sample, self.found.parameters.means, self.found.routes)

    def _average(self, steps: Minibatches) -> None:
        with self._stage("mini-batches", len(self.sample)) as advance:
            steps.average(self.sample, self.rng, advance)

    @contextmanager
    def _stage(self, name: str, n_rows: int, work: int | None = None) -> Iterator[Advance]:
        """Its line in the history, and its progress bar."""
        self.history.append(stage(name, n_rows))
        with self.executor.showing(name, work or n_rows) as advance:
            yield advance

    @property
    def _exceeds_core(self) -> bool:
        return len(self.sample) > self.budget.core_rows

    @property
    def _searches_core(self) -> bool:
        return self.budget.anneals or self.options.n_init > 1

    @property
    def _ends_with_core(self) -> bool:
        return self._searches_core and not self._exceeds_core

    @property
    def _may_round(self) -> bool:
        return self.options.searches and not self._flaws

    @property
    def _affordable_rows(self) -> int:
        count = self.options.n_components
        return affordable(self.executor, self.budget.usual_rows, count, self._may_round)[0]

    @property
    def _wants_second_sample(self) -> bool:
        halved = 2 * self._affordable_rows <= self.budget.usual_rows
        pays = self.options.n_components < _ONE_SAMPLE_FROM and "copies" not in self._flaws
        return halved and pays

    @property
    def _seeks_rare_topics(self) -> bool:
        """Among many means one is so cheap that the moves give it to any such topic."""
        few = 2 < self.options.n_components < ROUTED_FROM
        return few and self.options.variant.family.mixture and not self.executor.source.sparse
