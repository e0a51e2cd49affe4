"""The estimation study: the error and the time of each way to find a mean or a concentration."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from scipy import optimize

from paper.tables import print_table
from snstream import SphericalNormal, frechet_mean
from snstream.model.concentration import solve_concentration
from snstream.model.family import SPHERICAL_NORMAL
from snstream.model.geometry import angle_between
from snstream.model.radial import radial_law

TOLERANCE = 1e-8
BOUNDS = 1e-6, 1e3
DIMENSIONS = 5, 10, 20
SIZES = 50, 100, 150, 200, 250, 500
"""The appendix states the first four, but its last two rows behave like 250 and 500."""

Setting = tuple[int, int, int]
"""The dimension p, the concentration and the number of rows."""


def run(repeats: int, quick: bool) -> None:
    growing = [(5, 10, n) for n in range(25, 476, 450 if quick else 50)]
    sizes = SIZES[:1] if quick else SIZES
    frechet_mean(np.eye(2))  # loads the kernels before anything is timed
    _locations("Location, as the sample grows", growing, repeats)
    _concentrations("Concentration, as the sample grows", growing, repeats)
    _locations("Location, appendix", list(product(DIMENSIONS, (5, 10, 50), sizes)), repeats)
    settings = list(product(DIMENSIONS, (1, 5, 10, 20), sizes))
    _concentrations("Concentration, appendix", settings, repeats)


def _locations(title: str, settings: Sequence[Setting], repeats: int) -> None:
    steps = "line-search", "fixed", "curvature"

    def trial(law: SphericalNormal, rows: np.ndarray) -> Iterator[tuple[float, float]]:
        for step in steps:
            mean, seconds = _timed(partial(frechet_mean, rows, step=step, tol=TOLERANCE))
            yield float(np.linalg.norm(mean - law.mean)), seconds

    _study(title, steps, trial, settings, repeats)


def _concentrations(title: str, settings: Sequence[Setting], repeats: int) -> None:
    solve = partial(solve_concentration, SPHERICAL_NORMAL, derivatives="finite")
    solvers: dict[str, Callable[[int, float], Any]] = {
        "Newton": partial(solve, method="newton"),
        "Halley": partial(solve, method="halley"),
        "Brent": _brent,
        "DE": _differential_evolution,
    }

    def trial(law: SphericalNormal, rows: np.ndarray) -> Iterator[tuple[float, float]]:
        loss = float(np.mean(angle_between(rows, frechet_mean(rows, tol=TOLERANCE)) ** 2))
        for solver in solvers.values():
            root, seconds = _timed(partial(solver, rows.shape[1] - 1, loss))
            yield abs(float(root) / law.concentration - 1), seconds

    _study(title, list(solvers), trial, settings, repeats)


def _study(
    title: str,
    names: Sequence[str],
    trial: Callable[[SphericalNormal, np.ndarray], Iterator[tuple[float, float]]],
    settings: Sequence[Setting],
    repeats: int,
) -> None:
    def averages(setting: Setting) -> list[object]:
        p, concentration, size = setting
        law, rng = SphericalNormal(np.eye(p + 1)[-1], concentration), np.random.default_rng(setting)
        results = [list(trial(law, law.rvs(size, rng))) for _ in range(repeats)]
        errors, seconds = np.mean(results, axis=0).T
        return [*setting, *errors, *(f"{1000 * each:.1f}" for each in seconds)]

    header = ["p", "λ", "n", *(f"{name} {what}" for what in ("error", "ms") for name in names)]
    print_table(f"{title} (means of {repeats})", header, map(averages, settings))


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """Processor time, which other programs on the machine disturb less than the clock."""
    start = time.process_time()
    return work(), time.process_time() - start


def _objective(concentration: np.ndarray, p: int, loss: float) -> np.ndarray:
    return concentration * loss / 2 + radial_law(SPHERICAL_NORMAL, p, concentration).log_normalizer


def _brent(p: int, loss: float) -> float:
    options = {"xatol": TOLERANCE}
    return optimize.minimize_scalar(_objective, bounds=BOUNDS, args=(p, loss), options=options).x


def _differential_evolution(p: int, loss: float) -> float:
    return optimize.differential_evolution(
        lambda population: _objective(population[0], p, loss),
        [BOUNDS],
        tol=TOLERANCE,
        seed=0,
        polish=False,
        vectorized=True,
        updating="deferred",
    ).x[0]
