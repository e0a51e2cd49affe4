"""The terms that set each cluster apart, counted in bounded memory."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snstream.report.words import terms_of

KEPT_COUNTS = 500_000
"""How many counts outlast a pruning, in all clusters together and again for the whole set."""
FULLY_READ_ROWS = 100_000
"""Once a cluster has had its share of these, its further rows are sampled ever more thinly."""

_LEAST_KEPT, _LEAST_READ = 100, 20
"""The same two for one cluster, however many there are."""
_CANDIDATES_PER_TERM = 4
_LEAST_SCORE = 0.02
"""As a share of the cluster's best. Common words reach less than this by chance."""
_PAIR_BONUS = 1.6
"""A pair is never more frequent than its words, but it tells a reader more."""
_ABSORBING_SHARE = 0.4
_ENDING = re.compile(r"(?<=\w{3})(ing|ed|ies|es|s|e|y)$")
"""Enough of English inflection to tell that two words of one list are the same."""

_SCHEMA = pa.schema({"cluster": pa.int32(), "term": pa.string(), "rows": pa.float64()})


class TermCounts:
    """How many rows hold each term, in each cluster and overall."""

    def __init__(self, n_clusters: int) -> None:
        self.n_clusters, self.rows = n_clusters, np.zeros(n_clusters)
        self._counts = self._overall = _SCHEMA.empty_table()
        self._pending: list[pa.Table] = []
        self._random = np.random.default_rng(0)

    def add(self, labels: np.ndarray, texts: Sequence[str | None]) -> None:
        filled = np.flatnonzero((labels >= 0) & np.fromiter(map(bool, texts), bool))
        if not filled.size:
            return
        # A row that is read with chance 1/w counts w times, so late rows weigh as much as early.
        share = max(FULLY_READ_ROWS // self.n_clusters, _LEAST_READ)
        weights = np.maximum(self.rows[labels[filled]] / share, 1)
        drawn = self._random.random(len(filled)) * weights < 1
        clusters, weights = labels[filled[drawn]], weights[drawn]
        self.rows += np.bincount(clusters, weights, self.n_clusters)
        found = [terms_of(texts[row] or "") for row in filled[drawn]]
        terms = pa.array(found, pa.list_(pa.string()))
        owners = pc.list_parent_indices(terms).to_numpy()
        self._pending.append(
            pa.table([clusters[owners], terms.flatten(), weights[owners]], _SCHEMA)
        )
        if sum(map(len, self._pending)) > max(KEPT_COUNTS, len(self._counts)):
            self._prune()

    def distinctive(self, n_terms: int) -> list[list[str]]:
        """Rank by p log(p / q): a term is in a share p of a cluster's rows, and q of all rows."""
        self._prune()
        clusters, rows = self._counts["cluster"].to_numpy(), self._counts["rows"].to_numpy()
        p = rows / self.rows[clusters]
        q = self._overall_rows(self._counts) / max(self.rows.sum(), 1)
        scores = p * np.log(p / q) if np.count_nonzero(self.rows) > 1 else p
        pairs = pc.match_substring(self._counts["term"], " ").to_numpy()
        repeated = (rows > 1) | (self.rows[clusters] < 3)
        scores = np.where(pairs, _PAIR_BONUS, 1) * scores * repeated
        best = _first_of_each(clusters, [-scores], _CANDIDATES_PER_TERM * n_terms)
        leading = scores[best][np.searchsorted(clusters[best], clusters[best])]
        best = best[scores[best] > np.maximum(_LEAST_SCORE * leading, 0)]
        terms = list(zip(self._counts["term"].take(best).to_pylist(), rows[best], strict=True))
        ends = np.searchsorted(clusters[best], np.arange(self.n_clusters + 1))
        return [_varied(terms[ends[k] : ends[k + 1]])[:n_terms] for k in range(self.n_clusters)]

    def _prune(self) -> None:
        fresh = pa.concat_tables([_SCHEMA.empty_table(), *self._pending])
        self._pending = []
        pooled = fresh.set_column(0, "cluster", pa.array(np.zeros(len(fresh), np.int32)))
        overall = _summed(pooled, self._overall)
        self._overall = overall.take(
            pc.sort_indices(overall, [("rows", "descending")])[:KEPT_COUNTS]
        )
        counts = _summed(fresh, self._counts)
        # Of terms that are equally rare in a cluster, those known elsewhere are likelier to recur.
        keys = [-self._overall_rows(counts), -counts["rows"].to_numpy()]
        kept = max(KEPT_COUNTS // self.n_clusters, _LEAST_KEPT)
        self._counts = counts.take(_first_of_each(counts["cluster"].to_numpy(), keys, kept))

    def _overall_rows(self, counts: pa.Table) -> np.ndarray:
        places = pc.index_in(counts["term"], self._overall["term"].combine_chunks())
        known = self._overall["rows"].take(places).fill_null(0).to_numpy()
        return np.maximum(known, counts["rows"].to_numpy())


def _summed(*tables: pa.Table) -> pa.Table:
    # On one thread, Arrow sums and lists the groups in a fixed order.
    groups = pa.concat_tables(tables).group_by(["cluster", "term"], use_threads=False)
    sums = groups.aggregate([("rows", "sum")])
    return pa.table([sums["cluster"], sums["term"], sums["rows_sum"]], _SCHEMA)


def _first_of_each(clusters: np.ndarray, keys: list[np.ndarray], count: int) -> np.ndarray:
    """The places of each cluster's `count` least entries, in order. The last key leads."""
    order = np.lexsort([*keys, clusters])
    ranks = np.arange(len(order)) - np.searchsorted(clusters[order], clusters[order])
    return order[ranks < count]


def _varied(terms: list[tuple[str, float]]) -> list[str]:
    """Leave out the terms that add no word to those before them. Each comes with its rows."""
    chosen: list[str] = []
    seen: set[str] = set()
    rows_of = dict(terms)
    for term, rows in terms:
        words = term.split()
        stems = {_ENDING.sub("", word) for word in words}
        if stems <= seen:
            continue
        # A pair takes the place of a word that often stands in it. A rarer one would only repeat
        # the word, so its other half is left to come up alone.
        absorbed = [w for w in words if w in chosen and rows >= _ABSORBING_SHARE * rows_of[w]]
        if absorbed:
            chosen[chosen.index(absorbed[0])] = term
        elif set(words).isdisjoint(chosen):
            chosen.append(term)
        else:
            continue
        seen |= stems
    return chosen
