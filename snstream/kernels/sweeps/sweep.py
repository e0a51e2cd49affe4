"""The sweep, tile by tile: estimate all cosines, measure the few that matter, accumulate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from snstream.kernels.compiling.accelerate import template
from snstream.kernels.tiles.layout import SOFT, Assignments, Components, Pairs, Rules, Tile, Totals
from snstream.kernels.tiles.memberships import harden_pairs, score_pairs, weigh_pairs
from snstream.kernels.tiles.results import add_scalars, count_invalid, place_sums, write_rows


class Task(NamedTuple):
    """What a sweep is given beside its rows. It fills `totals` and `out`, unless empty."""

    first_row: int  # the number of the first row in its data set
    row_weights: np.ndarray  # (n,) float64; empty if all are 1
    components: Components
    rules: Rules
    scratch: tuple[Tile, Pairs, Pairs]
    totals: Totals
    out: Assignments

    def of_rows(self, part: slice) -> "Task":
        """The task for a slice of the rows."""
        out = Assignments(*(array[part] for array in self.out))
        first_row, row_weights = self.first_row + part.start, self.row_weights[part]
        return self._replace(first_row=first_row, row_weights=row_weights, out=out)


@template
def sweep(
    block: Any,
    n_rows: int,
    task: Task,
    estimate: Callable[..., Any],
    pick_leaders: Callable[..., int],
    pick_candidates: Callable[..., int],
    measure: Callable[..., None],
    add: Callable[..., None],
) -> None:
    """The five steps are all that depends on how the rows are stored, and which means they meet.

    `estimate` loads the tile. It returns its rows in the form that `measure` and `add` take, and
    their products or bounds in the form that the two picks take. `measure` finds the gaps of
    unmeasured pairs, and `add` puts the first pairs' rows into the sums.
    """
    first_row, row_weights, components, rules, (tile, leaders, pairs), totals, out = task
    for first in range(0, n_rows, tile.valid.size):
        count = min(tile.valid.size, n_rows - first)
        rows, rough = estimate(block, first, count, components, tile)
        count_invalid(first_row + first, count, tile, totals.tally)
        n_unmeasured = pick_leaders(count, rules, components, rough, leaders)
        measure(rows, n_unmeasured, components, leaders)
        score_pairs(count, rules.geodesic, components, leaders)
        n_unmeasured = pick_candidates(count, rules, components.top_offset, rough, leaders, pairs)
        measure(rows, n_unmeasured, components, pairs)
        score_pairs(count, rules.geodesic, components, pairs)
        weigh_pairs(count, rules, tile, pairs)
        if out.label.size:
            write_rows(first, count, rules.reach < np.inf, tile, pairs, out)
        if not totals.counts.size:
            continue
        if rules.assignment != SOFT:
            harden_pairs(count, first_row + first, rules, tile, pairs)
        n_members = add_scalars(row_weights[first:], count, rules, tile, pairs, totals)
        if totals.place_of.size:
            place_sums(n_members, pairs, totals)
        add(rows, n_members, pairs, totals)
