"""A fitted model as plain data: what is saved, and all that a later update needs."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field, replace
from typing import Any, TypedDict

import numpy as np

from snstream.model.events import GREW, column
from snstream.model.ledger import Entry
from snstream.model.links import Links
from snstream.model.mstep import Estimate
from snstream.model.parameters import Parameters, Variant
from snstream.model.rings import Rings
from snstream.model.tree import Tree

Titles = dict[str, dict[str, str]]


class HistoryEntry(TypedDict):
    """An entry of `history_`."""

    stage: str
    rows: int
    """Rows that the stage worked on."""
    rows_read: int
    """Rows that it took from the source."""
    log_likelihood: float | None
    """The mean over all rows, for a full pass. For k-means, minus the mean loss."""


def stage(
    name: str, rows: int, rows_read: int = 0, log_likelihood: float | None = None
) -> HistoryEntry:
    return HistoryEntry(
        stage=name, rows=int(rows), rows_read=int(rows_read), log_likelihood=log_likelihood
    )


@dataclass(frozen=True)
class Record:
    """What is known about a model's past. Every field suits JSON."""

    seed: int
    n_rows: int = 0
    """Valid rows taken in."""
    n_skipped: int = 0
    n_iter: int = 0
    converged: bool = False
    history: list[HistoryEntry] = field(default_factory=list)
    fit: str = ""
    """Names the fit from which its ids descend, for the labels that it writes."""
    ledger: list[Entry] = field(default_factory=list)
    reading: dict[str, Any] = field(default_factory=dict)
    """The `column`, `id_column`, `bits` and column of `weights` that it was given."""
    missing: str | None = None
    """What to do about files that have gone: "forget" or "keep"."""
    labelled: dict[str, list[int]] = field(default_factory=dict)
    """The `Run` that each output holds which updates keep in step, by the code of its place."""
    titles: Titles = field(default_factory=dict)
    names: Titles = field(default_factory=dict)
    """titles.py describes these two."""
    text_column: str | None = None
    """Where the titles were last found."""
    refitted_at: int = 0
    """The number of the last update that fitted all rows again."""
    full_at: int = 0
    """That of the last one that was asked to."""
    regrouped_at: int = 0
    """The value of `n_rows` when a better grouping was last looked for."""
    n_regroupings: int = 0
    row_weight: float = 1.0
    """The average weight of a row that has any. A new row without one weighs as much."""
    recall: float = 1.0
    """The share of rows that met their best component in the last pass, measured on a sample."""
    n_updates: int = 0
    awaits_growth: bool = False
    """Whether an update has taken rows since new clusters were last looked for."""

    @property
    def n_offered(self) -> int:
        return self.n_rows + self.n_skipped


@dataclass(frozen=True, eq=False)
class Fitted:
    variant: Variant
    estimate: Estimate
    angles: np.ndarray
    """The histogram of the rows' angles to their means."""
    record: Record
    fine: Rings | None = None
    """Summaries finer than the components, once a plain model has been refitted."""
    tree: Tree | None = None
    """Without one, each component is a cluster of its own."""
    links: Links | None = None
    """Of a model of topics, from format version 4."""
    origin: Rings | None = None
    """Of a plain model that was updated: each cluster as it was before that, or at its birth."""
    origin_angles: np.ndarray | None = None
    """And `angles` as it was then."""
    events: np.ndarray | None = None
    """What the updates did, as events.py describes it."""

    @property
    def parameters(self) -> Parameters:
        return self.estimate.parameters

    @property
    def n_clusters(self) -> int:
        """The number of labels: components, or topics."""
        return self.tree.n_topics if self.tree else self.parameters.n_components

    @property
    def noun(self) -> str:
        """What messages call one of its clusters."""
        return "topic" if self.tree else "cluster"

    @property
    def present(self) -> np.ndarray:
        """For each label, whether rows can get it. Not so for a topic that has merged."""
        return self.tree.present if self.tree else np.ones(self.n_clusters, bool)

    @property
    def has_grown(self) -> bool:
        return self.events is not None and bool((column(self.events, "event") < GREW).any())

    @property
    def centres(self) -> np.ndarray:
        """A direction for each cluster."""
        means, tree = self.parameters.means, self.tree
        return means if tree is None else tree.centres(means, self.parameters.weights)

    def by_cluster(self, values: np.ndarray) -> np.ndarray:
        """Each cluster's sum of a value for each component."""
        return self.tree.total(values) if self.tree else values

    @property
    def coarse(self) -> Rings:
        """One summary for each component."""
        return Rings.around(self.parameters.means, self.estimate.counts, self.estimate.losses)

    def scaled(self, factor: float) -> Fitted:
        """As if every row had weighed `factor` times as much."""
        if factor == 1:
            return self
        parameters, counts, losses = self.estimate
        estimate = Estimate(parameters, factor * counts, factor * losses)
        fine, origin = (
            rings and rings._replace(counts=factor * rings.counts)
            for rings in (self.fine, self.origin)
        )
        angles = factor * self.angles
        return replace(self, estimate=estimate, angles=angles, fine=fine, origin=origin)

    def named_anew(self) -> Fitted:
        """For a model whose ids mean something else than those of any other."""
        means = np.ascontiguousarray(self.parameters.means)
        return self.noting(fit=hashlib.sha256(means.data).hexdigest()[:12])

    def noting(self, **facts: Any) -> Fitted:
        return replace(self, record=replace(self.record, **facts))
