"""Choosing the number of clusters."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from snstream.estimators.mixtures import SphericalNormalMixture
from snstream.io.sources.opening import open_source
from snstream.search.selection import Candidate, compare, recommend
from snstream.workflows import validation


@dataclass(frozen=True)
class Selection:
    recommended: int
    reason: str
    table: list[Candidate]
    """A dict for each candidate, by rising K. docs/choosing-k.md explains the keys."""

    def plot(self) -> Any:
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


def new_figure(**options: Any) -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ValueError("plots need Matplotlib: install snstream's `plot` extra") from None
    return Figure(**options)


def select_n_components(
    X: Any,
    candidates: Iterable[int],
    *,
    concentration: str | float = "shared",
    random_state: Any = None,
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
    if not isinstance(candidates, Iterable) or not (
        counts := sorted({validation.whole_number("each candidate", k) for k in candidates})
    ):
        raise ValueError("candidates must list numbers of clusters, such as [10, 20, 40]")
    largest = SphericalNormalMixture(
        counts[-1],
        concentration=concentration,
        random_state=random_state,
        on_invalid=on_invalid,
        memory_limit=memory_limit,
        n_jobs=n_jobs,
        verbose=verbose,
    )
    executor = largest._executor(open_source(X), keep=True)
    validation.check_has_rows(executor.source, counts[-1])
    validation.check_model_fits(sum(counts), executor.source.n_columns, executor.resources)
    table = compare(executor, largest._options(executor), counts)
    return Selection(*recommend(table, executor.source.n_columns), table)
