"""What a tile's memberships add to the totals, and what is written for each of its rows."""

from __future__ import annotations

import math

import numpy as np

from snstream.kernels.accelerate import step
from snstream.kernels.layout import (
    FIRST_INVALID,
    INVALID,
    OBJECTIVE,
    PAIRS,
    Assignments,
    Pairs,
    Tile,
    Totals,
)
from snstream.kernels.vectors import keep_rolled


@step
def count_invalid(first: int, count: int, tile: Tile, tally: np.ndarray) -> None:
    for row in range(count):
        if not tile.valid[row]:
            if not tally[INVALID]:
                tally[FIRST_INVALID] = first + row
            tally[INVALID] += 1


@step
def add_scalars(
    first: int,
    count: int,
    row_weights: np.ndarray,
    geodesic: bool,
    tile: Tile,
    pairs: Pairs,
    totals: Totals,
) -> int:
    """Add all statistics but S, and return the number of memberships above zero.

    Each membership becomes the factor with which its row enters S.
    """
    n_bins, n_pairs, objective = totals.angles.size, 0, totals.tally[OBJECTIVE]
    for row in range(count):
        if tile.valid[row]:
            row_weight = row_weights[first + row] if row_weights.size else 1.0
            objective += row_weight * tile.log_density[row]
            angle = math.sqrt(pairs.squared_angle[tile.best[row]])
            totals.angles[min(int(n_bins * math.sqrt(angle / math.pi)), n_bins - 1)] += row_weight
            for pair in range(pairs.start[row], pairs.start[row + 1]):
                keep_rolled()
                if pairs.membership[pair] > 0:
                    component, weight = pairs.component[pair], row_weight * pairs.membership[pair]
                    loss = pairs.squared_angle[pair] if geodesic else 2 * pairs.gap[pair]
                    totals.counts[component] += weight
                    totals.losses[component] += weight * loss
                    pairs.membership[pair] = weight * pairs.stretch[pair] if geodesic else weight
                    n_pairs += 1
    totals.tally[OBJECTIVE] = objective
    totals.tally[PAIRS] += n_pairs
    return n_pairs


@step
def write_rows(
    first: int, count: int, ranked: bool, tile: Tile, pairs: Pairs, out: Assignments
) -> None:
    """Write each row's pairs: the best ones in order if `ranked`, or else all as they lie."""
    for row in range(count):
        at, low, high = first + row, pairs.start[row], pairs.start[row + 1]
        out.log_density[at] = tile.log_density[row] if low < high else np.nan
        for rank in range(out.label.shape[1]):
            if low == high:
                out.label[at, rank] = -1
                out.probability[at, rank] = out.angle[at, rank] = np.nan
                continue
            chosen = low + rank
            if ranked:
                chosen = low
                for pair in range(low, high):
                    keep_rolled()
                    if pairs.score[pair] > pairs.score[chosen]:
                        chosen = pair
                pairs.score[chosen] = -np.inf
            out.label[at, rank] = pairs.component[chosen]
            out.probability[at, rank] = pairs.membership[chosen]
            out.angle[at, rank] = math.sqrt(pairs.squared_angle[chosen])
