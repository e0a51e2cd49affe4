"""The terms that set each cluster apart, counted in bounded memory."""

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snstream.report.words import stems_of, terms_of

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

_TEXTS_AT_ONCE = 128
_COUNTS_AT_ONCE = 1 << 16
"""Sorting takes several times the size of what is sorted, so a few clusters are done at a time."""

# Terms are matched by `key`, their hash. It varies by process, so it never decides an order.
_SCHEMA = pa.schema(
    {"cluster": pa.int32(), "term": pa.string(), "key": pa.int64(), "rows": pa.float64()}
)


def most_counts(n_clusters: int) -> int:
    return max(KEPT_COUNTS, _LEAST_KEPT * n_clusters)


class TermCounts:
    """How many rows hold each term, in each cluster and overall."""

    def __init__(self, n_clusters: int) -> None:
        self.n_clusters, self.rows = n_clusters, np.zeros(n_clusters)
        self._counts = _SCHEMA.empty_table()
        self._pending: list[pa.Table] = []
        """Like the counts, each is sorted by cluster."""
        self._overall = _Overall()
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
        order = np.argsort(clusters, kind="stable")
        groups = np.split(order, range(_TEXTS_AT_ONCE, len(order), _TEXTS_AT_ONCE))
        rows = filled[drawn]
        found = (_terms([texts[row] for row in rows[g]], clusters[g], weights[g]) for g in groups)
        self._pending.append(pa.concat_tables(found))
        if sum(map(len, self._pending)) > max(KEPT_COUNTS, len(self._counts)):
            self._prune()

    def distinctive(self, n_terms: int) -> list[list[str]]:
        """Rank by p log(p / q): a term is in a share p of a cluster's rows, and q of all rows."""
        self._prune()
        found: list[list[str]] = [[] for _ in range(self.n_clusters)]
        for counts in self._by_clusters([self._counts]):
            best = counts.take(self._best(counts, _CANDIDATES_PER_TERM * n_terms))
            terms = list(zip(best["term"].to_pylist(), best["rows"].to_pylist(), strict=True))
            clusters, starts = np.unique(best["cluster"], return_index=True)
            for cluster, low, high in zip(clusters, starts, [*starts[1:], None], strict=False):
                found[cluster] = _varied(terms[low:high])[:n_terms]
        return found

    def _best(self, counts: pa.Table, n_terms: int) -> np.ndarray:
        clusters, rows = counts["cluster"].to_numpy(), counts["rows"].to_numpy()
        p = rows / self.rows[clusters]
        q = self._overall.rows_of(counts) / max(self.rows.sum(), 1)
        scores = p * np.log(p / q) if np.count_nonzero(self.rows) > 1 else p
        pairs = pc.match_substring(counts["term"], " ").to_numpy()
        repeated = (rows > 1) | (self.rows[clusters] < 3)
        scores = np.where(pairs, _PAIR_BONUS, 1) * scores * repeated
        best = _first_of_each(clusters, [-scores], n_terms)
        leading = scores[best][np.searchsorted(clusters[best], clusters[best])]
        return best[scores[best] > np.maximum(_LEAST_SCORE * leading, 0)]

    def _prune(self) -> None:
        if not self._pending:
            return
        self._overall.add(pa.concat_tables(self._pending))
        pruned = map(self._pruned, self._by_clusters([*self._pending, self._counts]))
        self._counts, self._pending = pa.concat_tables([_SCHEMA.empty_table(), *pruned]), []
        pa.default_memory_pool().release_unused()

    def _pruned(self, counts: pa.Table) -> pa.Table:
        clusters = counts["cluster"].to_numpy()
        firsts, rows = _summed(counts["key"].to_numpy() + clusters, counts["rows"].to_numpy())
        counts = counts.take(firsts).set_column(3, "rows", pa.array(rows))
        # Of terms that are equally rare in a cluster, those known elsewhere are likelier to recur.
        keys = [-self._overall.rows_of(counts), -rows]
        kept = most_counts(self.n_clusters) // self.n_clusters
        return counts.take(_first_of_each(clusters[firsts], keys, kept))

    def _by_clusters(self, tables: list[pa.Table]) -> Iterator[pa.Table]:
        """The entries of all tables, for a few whole clusters at a time."""
        ids = np.arange(self.n_clusters + 1)
        starts = [np.searchsorted(table["cluster"].to_numpy(), ids) for table in tables]
        edges = np.unique(np.sum(starts, axis=0) // _COUNTS_AT_ONCE, return_index=True)[1]
        for low, high in zip(edges, [*edges[1:], self.n_clusters], strict=True):
            parts = [table[at[low] : at[high]] for table, at in zip(tables, starts, strict=True)]
            if any(map(len, parts)):
                yield pa.concat_tables(parts)


class _Overall:
    """How many rows of the whole set hold each of the most frequent terms, by falling count."""

    def __init__(self) -> None:
        self.keys, self.rows, self._by_key = np.empty(0, np.int64), np.empty(0), np.empty(0, int)

    def __len__(self) -> int:
        return len(self.keys)

    def add(self, fresh: pa.Table) -> None:
        keys = np.concatenate([*fresh["key"].chunks, self.keys])
        firsts, rows = _summed(keys, np.concatenate([*fresh["rows"].chunks, self.rows]))
        kept = np.argsort(-rows, kind="stable")[:KEPT_COUNTS]
        self.keys, self.rows = keys[firsts[kept]], rows[kept]
        self._by_key = np.argsort(self.keys)

    def rows_of(self, counts: pa.Table) -> np.ndarray:
        keys = counts["key"].to_numpy()
        places = np.searchsorted(self.keys, keys, sorter=self._by_key)
        places = self._by_key.take(places, mode="clip")
        return np.maximum(self.rows[places] * (self.keys[places] == keys), counts["rows"])


def _terms(texts: list[str | None], clusters: np.ndarray, weights: np.ndarray) -> pa.Table:
    found = [terms_of(text or "") for text in texts]
    terms, sizes = list(chain.from_iterable(found)), list(map(len, found))
    keys = np.fromiter(map(hash, terms), np.int64, len(terms))
    return pa.table([clusters.repeat(sizes), terms, keys, weights.repeat(sizes)], _SCHEMA)


def _summed(keys: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each key first stands, in order, and the sum of its rows."""
    order = np.argsort(keys, kind="stable")
    starts = np.ones(len(keys), bool)
    np.not_equal(keys[order[1:]], keys[order[:-1]], out=starts[1:])
    sums, firsts = np.add.reduceat(rows[order], np.flatnonzero(starts)), order[starts]
    del order
    totals = np.zeros(len(keys))
    totals[firsts] = sums
    firsts.sort()
    return firsts, totals[firsts]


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
        stems = stems_of(term)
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
