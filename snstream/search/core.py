"""One search on the core of a sample: seed, anneal, then split and merge."""

from dataclasses import replace

import numpy as np

from snstream.execution.progress import Advance, ignore
from snstream.execution.routing import steering_routes
from snstream.execution.sample import Sample
from snstream.fitting.em import EMState, Stopping, better_of, run_em
from snstream.kernels.scorer import Scorer
from snstream.model.family import SPHERICAL_KMEANS
from snstream.model.geometry import normalize
from snstream.model.mstep import estimate_at, maximize
from snstream.model.parameters import Assignment, Parameters, Variant
from snstream.model.routes import Routes
from snstream.search.annealing import anneal
from snstream.search.budget import MOST_ROUNDS, Budget
from snstream.search.growing import grow_means, repair
from snstream.search.partition import Partition
from snstream.search.split_merge import move_means

_RELAX = Stopping(max_iter=4, tol=0)  # steps in which neighbours close the gap of a moved mean
_BOLDNESS = 2.0  # see `move_means`; higher tries more moves, and takes more of them back


def search(
    core: Sample,
    variant: Variant,
    count: int,
    budget: Budget,
    rng: np.random.Generator,
    advance: Advance = ignore,
) -> EMState:
    """One search, under a shared concentration: broad components would swallow rows."""
    means = grow_means(core, count, rng, budget.quick)
    advance(3 * len(core))
    if count > 1 and budget.annealing_steps:
        means = anneal(core, normalize(means), budget.annealing_steps, rng)
        advance(budget.annealing_steps * len(core))
    return moved_from(core, variant, means, budget, rng, advance)


def moved_from(
    core: Sample,
    variant: Variant,
    means: np.ndarray,
    budget: Budget,
    rng: np.random.Generator,
    advance: Advance = ignore,
) -> EMState:
    """The moves of a search, from given means. Those that no move touches keep their places."""
    found = _repaired(core, variant, means, budget, rng, advance)
    if not budget.checked_rounds:
        return found
    return improve(core, searching_variant(variant), found, budget.checked_rounds, rng, advance)


def searched_rows(core_rows: int, budget: Budget) -> int:
    """About the rows that one search goes over, for its progress bar."""
    return core_rows * (6 + budget.annealing_steps + (_RELAX.max_iter + 1) * budget.checked_rounds)


def _repaired(
    sample: Sample,
    variant: Variant,
    means: np.ndarray,
    budget: Budget,
    rng: np.random.Generator,
    advance: Advance,
) -> EMState:
    """Rounds of moves and a step of k-means, with the weights and concentration that suit them."""
    family = variant.family
    rounds = [sample] * MOST_ROUNDS
    means, routes = repair(rounds, family, means, rng, advance, hasty=budget.hasty)
    labels, chords = sample.closest(means, routes)
    partition = Partition(sample, labels, len(means))
    losses = partition.total(family.loss(SPHERICAL_KMEANS.angle(chords)))
    means = normalize(partition.centres(means))
    # Routing may have kept a mean's rows from it, and without weight it could never win them back.
    sizes = np.maximum(partition.sizes, 0 if routes is None else sample.weights.min())
    estimate = estimate_at(searching_variant(variant), means, sizes, losses)
    loss = losses.sum() / partition.sizes.sum()
    objective = -estimate.parameters.p / 2 * np.log(loss + 1e-12) if family.mixture else -loss
    return EMState(estimate, objective=objective, routes=routes)


def searching_variant(variant: Variant) -> Variant:
    assignment: Assignment = "soft" if variant.family.mixture else "hard"
    return replace(variant, concentration="shared", assignment=assignment)


def start_at(sample: Sample, variant: Variant, means: np.ndarray) -> Parameters:
    """One M-step from the nearest-mean partition, which gives weights and concentrations."""
    nearest = Parameters.even(variant.family, means)
    return maximize(variant, nearest, sample.gather(Scorer(nearest), "hard")).parameters


def spread_around(
    sample: Sample, variant: Variant, rough: Parameters, routes: Routes | None = None
) -> EMState:
    """The same means and weights, with the one concentration that suits the sample."""
    few = sample.subset(1 << 14, np.random.default_rng(0))  # one number needs few rows
    labels, chords = few.closest(rough.means, routes)
    losses = variant.family.loss(SPHERICAL_KMEANS.angle(chords))
    sums = (np.bincount(labels, few.weights * each, rough.n_components) for each in (1, losses))
    shared = estimate_at(searching_variant(variant), rough.means, *sums)
    return EMState.starting_at(replace(shared.parameters, weights=rough.weights), routes=routes)


def improve(
    sample: Sample,
    variant: Variant,
    start: EMState,
    n_rounds: int,
    rng: np.random.Generator,
    advance: Advance = ignore,
    patience: int = 3,
) -> EMState:
    """Rounds of moves, each followed by a few steps of EM and kept only if the fit is better.

    A failed round halves the number of moves; it ends after `patience` failures with the fewest.
    """
    executor, count = sample.executor, start.parameters.n_components
    best = run_em(executor, variant, start.restarted(), _RELAX)
    most = max(count // 8, 1)  # moves are judged together, so a bad one must not hide among many
    failures = 0
    for _ in range(n_rounds if count > 1 else 0):
        found = move_means(
            sample, variant.family, best.parameters.means, rng, _BOLDNESS, most, best.routes
        )
        trial = best
        if n_moves := len(found.moved) // 2:
            opening = found.applied_to(best.parameters)
            routes = steering_routes(sample, opening.means, best.routes)
            trial = run_em(
                executor, variant, EMState.starting_at(opening, best.dense, routes), _RELAX
            )
        advance((_RELAX.max_iter + 1) * len(sample))
        if better_of(best, trial) is not best:
            best = trial
            continue
        failures += n_moves <= 2
        most = max(n_moves // 2, 1)
        if failures == patience:
            break
    return best
