"""From exact gaps to scores and memberships, in float64.

The angle and the exponential are polynomials, not library calls, so that they run on vectors
and give the same digits on every platform.
"""

import math
from typing import Any

import numpy as np

from snstream.kernels.compiling.accelerate import inlined, step
from snstream.kernels.simd.vectors import (
    LANES,
    choose,
    fma,
    keep_rolled,
    larger,
    load,
    root,
    smaller,
    splat,
    store,
)
from snstream.kernels.tiles.layout import HARD, STOCHASTIC, Components, Pairs, Rules, Tile

# θ² / u as a series in u, and exp as a series; the highest power comes first.
_ANGLE_SERIES = np.array([2 ** (n + 1) / (n * n * math.comb(2 * n, n)) for n in range(18, 0, -1)])
_EXP_SERIES = np.array([1 / math.factorial(n) for n in range(13, -1, -1)])
_SQUARINGS = 11  # 700 / 2¹¹ is small enough for the series to reach float64's precision
_LOWEST_EXPONENT = -700.0  # its exp is still a normal float64

_ANTIPODE = 5e-7
"""θ / sin θ has no limit at the antipode, so 1 + cos θ is taken to be at least this."""


@step
def score_pairs(count: int, geodesic: bool, components: Components, pairs: Pairs) -> None:
    """Fill in the squared angle, the stretch and the score of each pair."""
    n_pairs, gaps, squared_angles = pairs.start[count], pairs.gap, pairs.squared_angle
    two = splat(2, gaps)
    four = splat(4, gaps)
    for first in range(0, n_pairs, LANES):
        gap = smaller(larger(load(gaps, first), splat(1e-200, gaps)), two)
        # Halving the angle twice brings any gap below 0.3, where the series converges fast.
        half = gap / (two + root(four - two * gap))
        quarter = half / (two + root(four - two * half))
        squared = four * four * quarter * _polynomial(_ANGLE_SERIES, quarter)
        squared_sine = gap * larger(two - gap, splat(_ANTIPODE, gaps))
        store(squared_angles, first, squared)
        store(pairs.stretch, first, root(squared / squared_sine))
    for pair in range(n_pairs):
        keep_rolled()
        component = pairs.component[pair]
        loss = squared_angles[pair] if geodesic else 2 * gaps[pair]
        pairs.score[pair] = components.offsets[component] - components.scales[component] * loss


@step
def weigh_pairs(count: int, rules: Rules, tile: Tile, pairs: Pairs) -> None:
    """Fill in each pair's membership, and each row's best pair and log-density.

    The loops run over the whole tile's pairs: a loop for each row would end unpredictably.
    """
    n_pairs, score, membership = pairs.start[count], pairs.score, pairs.membership
    top, total = tile.log_density, tile.total
    for row in range(count):
        keep_rolled()
        top[row], total[row] = -np.inf, 0
    for pair in range(n_pairs):
        keep_rolled()
        top[pairs.row[pair]] = max(top[pairs.row[pair]], score[pair])
    for pair in range(n_pairs - 1, -1, -1):  # backwards, so that the first of a tie stays
        keep_rolled()
        row = pairs.row[pair]
        membership[pair] = score[pair] - top[row]
        tile.best[choose(membership[pair] == 0, row, tile.valid.size)] = pair
    _exponentiate(membership, n_pairs)
    for pair in range(n_pairs):
        keep_rolled()
        row = pairs.row[pair]
        within = choose(score[pair] >= top[row] - rules.window, membership[pair], 0.0)
        total[row] += within
        if not rules.keep_faint:
            membership[pair] = within
    for row in range(count):
        if total[row] > 1 and rules.assignment != HARD:
            tile.log_density[row] += math.log(total[row])
    for pair in range(n_pairs):
        keep_rolled()
        membership[pair] /= total[pairs.row[pair]]


@step
def _exponentiate(values: np.ndarray, count: int) -> None:
    """exp in place, for values up to 0, as exp(x / 2¹¹) squared 11 times."""
    for first in range(0, count, LANES):
        exponent = larger(load(values, first), splat(_LOWEST_EXPONENT, values))
        power = _polynomial(_EXP_SERIES, exponent * splat(2.0**-_SQUARINGS, values))
        for _ in range(_SQUARINGS):
            power = power * power
        store(values, first, power)


@inlined
def _polynomial(coefficients: np.ndarray, at: Any) -> Any:
    value = splat(0, coefficients)
    for index in range(coefficients.size):
        value = fma(value, at, splat(coefficients[index], coefficients))
    return value


@step
def harden_pairs(count: int, first_row: int, rules: Rules, tile: Tile, pairs: Pairs) -> None:
    """Give each row to one component: the best, or one drawn by the memberships."""
    for row in range(count):
        low, high = pairs.start[row], pairs.start[row + 1]
        chosen = int(tile.best[row])
        if rules.assignment == STOCHASTIC:
            left = _uniform(rules.key, first_row + row)
            for pair in range(low, high):
                keep_rolled()
                left -= pairs.membership[pair]
                if left < 0:
                    chosen = pair
                    break
        for pair in range(low, high):
            keep_rolled()
            pairs.membership[pair] = pair == chosen


@inlined
def _uniform(key: int, row: int) -> float:
    """A draw from [0, 1) that depends on the key and the row alone (SplitMix64)."""
    state = np.uint64(key) + np.uint64(row) * np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((state ^ (state >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53
