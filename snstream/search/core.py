"""One search on the core of a sample: seed, anneal, then split and merge."""

from dataclasses import replace

import numpy as np

from snstream.execution.progress import Advance, ignore
from snstream.fitting.em import EMState, Stopping, better_of, run_em
from snstream.kernels.scorer import Scorer
from snstream.model.mstep import estimate_at, maximize
from snstream.model.parameters import Assignment, Parameters, Variant
from snstream.search.annealing import anneal
from snstream.search.budget import Budget
from snstream.search.minibatch import with_means
from snstream.search.sample import Sample
from snstream.search.seeding import lloyd, spread_seeds
from snstream.search.split_merge import move_means

_RELAX = Stopping(max_iter=4, tol=0)
_BOLDNESS = 2.0


def search(
    core: Sample,
    variant: Variant,
    count: int,
    budget: Budget,
    rng: np.random.Generator,
    advance: Advance = ignore,
) -> EMState:
    """One search, under a shared concentration: broad components would swallow rows."""
    means = spread_seeds(core[: max(16 * count, 4096)], count, rng)
    means = lloyd(core, means, 2)
    advance(3 * len(core))
    if count > 1 and budget.anneals:
        means = anneal(core, means, budget.annealing_steps, rng)
        advance(budget.annealing_steps * len(core))
    shared = searching_variant(variant)
    return improve(core, shared, start_at(core, shared, means), budget.move_rounds, rng, advance)


def searched_rows(core_rows: int, budget: Budget) -> int:
    """The most rows that one search goes over, for its progress bar."""
    return core_rows * (3 + budget.annealing_steps + (_RELAX.max_iter + 1) * budget.move_rounds)


def searching_variant(variant: Variant) -> Variant:
    assignment: Assignment = "soft" if variant.family.mixture else "hard"
    return replace(variant, concentration="shared", assignment=assignment)


def start_at(sample: Sample, variant: Variant, means: np.ndarray) -> Parameters:
    """One M-step from the nearest-mean partition, which gives weights and concentrations."""
    nearest = Parameters.even(variant.family, means)
    return maximize(variant, nearest, sample.gather(Scorer(nearest), "hard")).parameters


def spread_around(sample: Sample, variant: Variant, rough: Parameters) -> EMState:
    """The same means and weights, with the one concentration that suits the sample."""
    nearest = Scorer(Parameters.even(variant.family, rough.means))
    spread = sample[: 1 << 14].gather(nearest, "hard")
    shared = estimate_at(searching_variant(variant), rough.means, spread.counts, spread.losses)
    return EMState.starting_at(replace(shared.parameters, weights=rough.weights))


def improve(
    sample: Sample,
    variant: Variant,
    start: Parameters,
    n_rounds: int,
    rng: np.random.Generator,
    advance: Advance = ignore,
    patience: int = 3,
) -> EMState:
    """Rounds of moves, each followed by a few steps of EM and kept only if the fit is better.

    A failed round halves the number of moves; it ends after `patience` failures with the fewest.
    """
    executor, count = sample.executor, start.n_components
    best = run_em(executor, variant, EMState.starting_at(start), _RELAX)
    most, failures = max(count // 8, 1), 0
    for _ in range(n_rounds if count > 1 else 0):
        moved = move_means(sample, best.parameters, rng, _BOLDNESS, most)
        trial = best
        if moved.n_moves:
            opening = EMState.starting_at(with_means(best.parameters, moved.means), best.dense)
            trial = run_em(executor, variant, opening, _RELAX)
        advance((_RELAX.max_iter + 1) * len(sample))
        if better_of(best, trial) is not best:
            best = trial
            continue
        failures += moved.n_moves <= 2
        most = max(moved.n_moves // 2, 1)
        if failures == patience:
            break
    return best
