"""The table of duplicates: whether each row stays, or which does in its place."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from snstream.curation.duplicates import Compared, Search
from snstream.curation.keepers import Outcomes, find_keepers
from snstream.execution.array_tables import as_arrays
from snstream.execution.plan import part_edges
from snstream.execution.shuffle import FILE_BYTES, Bucket
from snstream.io.outputs.row_tables import RowTable
from snstream.io.storage.staging import Put, Receipt

DUPLICATES = "duplicates"
COLUMNS = {"duplicate_of": np.int64, "cosine": np.float64, "kept_as": np.int64, "keep": np.bool_}
_STRICTER = (0.9, 0.95, 0.98, 0.99, 0.999)
_EXAMPLES = 4

Facts = dict[str, Any]


class Verdicts(NamedTuple):
    """One written part of the table."""

    table: RowTable
    rows: range
    receipt: Receipt

    def read(self) -> tuple[pa.Table, np.ndarray]:
        """The part, and whether each of its rows stays."""
        (part,) = self.table.tables([self.receipt])
        return part, part["keep"].to_numpy()

    def staying(self) -> np.ndarray:
        return self.rows.start + np.flatnonzero(self.read()[1])


def write_verdicts(
    search: Search, compared: Compared, table: RowTable
) -> tuple[list[Verdicts], Facts]:
    """The parts, and the summary for the table's metadata."""
    executor, expected = search.own, compared.expected
    edges = part_edges(executor.spans)
    thresholds = [search.threshold, *(each for each in _STRICTER if each > search.threshold)]
    kept = find_keepers(search, compared, thresholds, table.stage, edges)
    settle = _Settle(table, edges, np.empty(0) if expected is None else expected)
    footprint = executor.source.read_bytes + 3 * FILE_BYTES
    by_part: dict[int, Receipt] = {}
    for buckets in kept.buckets:
        for written in executor.map(settle, buckets, footprint, settle.rows_of):
            by_part |= written
    receipts = [by_part[index] for index in range(len(edges) - 1)]
    n_found = sum(each.facts["found"] for each in receipts)
    n_checked = None if expected is None else len(expected)
    examples = chain.from_iterable(each.facts["examples"] for each in receipts)
    facts: Facts = {
        "threshold": search.threshold,
        "rows": executor.source.n_rows,
        "removed": dict(zip(map(str, thresholds), kept.removed, strict=True)),
        "doubtful": kept.n_doubtful,
        "examples": sorted(examples, key=lambda pair: pair["cosine"])[:_EXAMPLES],
        "skipped": compared.n_skipped,
        "recall": 1.0 if n_checked is None else n_found / n_checked if n_checked else None,
        "recall_from": n_checked,
    }
    ranges = (range(*ends) for ends in pairwise(edges))
    # Each part goes to a task of its own, and the source would take a list of all its files along.
    light = replace(table, layout=replace(table.layout, source=None))
    return [Verdicts(light, *each) for each in zip(ranges, receipts, strict=True)], facts


@dataclass(frozen=True, eq=False)
class _Settle:
    table: RowTable
    edges: np.ndarray
    expected: np.ndarray

    def __call__(self, bucket: Bucket) -> dict[int, Receipt]:
        written = {}
        for index, outcomes in zip(bucket.groups, _by_part(bucket), strict=True):
            fill = partial(self._put_part, range(*self.edges[index : index + 2]), outcomes)
            written[index] = self.table.stage.once(f"verdicts-{index}", fill)
        return written

    def rows_of(self, bucket: Bucket) -> range:
        """Those whose ids it reads."""
        ends = self.edges[[bucket.groups.start, bucket.groups.stop]]
        return range(*ends) if self.table.layout.inputs else range(0)

    def _put_part(self, rows: range, outcomes: Outcomes, put: Put) -> Facts:
        n_found = int(np.isin(self.expected, outcomes.rows).sum())
        outcomes = Outcomes(*(column[outcomes.keepers != outcomes.rows] for column in outcomes))
        places = outcomes.rows - rows.start
        partners = np.full(len(rows), -1, np.int64)
        partners[places] = outcomes.partners
        cosines = np.zeros(len(rows))
        cosines[places] = 1 - outcomes.gaps
        keepers = np.arange(rows.start, rows.stop)
        keepers[places] = outcomes.keepers
        # Null and not NaN, which polars, DuckDB and Spark take to be above any threshold.
        columns = partners, pa.array(cosines, mask=partners < 0), keepers, partners < 0
        self.table.put_part(put, rows, dict(zip(COLUMNS, columns, strict=True)))
        return {"found": n_found, "examples": _examples(outcomes)}


def _by_part(bucket: Bucket) -> Iterator[Outcomes]:
    if not bucket.n_bytes:
        return (Outcomes.none() for _ in bucket.groups)
    *columns, parts = as_arrays(bucket.read())
    order = np.argsort(parts, kind="stable")
    stops = parts[order].searchsorted(bucket.groups[1:])
    return (Outcomes(*(column[own] for column in columns)) for own in np.split(order, stops))


def _examples(going: Outcomes) -> list[Facts]:
    """The pairs nearest to the threshold."""
    shown = np.argsort(-going.gaps, kind="stable")[:_EXAMPLES]
    pairs = zip(*(column[shown].tolist() for column in going), strict=True)
    return [
        {"row": row, "duplicate_of": partner, "cosine": 1 - gap, "kept_as": keeper}
        for row, partner, gap, keeper in pairs
    ]
