"""What a fit is asked to do, and the defaults that follow from it."""

from dataclasses import dataclass

import numpy as np

from snstream.execution.routing import ROUTED_FROM
from snstream.fitting.em import Stopping
from snstream.model.parameters import Variant

SAMPLE_ROWS_PER_COMPONENT = 512
PASSES_AFTER_SEARCH = 3
"""With two drawings of a sample and the labels, that makes at most six readings of a store."""
PASSES_TO_BALANCE = 8
PLAIN_PASSES = 100
PASSES_TO_CONVERGE = 1000

# The log-likelihood is close to -(p / 2) log(mean loss), so these are shares of the mean loss.
SHARE_AFTER_SEARCH = 1e-3
PLAIN_SHARE = 1e-5
MEMBERSHIP_TOL = 1e-3


@dataclass(frozen=True, eq=False)
class FitOptions:
    variant: Variant
    n_components: int
    seed: int | None
    init: str = "auto"
    means: np.ndarray | None = None
    weights: np.ndarray | None = None
    concentrations: np.ndarray | None = None
    max_iter: int | None = None
    tol: float | None = None
    stop_on: str = "likelihood"
    n_init: int = 1
    recall: float = 1.0
    balanced: bool = False

    @property
    def searches(self) -> bool:
        return self.init == "auto" and self.means is None

    @property
    def n_runs(self) -> int:
        """Restarts over all rows. The search restarts on its sample instead."""
        return 1 if self.searches or self.means is not None else self.n_init

    def stopping(self, n_rows: int, n_columns: int) -> Stopping:
        if self.balanced:
            return Stopping(self.max_iter or PASSES_TO_BALANCE, 0.0)
        p, count = n_columns - 1, self.n_components
        on_memberships = self.stop_on == "memberships"
        brief = self.searches and self.tol is None and not on_memberships
        tol = p / 2 * (SHARE_AFTER_SEARCH if brief else PLAIN_SHARE)
        # A pass costs several routed steps, and adds little if the sample can hold all rows.
        dear = count >= ROUTED_FROM and n_rows <= SAMPLE_ROWS_PER_COMPONENT * count
        max_iter = (1 if dear else PASSES_AFTER_SEARCH) if brief else PLAIN_PASSES
        if self.tol is not None:
            tol, max_iter = self.tol, PASSES_TO_CONVERGE
        elif on_memberships:
            tol = MEMBERSHIP_TOL
        return Stopping(self.max_iter or max_iter, tol, on_memberships, looks_ahead=brief)
