"""Choosing the number of clusters."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from snstream.io.sources.opening import open_source
from snstream.search.selection import Candidate
from snstream.workflows.fit import select
from snstream.workflows.settings import RandomState, Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Selection:
    recommended: int
    reason: str
    table: list[Candidate]
    """A dict for each candidate, by rising K:

    - ``n_components``: K.
    - ``log_likelihood``: the mean over all rows.
    - ``held_out``: the same over the held-out rows, before they were fitted.
    - ``separation``: their mean of 1 − d₁/d₂, with squared chords to the two nearest means.
    - ``angle_spread``: the spread of the squared angles, as a multiple of what the model expects.
    - ``aic``, ``aicc``, ``bic``, ``hqic``: the information criteria; lower is better.
    """

    def plot(self) -> Figure:
        """A Matplotlib figure of the criteria against K. It needs the `plot` extra."""
        figure = new_figure(figsize=(11, 3.3), layout="constrained")
        counts = [row["n_components"] for row in self.table]
        panels = {
            "Separation of held-out rows": ["separation"],
            "Mean log-likelihood": ["log_likelihood", "held_out"],
            "Information criteria": ["aic", "aicc", "bic", "hqic"],
        }
        for axes, (title, names) in zip(figure.subplots(1, 3), panels.items(), strict=True):
            for name in names:
                values = [dict(row)[name] for row in self.table]
                axes.plot(counts, values, marker="o", markersize=4, label=name.replace("_", " "))
            axes.axvline(self.recommended, color="grey", linestyle=":", label="recommended")
            axes.set(title=title, xlabel="clusters", xscale="log")
            ticks = counts[:: -(-len(counts) // 8)]
            axes.set_xticks(ticks, map(str, ticks))
            axes.minorticks_off()
            axes.legend(frameon=False)
        return figure


def new_figure(**options: Any) -> Figure:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ValueError("plots need Matplotlib: install snstream's `plot` extra") from None
    return Figure(**options)


def select_n_components(
    X: object,
    candidates: Iterable[int],
    *,
    concentration: str | float = "shared",
    random_state: RandomState = None,
    on_invalid: str = "raise",
    memory_limit: str | int | None = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> Selection:
    """Fit a `SphericalNormalMixture` for each candidate K, and recommend one.

    All candidates share one sample and up to three passes over `X`. The result has `recommended`,
    its `reason`, a `table` with the four information criteria and the held-out likelihood of each
    K, and `plot()`. The options are the estimator's.
    """
    settings = Settings(
        concentration=concentration,
        random_state=random_state,
        on_invalid=on_invalid,
        memory_limit=memory_limit,
        n_jobs=n_jobs,
        verbose=verbose,
    )
    return Selection(*select(open_source(X), candidates, settings))
