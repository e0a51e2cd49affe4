"""The two simulated mixtures."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from paper.comparison import Labelled, compare
from snstream import SphericalNormal


def small_mix(runs: int) -> None:
    laws = SphericalNormal([-0.251, -0.968], 10), SphericalNormal([0.399, 0.917], 2)
    samples = [_draw(laws, np.array([100, 100]), np.random.default_rng(run)) for run in range(runs)]
    compare(f"small-mix (means of {runs})", samples)


def large_mix(runs: int) -> None:
    samples = [_large_sample(np.random.default_rng(run)) for run in range(runs)]
    compare(f"large-mix (means of {runs})", samples)


def _large_sample(rng: np.random.Generator) -> Labelled:
    """Three means on S³, each uniform within an orthant of its own."""
    orthants = rng.choice(16, 3, replace=False)
    signs = 1 - 2 * (orthants[:, None] >> np.arange(4) & 1)
    laws = map(SphericalNormal, signs * np.abs(rng.standard_normal((3, 4))), (40, 20, 60))
    shares = rng.uniform(9, 11, 3)
    return _draw(laws, rng.multinomial(3000, shares / shares.sum()), rng)


def _draw(laws: Iterable[SphericalNormal], sizes: np.ndarray, rng: np.random.Generator) -> Labelled:
    rows = np.vstack([law.rvs(size, rng) for law, size in zip(laws, sizes, strict=True)])
    return rows, np.arange(len(sizes)).repeat(sizes)
