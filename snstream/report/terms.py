"""Counting the terms of each cluster, in bounded memory.

They are counted for the K topics of the finest level, and added up for the others. Each keeps
500,000 / K, and at least 100, from a sample of 200,000 / K texts, and at least 40.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from itertools import chain, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snstream.io.columns.keys import text_keys
from snstream.ledger.fingerprints import among
from snstream.report import unspaced
from snstream.report.words import LANGUAGE, terms_of

KEPT_COUNTS = 500_000
"""How many counts outlast a pruning, in all clusters together and again for the whole set."""
READ_TEXTS = 200_000
"""Of more rows, a sample is read: cutting a text into terms costs far more than labelling it."""

_LEAST_KEPT, _LEAST_READ = 100, 40
"""The same two for one cluster, however many there are. With fewer, its ten terms get noisy."""

_TEXTS_AT_ONCE = 128  # as Python's objects, their terms take a few MB at most
_COUNTS_AT_ONCE = 1 << 16
"""Sorting takes several times the size of what is sorted, so a few clusters are done at a time."""
_MOST_CHUNKS = 256  # each chunk of a table costs about a kB, and time in every step

# Terms are matched by `key`, a hash of their bytes.
# `first` and `last` are the extremes of its rows' marks, which only copies of a row share.
_SCHEMA = pa.schema(
    {
        "cluster": pa.int32(),
        "term": pa.string(),
        "key": pa.int64(),
        "rows": pa.float64(),
        "first": pa.uint32(),
        "last": pa.uint32(),
    }
)


def most_counts(n_clusters: int) -> int:
    return max(KEPT_COUNTS, _LEAST_KEPT * n_clusters)


def reading_chances(
    labels: np.ndarray, n_batch_rows: int, shares: np.ndarray, n_rows: int
) -> np.ndarray:
    """For each text of a batch, the chance to be read. A small cluster's are likelier.

    Its size is not yet known, so the smaller of two guesses stands in. The model's `shares` are
    wrong for other data than its own, and the batch's for data that are sorted.
    """
    here = np.bincount(labels)[labels]
    sizes = np.maximum(n_rows * np.minimum(shares[labels], here / n_batch_rows), here)
    each = max(READ_TEXTS / len(shares), _LEAST_READ)
    return np.minimum(np.maximum(each / sizes, READ_TEXTS / n_rows), 1)


class TermCounts:
    """How many rows hold each term, in each cluster and overall.

    Entries are summed and pruned only once many have piled up, so adding a few costs little.
    """

    def __init__(self, n_clusters: int) -> None:
        self.n_clusters = n_clusters
        self.rows = np.zeros(n_clusters)
        self.shredded = False
        """Whether some text needed the segmenter, where there was none."""
        self._counts = _SCHEMA.empty_table()
        self._overall = self._counts.select(["key", "rows"])

    def __sizeof__(self) -> int:
        """Dask moves and spills a task's result by this."""
        return self._counts.nbytes + self._overall.nbytes

    def add(
        self, labels: np.ndarray, texts: pa.Array, weights: np.ndarray, angles: np.ndarray
    ) -> None:
        """Each text stands for `weights` rows. Equal texts at equal `angles` are copies."""
        self.rows += np.bincount(labels, weights, self.n_clusters)
        if not unspaced.has_segmenter():
            found = pc.match_substring_regex(texts, unspaced.RUN.pattern)
            self.shredded |= bool(pc.any(found).as_py())
        for low in range(0, len(labels), _TEXTS_AT_ONCE):
            part = slice(low, low + _TEXTS_AT_ONCE)
            fresh = _terms(texts[part].to_pylist(), labels[part], weights[part], angles[part])
            self._take(fresh, fresh.select(["key", "rows"]))

    def merge(self, later: TermCounts) -> TermCounts:
        """Add `later` in place."""
        self.rows = self.rows + later.rows
        self.shredded |= later.shredded
        self._take(later._counts, later._overall)
        return self

    def summed(self, owner: np.ndarray, n_clusters: int) -> TermCounts:
        """The counts of broader clusters, each of which is the `owner` of some of these."""
        self._prune()
        broader = TermCounts(n_clusters)
        broader.rows = np.bincount(owner, self.rows, n_clusters).astype(float)
        clusters = owner[self._counts["cluster"].to_numpy()].astype(np.int32)
        broader._counts = self._counts.set_column(0, "cluster", pa.array(clusters))
        broader._overall = self._overall
        return broader

    def with_shares(self) -> Iterator[pa.Table]:
        """The entries of a few whole clusters at a time. Each term is in a share `p` of its
        cluster's rows, and `q` of the rows that those are compared with."""
        self._prune()
        compared = self._compared_rows()
        for counts in self._by_clusters():
            counts = counts.filter(pc.invert(pc.starts_with(counts["term"], LANGUAGE)))
            clusters = counts["cluster"].to_numpy()
            p = counts["rows"].to_numpy() / self.rows[clusters]
            q = self._overall_rows(counts) / compared[clusters]
            yield counts.append_column("p", pa.array(p)).append_column("q", pa.array(q))

    def _compared_rows(self) -> np.ndarray:
        """All rows. But little words that no list has would stand out from those, in a rare
        language. So a cluster outside the main one is compared with all such, or twice its rows."""
        marks = self._counts.filter(pc.starts_with(self._counts["term"], LANGUAGE))
        clusters, keys, rows = (marks[name].to_numpy() for name in ("cluster", "key", "rows"))
        languages = np.unique(keys, return_inverse=True)[1]
        is_rare = languages != np.bincount(languages, rows, 1).argmax()
        is_apart = 2 * np.bincount(clusters, rows * is_rare, self.n_clusters) > self.rows
        total = max(self.rows.sum(), 1)
        alike = np.maximum(self.rows[is_apart].sum(), 2 * self.rows)
        return np.where(is_apart, np.minimum(alike, total), total)

    def has_all(self, terms: list[str]) -> bool:
        """Whether each stands in some text that was read. It needs pruned counts."""
        keys = text_keys(pa.array(terms, pa.string()))
        return bool(among(keys, self._overall["key"].to_numpy()).all())

    def pruned(self) -> TermCounts:
        self._prune()
        return self

    def _take(self, counts: pa.Table, overall: pa.Table) -> None:
        self._counts = joined(self._counts, counts)
        self._overall = joined(self._overall, overall)
        if max(len(self._counts), len(self._overall)) > 2 * most_counts(self.n_clusters):
            self._prune()

    def _prune(self) -> None:
        """Leave each term once in a cluster, and once in the overall counts, by rising key."""
        keys = self._overall["key"].to_numpy()
        order, starts = _runs(keys)
        firsts = order[starts]
        rows = np.add.reduceat(self._overall["rows"].to_numpy()[order], starts)
        kept = np.sort(np.lexsort([firsts, -rows])[:KEPT_COUNTS])
        self._overall = pa.table({"key": keys[firsts[kept]], "rows": rows[kept]})
        del keys, order, starts, firsts, rows, kept
        pruned = map(self._pruned, self._by_clusters())
        self._counts = pa.concat_tables([_SCHEMA.empty_table(), *pruned])
        pa.default_memory_pool().release_unused()

    def _pruned(self, counts: pa.Table) -> pa.Table:
        clusters = counts["cluster"].to_numpy()
        order, starts = _runs(counts["key"].to_numpy() + clusters)
        firsts = order[starts]
        rows, first, last = (
            join.reduceat(counts[name].to_numpy()[order], starts)
            for name, join in (("rows", np.add), ("first", np.minimum), ("last", np.maximum))
        )
        named = counts.select(["cluster", "term", "key"]).take(firsts)
        counts = pa.table([*named.columns, rows, first, last], _SCHEMA)
        # Of terms that are equally rare in a cluster, those known elsewhere are likelier to recur.
        keys = [firsts, -self._overall_rows(counts), -rows]
        kept = most_counts(self.n_clusters) // self.n_clusters
        return counts.take(first_of_each(clusters[firsts], keys, kept))

    def _overall_rows(self, counts: pa.Table) -> np.ndarray:
        """In how many rows of all clusters each of these terms is. It needs pruned counts."""
        known, rows = (column.to_numpy() for column in self._overall.columns)
        keys = counts["key"].to_numpy()
        places = np.minimum(np.searchsorted(known, keys), len(known) - 1)
        return np.maximum(np.where(known[places] == keys, rows[places], 0), counts["rows"])

    def _by_clusters(self) -> Iterator[pa.Table]:
        """The entries, for a few whole clusters at a time."""
        clusters = self._counts["cluster"].to_numpy()
        sizes = np.bincount(clusters, minlength=self.n_clusters)
        edges = np.unique((np.cumsum(sizes) - sizes) // _COUNTS_AT_ONCE, return_index=True)[1]
        for low, high in pairwise([*edges.tolist(), self.n_clusters]):
            if sizes[low:high].any():
                yield self._counts.filter((low <= clusters) & (clusters < high))


def joined(earlier: pa.Table, later: pa.Table) -> pa.Table:
    """One table after the other. They are copied only when their chunks get many."""
    both = pa.concat_tables([earlier, later]) if len(later) else earlier
    return both.combine_chunks() if both[0].num_chunks > _MOST_CHUNKS else both


def first_of_each(clusters: np.ndarray, keys: list[np.ndarray], count: int) -> np.ndarray:
    """The places of each cluster's `count` least entries, in order. The last key leads."""
    order = np.lexsort([*keys, clusters])
    ranks = np.arange(len(order)) - np.searchsorted(clusters[order], clusters[order])
    return order[ranks < count]


def _terms(
    texts: list[str], clusters: np.ndarray, weights: np.ndarray, angles: np.ndarray
) -> pa.Table:
    found = [terms_of(text, marked=True) for text in texts]
    sizes = list(map(len, found))
    terms = pa.array(list(chain.from_iterable(found)), pa.string())
    rows = zip(texts, angles.astype(np.float32), strict=True)
    marks = np.array([zlib.crc32(text.encode() + angle.tobytes()) for text, angle in rows], "u4")
    each = (values.repeat(sizes) for values in (weights, marks, marks))
    return pa.table([clusters.repeat(sizes), terms, text_keys(terms), *each], _SCHEMA)


def _runs(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order of the keys, and where in it each run of equal ones starts."""
    order = np.argsort(keys, kind="stable")
    starts = np.ones(len(keys), bool)
    np.not_equal(keys[order[1:]], keys[order[:-1]], out=starts[1:])
    return order, np.flatnonzero(starts)
