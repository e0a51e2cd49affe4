"""What a fit is asked to do, and the defaults that follow from it."""

from dataclasses import dataclass

import numpy as np

from snstream.execution.routing import ROUTED_FROM
from snstream.fitting.em import Stopping
from snstream.model.parameters import Variant

SAMPLE_ROWS_PER_COMPONENT = 512
"""The error of a mean of n rows adds 1 / n to its rows' loss: here 0.2%, for the passes to gain."""
LARGE_FROM = 1 << 18
"""Up to this many rows a reading takes about a second, so every step is worth taking."""
_PASSES_AFTER_SEARCH = 3
"""With two drawings of a sample and the labels, that makes six readings of a store."""
# These only end a fit that does not settle.
_PLAIN_PASSES = 100
_PASSES_TO_CONVERGE = 1000

# The log-likelihood is close to -(p / 2) log(mean loss), so these are shares of the mean loss. A
# search leaves little to gain, whereas EM from a plain start creeps for dozens of passes.
_SHARE_AFTER_SEARCH = 1e-3
_SHARE_WORTH_A_READING = 2e-3  # a sound sample of real rows leaves 0.03% to 0.13%
_SHARE_OF_NOISE = 0.2
"""Means of n rows fit those by 1 / n of the loss better than they fit others. A step that gains
this share of that is not worth a reading either."""
_SHARE_IF_QUICK = 3e-2  # a quick search leaves up to 1%
_PLAIN_SHARE = 1e-5
_MEMBERSHIP_TOL = 1e-3
"""Under hard assignment it is met when one row in two million changes sides."""


@dataclass(frozen=True, eq=False)
class FitOptions:
    variant: Variant
    n_components: int
    seed: int | None
    init: str = "auto"
    quick: bool = False
    means: np.ndarray | None = None
    weights: np.ndarray | None = None
    concentrations: np.ndarray | None = None
    max_iter: int | None = None
    tol: float | None = None
    stop_on: str = "likelihood"
    n_init: int = 1
    recall: float | None = 1.0
    balanced: bool = False
    min_topic_size: int | None = None
    for_topics: bool = False
    """The means will be their components, which need lie only about right."""
    former: np.ndarray | None = None
    """The means of a model that is fitted again. The search goes on from them."""

    @property
    def searches(self) -> bool:
        return self.init == "auto" and self.means is None

    @property
    def n_runs(self) -> int:
        """Restarts over all rows. The search restarts on its sample instead."""
        return 1 if self.searches or self.means is not None else self.n_init

    @property
    def procedure(self) -> str:
        """The name of the steps that the fit takes."""
        if self.init == "topics":
            return "topics"
        return "balanced" if self.balanced else "searched" if self.searches else "plain"

    def may_keep_search(self, n_rows: int, n_columns: int) -> bool:
        """Whether the fit would keep what the search finds, if a pass bears it out."""
        return self.procedure == "searched" and self.stopping(n_rows, n_columns).worth_a_step > 0

    def stopping(self, n_rows: int, n_columns: int) -> Stopping:
        p = n_columns - 1
        on_memberships = self.stop_on == "memberships"
        if self.tol is not None:
            return Stopping(self.max_iter or _PASSES_TO_CONVERGE, self.tol, on_memberships)
        if on_memberships or not self.searches:
            tol = _MEMBERSHIP_TOL if on_memberships else p / 2 * _PLAIN_SHARE
            return Stopping(self.max_iter or _PLAIN_PASSES, tol, on_memberships)
        # A pass costs several routed steps, and adds little if the sample can hold all rows.
        count = self.n_components
        dear = count >= ROUTED_FROM and n_rows <= SAMPLE_ROWS_PER_COMPONENT * count
        max_iter = self.max_iter or (1 if dear or self.quick else _PASSES_AFTER_SEARCH)
        share = max(_SHARE_WORTH_A_READING, _SHARE_OF_NOISE * count / n_rows)
        share = max(share, _SHARE_IF_QUICK) if self.quick else share
        worth = p / 2 * share if n_rows > LARGE_FROM else 0.0
        return Stopping(max_iter, p / 2 * _SHARE_AFTER_SEARCH, looks_ahead=True, worth_a_step=worth)
