"""What a tile's memberships add to the totals, and what is written for each of its rows."""

import math

import numpy as np

from snstream.kernels.compiling.accelerate import step
from snstream.kernels.simd.vectors import choose, keep_rolled
from snstream.kernels.tiles.layout import (
    FIRST_INVALID,
    INVALID,
    OBJECTIVE,
    PAIRS,
    TOUCHED,
    Assignments,
    Pairs,
    Rules,
    Tile,
    Totals,
)


@step
def count_invalid(first: int, count: int, tile: Tile, tally: np.ndarray) -> None:
    for row in range(count):
        if not tile.valid[row]:
            if not tally[INVALID]:
                tally[FIRST_INVALID] = first + row
            tally[INVALID] += 1


@step
def add_scalars(
    row_weights: np.ndarray, count: int, rules: Rules, tile: Tile, pairs: Pairs, totals: Totals
) -> int:
    """Add all statistics but S, and return the number of memberships above zero.

    Those pairs move to the front, each with the factor with which its row enters S in place of
    its membership.
    """
    n_bins, objective = totals.angles.size, totals.tally[OBJECTIVE]
    for row in range(count):
        if tile.valid[row]:
            row_weight = row_weights[row] if row_weights.size else 1.0
            objective += row_weight * tile.log_density[row]
            angle = math.sqrt(pairs.squared_angle[tile.best[row]])
            position = n_bins * math.sqrt(angle / math.pi)
            totals.angles[int(position) if position < n_bins else n_bins - 1] += row_weight
    n_members = 0
    for pair in range(pairs.start[count]):
        keep_rolled()
        row, component, membership = pairs.row[pair], pairs.component[pair], pairs.membership[pair]
        weight = membership * row_weights[row] if row_weights.size else membership
        loss = pairs.squared_angle[pair] if rules.geodesic else 2 * pairs.gap[pair]
        totals.counts[component] += weight
        totals.losses[component] += weight * loss
        pairs.row[n_members], pairs.component[n_members] = row, component
        pairs.membership[n_members] = weight * pairs.stretch[pair] if rules.geodesic else weight
        n_members += membership > 0
    totals.tally[OBJECTIVE] = objective
    totals.tally[PAIRS] += n_members
    return n_members


@step
def place_sums(n_members: int, pairs: Pairs, totals: Totals) -> None:
    """Put its row in the sums in place of each component. They get theirs as they first come."""
    n_touched = int(totals.tally[TOUCHED])
    for pair in range(n_members):
        keep_rolled()
        component = pairs.component[pair]
        place = choose(totals.place_of[component] < 0, n_touched, totals.place_of[component])
        n_touched += place == n_touched
        totals.place_of[component] = pairs.component[pair] = place
    totals.tally[TOUCHED] = n_touched


@step
def write_rows(
    first: int, count: int, ranked: bool, tile: Tile, pairs: Pairs, out: Assignments
) -> None:
    """Write each row's pairs: the best ones in order if `ranked`, or else all as they lie."""
    for row in range(count):
        at, low, high = first + row, pairs.start[row], pairs.start[row + 1]
        out.log_density[at] = tile.log_density[row] if low < high else np.nan
        for rank in range(out.label.shape[1]):
            if low + rank >= high:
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
