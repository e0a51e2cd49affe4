"""The door to the kernels: one set of parameters, applied to block after block.

A component is scored exactly if its bound comes within 16 nats of the best exact score: 36 for
float64 rows, and 0 for hard assignment. A float32 product takes the screen's place for few clusters
or columns, for dense memberships, and without integer dot products. From K = 2,048 the screen can
work on sketches, which changes no bit. For small models, up to 32 rows are first summed in float32,
which moves a mean by about 1e-8.
"""

import threading
from typing import Any

import numpy as np

from snstream.kernels.sweeps import router, subspace
from snstream.kernels.sweeps.dense import sweep_dense
from snstream.kernels.sweeps.packing import MIN_SCREEN_COMPONENTS, Path, choose_path, pack
from snstream.kernels.sweeps.sparse import SparseRows, sweep_sparse
from snstream.kernels.sweeps.sums import Sums
from snstream.kernels.sweeps.sweep import Task
from snstream.kernels.tiles import layout
from snstream.kernels.tiles.layout import Assignments, Components, Groups, Rules, Totals, nothing
from snstream.kernels.tiles.probes import Nearest
from snstream.kernels.tiles.scratch import as_bytes, is_precise, scratch_for
from snstream.model.parameters import Assignment, Parameters
from snstream.model.routes import Routes
from snstream.model.statistics import Statistics

WINDOW = 16.0
"""Memberships this many nats below a row's best are zero to float32 precision."""
PRECISE_WINDOW = 36.0
"""The same for float64."""

_MAX_TRUSTED_SCALE = 1000.0
"""Up to here, the rounding of a float32 cosine moves a membership by less than 1e-4."""

_ASSIGNMENTS = {"soft": layout.SOFT, "hard": layout.HARD, "stochastic": layout.STOCHASTIC}
_NO_WEIGHTS = nothing(1, np.float64)
_NO_ROWS = Assignments.room_for(0, 0)


