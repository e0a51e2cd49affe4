"""From exact gaps to scores and memberships, in float64.

The angle and the exponential are polynomials, not library calls, so that they run on vectors
and give the same digits on every platform.
"""

from __future__ import annotations

import math

import numpy as np

from snstream.kernels.accelerate import step
from snstream.kernels.layout import HARD, STOCHASTIC, Components, Pairs, Rules, Tile
from snstream.kernels.vectors import (
    LANES,
    fma,
    keep_rolled,
    larger,
    load,
    root,
    smaller,
    splat,
    store,
)

# θ² / u as a series in u, and exp as a series; the highest power comes first.
_ANGLE_SERIES = np.array([2 ** (n + 1) / (n * n * math.comb(2 * n, n)) for n in range(18, 0, -1)])
_EXP_SERIES = np.array([1 / math.factorial(n) for n in range(13, -1, -1)])
_SQUARINGS = 11
_LOWEST_EXPONENT = -700.0

_ANTIPODE = 5e-7
"""θ / sin θ has no limit at the antipode, so 1 + cos θ is taken to be at least this."""


@step
def score_pairs(count: int, geodesic: bool, components: Components, pairs: Pairs) -> None:
    """Fill in the squared angle, the stretch and the score of each pair."""
    n_pairs, gaps, squared_angles = pairs.start[count], pairs.gap, pairs.squared_angle
    two, four, tiny = splat(2, gaps), splat(4, gaps), splat(1e-200, gaps)
    for first in range(0, n_pairs, LANES):
        gap = smaller(larger(load(gaps, first), tiny), two)
        # Halving the angle twice brings any gap below 0.3, where the series converges fast.
        half = gap / (two + root(four - two * gap))
        quarter = half / (two + root(four - two * half))
        series = splat(0, gaps)
        for power in range(_ANGLE_SERIES.size):
            series = fma(series, quarter, splat(_ANGLE_SERIES[power], gaps))
        squared = four * four * quarter * series
        squared_sine = gap * larger(two - gap, splat(_ANTIPODE, gaps))
        store(squared_angles, first, squared)
        store(pairs.stretch, first, root(squared / squared_sine))
    for pair in range(n_pairs):
        component = pairs.component[pair]
        loss = squared_angles[pair] if geodesic else 2 * gaps[pair]
        pairs.score[pair] = components.offsets[component] - components.scales[component] * loss


@step
def weigh_pairs(count: int, window: float, tile: Tile, pairs: Pairs) -> None:
    """Fill in each pair's membership, and each row's best pair and log-density."""
    score, membership = pairs.score, pairs.membership
    for row in range(count):
        best = pairs.start[row]
        for pair in range(pairs.start[row], pairs.start[row + 1]):
            keep_rolled()
            if score[pair] > score[best]:
                best = pair
        for pair in range(pairs.start[row], pairs.start[row + 1]):
            keep_rolled()
            membership[pair] = score[pair] - score[best]
        tile.best[row] = best
    _exponentiate(membership, pairs.start[count])
    for row in range(count):
        if tile.valid[row]:
            top, total = score[tile.best[row]], 0.0
            for pair in range(pairs.start[row], pairs.start[row + 1]):
                keep_rolled()
                total += membership[pair] if score[pair] >= top - window else 0.0
            tile.log_density[row] = top
            if total != 1:
                tile.log_density[row] += math.log(total)
                share = 1 / total
                for pair in range(pairs.start[row], pairs.start[row + 1]):
                    keep_rolled()
                    membership[pair] *= share


@step
def _exponentiate(values: np.ndarray, count: int) -> None:
    """exp in place, for values up to 0, as exp(x / 2¹¹) squared 11 times."""
    lowest, shrink = splat(_LOWEST_EXPONENT, values), splat(2.0**-_SQUARINGS, values)
    for first in range(0, count, LANES):
        small, power = larger(load(values, first), lowest) * shrink, splat(0, values)
        for term in range(_EXP_SERIES.size):
            power = fma(power, small, splat(_EXP_SERIES[term], values))
        for _ in range(_SQUARINGS):
            power = power * power
        store(values, first, power)


@step
def assign_rows(count: int, first_row: int, rules: Rules, tile: Tile, pairs: Pairs) -> None:
    """Zero the memberships outside the window; or all but one, if hard or stochastic."""
    for row in range(count):
        low, high = pairs.start[row], pairs.start[row + 1]
        chosen = tile.best[row]
        for pair in range(low, high):
            keep_rolled()
            if pairs.score[pair] < pairs.score[chosen] - rules.window:
                pairs.membership[pair] = 0
        if rules.assignment == STOCHASTIC:
            left = _uniform(rules.key, first_row + row)
            for pair in range(low, high):
                keep_rolled()
                left -= pairs.membership[pair]
                if left < 0:
                    chosen = pair
                    break
        elif rules.assignment == HARD:
            tile.log_density[row] = pairs.score[chosen] if low < high else 0.0
        else:
            continue
        for pair in range(low, high):
            keep_rolled()
            pairs.membership[pair] = 1.0 if pair == chosen else 0.0


@step
def _uniform(key: int, row: int) -> float:
    """A draw from [0, 1) that depends on the key and the row alone (SplitMix64)."""
    state = np.uint64(key) + np.uint64(row) * np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((state ^ (state >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53
