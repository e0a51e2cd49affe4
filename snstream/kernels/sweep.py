"""The sweep, tile by tile: estimate all cosines, measure the few that matter, accumulate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from snstream.kernels.accelerate import template
from snstream.kernels.layout import SOFT, Assignments, Components, Pairs, Rules, Tile, Totals
from snstream.kernels.memberships import harden_pairs, score_pairs, weigh_pairs
from snstream.kernels.results import add_scalars, count_invalid, write_rows
from snstream.kernels.screen import pick_candidates, pick_leaders


class Task(NamedTuple):
    """What a sweep is given beside its rows. It fills `totals`, or if they are empty, `out`."""

    first_row: int  # the number of the first row in its data set
    row_weights: np.ndarray  # (n,) float64; empty if all are 1
    components: Components
    rules: Rules
    scratch: tuple[Tile, Pairs, Pairs]
    totals: Totals
    out: Assignments


@template
def sweep(
    block: Any,
    n_rows: int,
    task: Task,
    estimate: Callable[..., Any],
    measure: Callable[..., None],
    add: Callable[..., None],
) -> None:
    """The three steps are all that depends on how the rows are stored.

    `estimate` fills the tile and returns its rows in the form that the other two take. `measure`
    finds the gaps of unmeasured pairs, and `add` puts the first pairs' rows into the sums.
    """
    first_row, row_weights, components, rules, (tile, leaders, pairs), totals, out = task
    for first in range(0, n_rows, tile.valid.size):
        count = min(tile.valid.size, n_rows - first)
        rows = estimate(block, first, count, components, tile)
        count_invalid(first, count, tile, totals.tally)
        n_unmeasured = pick_leaders(count, rules, components, tile, leaders)
        measure(rows, n_unmeasured, components, leaders)
        score_pairs(count, rules.geodesic, components, leaders)
        n_unmeasured = pick_candidates(count, rules, components.top_offset, tile, leaders, pairs)
        measure(rows, n_unmeasured, components, pairs)
        score_pairs(count, rules.geodesic, components, pairs)
        weigh_pairs(count, rules, tile, pairs)
        if not totals.counts.size:
            write_rows(first, count, rules.reach < np.inf, tile, pairs, out)
            continue
        if rules.assignment != SOFT:
            harden_pairs(count, first_row + first, rules, tile, pairs)
        n_members = add_scalars(row_weights[first:], count, rules, tile, pairs, totals)
        add(rows, n_members, pairs, totals)