class Scorer:
    """Scores rows against a mixture, from any number of threads.

    The means are packed on first use, by the process that uses them: a pickled scorer holds only
    the parameters, so each worker takes the path that suits its own processor.
    """

    def __init__(
        self,
        parameters: Parameters,
        dense_memberships: bool = False,
        window: float | None = None,
        routes: Routes | None = None,
    ) -> None:
        self.routes = routes
        self._groups: Groups | None = None
        self.parameters, self.dense_memberships, self.window = parameters, dense_memberships, window
        self._packed: dict[tuple[Path, bool], Components] = {}
        self._lock = threading.Lock()
        self._subspace = subspace.Subspace()
        self.sums = Sums(*parameters.means.shape)

    def __reduce__(self) -> tuple[Any, ...]:
        return Scorer, (self.parameters, self.dense_memberships, self.window, self.routes)

    @property
    def n_labels(self) -> int:
        return self.parameters.n_components

    def routed(self, routes: Routes) -> "Scorer":
        return Scorer(self.parameters, routes=routes)

    def new_totals(self) -> Totals:
        return self.sums.new_totals()

    def accumulate(
        self,
        rows: Any,
        totals: Totals,
        *,
        assignment: Assignment = "soft",
        row_weights: np.ndarray | None = None,
        first_row: int = 0,
        key: int = 0,
        top: int = 0,
        ranks_only: bool = False,
    ) -> Assignments:
        """Add the rows' statistics to `totals`. Invalid rows are only tallied.

        With `top`, it returns what `assign` would: from the same sweep, where their rules agree.
        With `ranks_only` it is always that sweep, and faint memberships are given as zero.
        """
        window = 0.0 if assignment == "hard" else self._window(rows)
        # Under hard assignment, ties must fall as those of `assign` do.
        trust = assignment != "hard" and self._products_suffice(rows)
        geodesic = self.parameters.family.geodesic
        rules = Rules(geodesic, _ASSIGNMENTS[assignment], window, window, False, 1, trust, key)
        weights = _NO_WEIGHTS if row_weights is None else np.require(row_weights, float, ["C", "W"])
        if ranks_only or (top == 1 and not trust and window == self._window_of_labels(rows)):
            out = Assignments.room_for(rows.shape[0], top)
            self._sweep(rows, first_row, weights, rules._replace(top=top), totals, out)
            return self._certain_unless_mixed(out)
        self._sweep(rows, first_row, weights, rules, totals, _NO_ROWS)
        return self.assign(rows, top) if top else _NO_ROWS

    def statistics(self, totals: Totals, n_rows: int) -> Statistics:
        """What `totals` holds after `n_rows` rows, valid or not."""
        return self.sums.finish(self.sums.partial(totals, n_rows))

    def assign(self, rows: Any, top: int | None = 1) -> Assignments:
        """Each row's `top` components, best first; with None, all of them in their own order."""
        window = self._window_of_labels(rows)
        geodesic, n_rows = self.parameters.family.geodesic, rows.shape[0]
        reach = window if top else np.inf
        rules = Rules(geodesic, layout.SOFT, window, reach, True, top or 1, False, 0)
        out = Assignments.room_for(n_rows, top or self.parameters.n_components)
        self._sweep(rows, 0, _NO_WEIGHTS, rules, Totals.unwanted(), out)
        return self._certain_unless_mixed(out) if top else out

    def within(self, rows: Any, reach: float, most: int) -> Assignments:
        """Like `assign`, but with -1 for the components that score `reach` below a row's best.

        A few of those may be given all the same.
        """
        rules = Rules(self.parameters.family.geodesic, layout.SOFT, 0.0, reach, True, 1, False, 0)
        out = Assignments.room_for(rows.shape[0], most)
        self._sweep(rows, 0, _NO_WEIGHTS, rules, Totals.unwanted(), out)
        return out

    def estimate(self, rows: np.ndarray, top: int) -> Nearest:
        """Each valid row's `top` components under the routes, without measuring any pair."""
        components = self._components("routed", False)
        return router.nearest(rows, self._packed_groups(components), components.series, top)

    def shortfalls(self, rows: np.ndarray) -> np.ndarray:
        """(n, groups): the margin from which each row would probe each group that has means."""
        return router.shortfalls(rows, self._packed_groups(self._components("routed", False)))

    def _path(self, rows: Any, may_route: bool = True) -> Path:
        if not isinstance(rows, np.ndarray):
            return "sparse"
        if self.routes is not None and may_route:
            return "routed"
        return choose_path(self.parameters.n_components, rows.shape[1], self.dense_memberships)

    def _products_suffice(self, rows: Any) -> bool:
        """Whether float32 cosines may stand for measured gaps, and that saves enough to matter."""
        return (
            self._path(rows) == "float"
            and (self.dense_memberships or self.parameters.n_components < MIN_SCREEN_COMPONENTS)
            and not is_precise(rows.dtype)
            and bool(self.parameters.scales.max() <= _MAX_TRUSTED_SCALE)
        )

    def _window(self, rows: Any) -> float:
        if self.window is not None:
            return self.window
        return PRECISE_WINDOW if is_precise(rows.dtype) else WINDOW

    def _window_of_labels(self, rows: Any) -> float:
        return self._window(rows) if self.parameters.family.mixture else 0.0

    def _certain_unless_mixed(self, out: Assignments) -> Assignments:
        if not self.parameters.family.mixture:
            out.probability[:, 1:] *= 0
            out.probability[out.label[:, 0] >= 0, 0] = 1
        return out

    def _sweep(
        self,
        rows: Any,
        first_row: int,
        weights: np.ndarray,
        rules: Rules,
        totals: Totals,
        out: Assignments,
    ) -> None:
        count, n_columns = self.parameters.means.shape
        if rows.shape[1] != n_columns:  # the kernels check no bounds
            raise ValueError(f"the rows have {rows.shape[1]} columns, the means {n_columns}")
        path = self._path(rows, may_route=rules.reach < np.inf)
        sparse = path == "sparse"
        scratch = scratch_for(0 if sparse else n_columns, count, rules.top, rules.trust_products)
        components = self._components(path, not sparse and is_precise(rows.dtype))
        task = Task(first_row, weights, components, rules, scratch, totals, out)
        if sparse:
            sweep_sparse(_own_copy(rows), task)
        elif path == "routed":
            router.sweep(rows, self._packed_groups(components), task)
        elif path == "screen" and subspace.pays(count, n_columns):
            self._subspace.sweep(rows, task)
        else:
            sweep_dense(as_bytes(rows), task)

    def _components(self, path: Path, precise: bool) -> Components:
        key = path, precise
        with self._lock:
            if key not in self._packed:
                self._packed[key] = pack(self.parameters, *key)
            return self._packed[key]

    def _packed_groups(self, components: Components) -> Groups:
        assert self.routes is not None
        with self._lock:
            self._groups = self._groups or router.pack_groups(components, self.routes)
            return self._groups


def _own_copy(rows: Any) -> SparseRows:
    if not rows.has_canonical_format:
        rows = rows.astype(np.float64, copy=True)
        rows.sum_duplicates()
    return SparseRows(
        rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data.astype(np.float64)
    )
