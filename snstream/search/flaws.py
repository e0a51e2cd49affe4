"""Ways in which a sample can misrepresent its rows, and a second sample that does not."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from snstream.execution.draw import DrawByLoss, Picked
from snstream.execution.executor import Executor
from snstream.execution.sample import Sample, by_priority, nearest_scorer
from snstream.model.routes import Routes

_JUDGED_ROWS = 8192
_MOST_ROUNDING = 0.05
"""The squared error of int8 rows, as a share of their loss."""
_LEAST_SPREAD = 0.25
"""How evenly the loss must lie on the rows, as a share of what one spherical normal law gives."""


class Flaw(NamedTuple):
    """Either int8 hides what parts the rows, or most rows are copies and tell next to nothing."""

    cause: Literal["rounding", "copies"]
    means: np.ndarray
    routes: Routes | None
    shares: np.ndarray
    """Of each cluster."""
    mean_loss: float


def find_flaw(sample: Sample, means: np.ndarray, routes: Routes | None) -> Flaw | None:
    few = sample.subset(_JUDGED_ROWS, np.random.default_rng(0))
    labels, losses = (column[:, 0] for column in few.nearest(means, 1, routes))
    weights, p = few.weights / few.weights.sum(), few.n_columns - 1
    borne = weights * losses
    flaw = Flaw("rounding", means, routes, np.bincount(labels, weights, len(means)), borne.sum())
    if few.rows.dtype == np.int8:
        squares = np.square(few.rows[:256], dtype=np.float64).sum(axis=1)
        error = np.mean(few.n_columns / 12 / squares)
        if error * borne.sum() >= _MOST_ROUNDING * np.sum(borne * losses):
            return flaw
    # The effective number of rows that bear the loss, by Kish's formula.
    bearing = borne.sum() ** 2 / max(np.sum(borne**2), 1e-300)
    if flaw.mean_loss < 1e-12 or bearing < _LEAST_SPREAD * len(few) * p / (p + 2):
        return flaw._replace(cause="copies")
    return None


def draw_by_loss(executor: Executor, flaw: Flaw, size: int, rng: np.random.Generator) -> Sample:
    """A coreset: half goes to the clusters in equal parts, and half to rows by their loss."""
    weights, used = executor.data.weights, flaw.shares > 0
    total = executor.source.n_rows if weights is None else weights.sum()
    shares = 1 / (used.sum() * np.where(used, flaw.shares, flaw.shares[used].min()))
    scorer, key = nearest_scorer(flaw.means, flaw.routes), int(rng.integers(2**63))
    job = DrawByLoss(scorer, shares, max(flaw.mean_loss, 1e-12), 2 * total / size, key)
    picked = (each for result in executor.stream(job, "sampling") for each in result)
    (rows, weights, importance, _), least = _highest(picked, size, job.least)
    order, factors = rng.permutation(len(weights)), np.maximum(least / importance, 1)
    weights = weights * factors / np.mean(weights * factors)
    return Sample(rows, weights, executor.resources, importance * factors)[order]


def _highest(picked: Iterable[Picked], size: int, least: float) -> tuple[Picked, float]:
    """The `size` rows of highest priority, and the priority that they had to exceed."""
    held, count = [], 0
    for each in picked:
        held.append(each)
        if (count := count + len(each.weights)) > 1.5 * size:
            kept, least = _pruned(held, size, least)
            held, count = [kept], size
    return _pruned(held, size, least)


def _pruned(parts: list[Picked], size: int, least: float) -> tuple[Picked, float]:
    rows, *others = zip(*parts, strict=True)
    stacked = np.vstack(rows) if isinstance(rows[0], np.ndarray) else sparse.vstack(rows, "csr")
    every = Picked(stacked, *map(np.concatenate, others))
    if len(every.weights) <= size:
        return every, least
    chosen = by_priority(every.importance, every.draws, size)[0]
    least = max(least, np.delete(every.importance / (1 - every.draws), chosen).max())
    return Picked(*(array[chosen] for array in every)), least
