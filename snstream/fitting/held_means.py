"""The one pass of a model of topics. It weighs the components, and leaves them where they are."""

from dataclasses import replace
from typing import Any

from snstream.fitting.em import EMState
from snstream.fitting.restarts import Procedure
from snstream.model.mstep import estimate_at


class HeldMeans(Procedure):
    def step(self, state: EMState, gathered: Any) -> EMState:
        """A step that knows no topics would carry the means across their borders."""
        sums = gathered[0]
        held = estimate_at(self.options.variant, state.parameters.means, sums.counts, sums.losses)
        return replace(super().step(state, gathered), estimate=held, converged=True)
