"""What a summary's pass keeps about each cluster: its angles, its most central rows and its terms.

All of it is bounded by the number of clusters, and adds up like any statistic. The tally of a few
rows holds only what they touched, so that very many clusters cost a segment little.
"""

from dataclasses import dataclass, field
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from snstream.execution.assign import assign_piece
from snstream.execution.draw import Draw, Drawn
from snstream.execution.job import Job, Piece
from snstream.kernels.votes import Labeller, TopicScorer
from snstream.model.angles import ANGLE_EDGES
from snstream.report.breakdowns import Breakdown
from snstream.report.density import Grid, Shading
from snstream.report.terms import TermCounts, first_of_each, joined, reading_chances
from snstream.report.texts import Column

SHOWN_CHARACTERS = 400  # a paragraph, which keeps the page of 10,000 clusters to some tens of MB
EDGES = ANGLE_EDGES[::4]  # still several times as fine as the histograms that are shown
_DRAWS_KEY = 0x5EED_7E275
"""Any but a usual seed: rows that were made or shuffled with that would lean with the draws."""
_BATCH_ROWS = 8192  # their texts take some MB


@dataclass
class Segment:
    """Consecutive rows, assigned piece by piece. A skipped row has the label -1."""

    first: int = 0
    columns: list[tuple[np.ndarray, ...]] = field(default_factory=list)
    """The labels, the angles, a uniform draw for each row, and its place on the map if any."""
    drawn: list[Drawn] = field(default_factory=list)


class Tally(NamedTuple):
    angle_counts: sparse.csr_array
    """(K, bins)"""
    angle_sums: np.ndarray
    central: pa.Table
    """The row, id, angle, text and cluster of the most central rows, and of some others."""
    terms: TermCounts
    sampled: pa.Table
    """The same columns for the valid rows that were drawn; and their x and y on the map."""
    drawn: list[Drawn]
    by: list[sparse.csr_array]
    shading: Shading | None


@dataclass(eq=False)
class Summarize(Job[Tally]):
    scorer: Labeller
    ids: Column
    texts: Column
    n_examples: int
    n_rows: int
    shares: np.ndarray
    """Each cluster's share of the rows that the model was fitted to."""
    draw: Draw | None
    by: list[Breakdown]
    grid: Grid | None
    footprint: int

    def begin(self) -> Segment:
        return Segment()

    def add(self, state: Segment, piece: Piece) -> None:
        if self.grid is not None and isinstance(self.scorer, TopicScorer):
            votes = self.scorer.vote(piece.rows, 1)
            piece.check(np.flatnonzero(votes.deciding < 0))
            found, places = votes.topics, self.scorer.places(votes)
        else:
            found = assign_piece(self.scorer, piece, 1)
            places = np.zeros((len(found.label), 2), np.float32)
            if self.draw is not None and (drawn := self.draw.of(piece)).valid.any():
                state.drawn.append(drawn)
        state.first = state.first if state.columns else piece.first
        draws = piece.draws(_DRAWS_KEY)
        state.columns.append((found.label[:, 0], found.angle[:, 0].copy(), draws, places))

    def end(self, state: Segment) -> Tally:
        columns = list(map(np.concatenate, zip(*state.columns, strict=True)))
        n_rows = len(columns[0])
        edges = np.linspace(0, n_rows, -(-n_rows // _BATCH_ROWS) + 1).astype(int)
        batches = (
            self._tally(state.first + low, *(column[low:high] for column in columns))
            for low, high in pairwise(edges.tolist())
        )
        return reduce(self.combine, batches)._replace(drawn=state.drawn)

    def combine(self, earlier: Tally, later: Tally) -> Tally:
        central = joined(earlier.central, later.central)
        # Waiting until half of them can go keeps the cost in step with the rows, whatever K is.
        if len(central) > 2 * self.n_examples * self.scorer.n_labels:
            central = most_central(central, self.n_examples)
        return Tally(
            earlier.angle_counts + later.angle_counts,
            earlier.angle_sums + later.angle_sums,
            central,
            earlier.terms.merge(later.terms),
            joined(earlier.sampled, later.sampled),
            earlier.drawn + later.drawn,
            [one + other for one, other in zip(earlier.by, later.by, strict=True)],
            earlier.shading and later.shading and earlier.shading.joined(later.shading),
        )

    def _tally(
        self,
        first: int,
        labels: np.ndarray,
        angles: np.ndarray,
        draws: np.ndarray,
        places: np.ndarray,
    ) -> Tally:
        count, valid = self.scorer.n_labels, labels >= 0
        numbers = first + np.arange(len(labels))
        texts = self.texts.read(first, first + len(labels))
        columns = {
            "row": numbers,
            "id": self.ids.read(first, first + len(labels)),
            "angle": angles,
            "text": _shortened(texts),
            "cluster": labels,
        }
        rows = pa.table(columns).filter(valid)
        bins = labels[valid], np.searchsorted(EDGES[1:-1], angles[valid], "right")
        chosen = () if self.draw is None else self.draw.chosen
        drawn = np.isin(numbers, chosen) & valid
        sampled = pa.table({**columns, "x": places[:, 0], "y": places[:, 1]}).filter(drawn)
        values = (each.column.read(first, first + len(labels)).filter(valid) for each in self.by)
        return Tally(
            sparse.csr_array((np.ones(len(rows), np.int64), bins), (count, len(EDGES) - 1)),
            np.bincount(labels[valid], angles[valid], count),
            most_central(rows, self.n_examples),
            self._terms(labels, angles, texts, draws),
            sampled,
            [],
            [
                each.tally(labels[valid], own, count)
                for each, own in zip(self.by, values, strict=True)
            ],
            self.grid and self.grid.shading(places[valid], labels[valid], draws[valid]),
        )

    def _terms(
        self, labels: np.ndarray, angles: np.ndarray, texts: pa.Array, draws: np.ndarray
    ) -> TermCounts:
        filled = np.flatnonzero((labels >= 0) & is_filled(texts))
        chances = reading_chances(labels[filled], len(labels), self.shares, self.n_rows)
        read = draws[filled] < chances
        terms = TermCounts(self.scorer.n_labels)
        rows = filled[read]
        terms.add(labels[rows], texts.take(rows), 1 / chances[read], angles[rows])
        return terms


def most_central(rows: pa.Table, count: int) -> pa.Table:
    """Each cluster's `count` rows nearest to its mean, in order. Copies of a text count once.

    Of rows at the same angle, the one that stands first wins.
    """
    clusters = rows["cluster"].to_numpy()
    order = np.argsort(rows["angle"].to_numpy(), kind="stable")
    texts = rows["text"].combine_chunks()
    codes = texts.dictionary_encode(null_encoding="encode").indices.to_numpy()
    # A row without a text is a copy of none.
    codes = np.where(is_filled(texts), codes, -1 - np.arange(len(rows)))
    firsts = np.unique((codes << 32 | clusters)[order], return_index=True)[1]
    order = order[np.sort(firsts)]
    return rows.take(order[first_of_each(clusters[order], [], count)])


def is_filled(texts: pa.Array) -> np.ndarray:
    return pc.binary_length(pc.utf8_trim_whitespace(texts)).fill_null(0).to_numpy() > 0


def _shortened(texts: pa.Array) -> pa.Array:
    """As large strings, since the examples of all clusters may take more than 2 GB."""
    long = pc.greater(pc.utf8_length(texts), SHOWN_CHARACTERS)
    if long.true_count:
        cut = pc.utf8_replace_slice(texts, SHOWN_CHARACTERS - 1, 2**31, "…")
        texts = pc.if_else(long, cut, texts)
    return texts.cast(pa.large_string())
