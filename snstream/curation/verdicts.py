"""The table of duplicates: each row's best match, settled by the task that writes its part."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from snstream.curation.duplicates import Compared, Search
from snstream.curation.pairs import Matches
from snstream.execution.array_tables import as_arrays
from snstream.execution.shuffle import FILE_BYTES, Bucket
from snstream.io.outputs.row_tables import RowTable
from snstream.io.storage.marks import VERSION
from snstream.io.storage.places import Place
from snstream.io.storage.staging import Put, Receipt, Stage

DUPLICATES = "duplicates"
_COLUMNS = {"duplicate_of": np.int64, "cosine": np.float64}
_STRICTER = (0.9, 0.95, 0.98, 0.99, 0.999)
_EXAMPLES_AT = np.array([0, 0.3, 0.6, 0.9])
"""Quantiles of the cosine. The highest are plain copies, which show nothing."""

Facts = dict[str, Any]


def write_verdicts(
    search: Search, compared: Compared, edges: np.ndarray, stage: Stage, place: Place | None
) -> tuple[pa.Table | None, Facts]:
    """The table unless it is written to `place`, and the summary that its metadata holds."""
    executor, expected = search.own, compared.expected
    table = RowTable.of(stage, place, DUPLICATES, executor.source, _COLUMNS)
    levels = [search.threshold, *(level for level in _STRICTER if level > search.threshold)]
    settle = _Settle(table, edges, levels, np.empty(0) if expected is None else expected)
    footprint = executor.source.read_bytes + 3 * FILE_BYTES
    by_part: dict[int, Receipt] = {}
    for buckets in compared.buckets:
        for written in executor.map(settle, buckets, footprint):
            by_part |= written
    parts = [by_part[index] for index in range(len(edges) - 1)]
    removed = np.sum([part.facts["removed"] for part in parts], axis=0).tolist()
    n_found = sum(part.facts["found"] for part in parts)
    n_checked = None if expected is None else len(expected)
    facts: Facts = {
        "threshold": search.threshold,
        "rows": executor.source.n_rows,
        "removed": dict(zip(map(str, levels), removed, strict=True)),
        "examples": next(filter(None, (part.facts["examples"] for part in parts)), []),
        "skipped": compared.n_skipped,
        "recall": 1.0 if n_checked is None else n_found / n_checked if n_checked else None,
        "recall_from": n_checked,
    }
    return table.deliver(parts, **facts), {"kind": DUPLICATES, "version": VERSION, **facts}


@dataclass(frozen=True, eq=False)
class _Settle:
    table: RowTable
    edges: np.ndarray
    levels: list[float]
    expected: np.ndarray

    def __call__(self, bucket: Bucket) -> dict[int, Receipt]:
        best = Matches.joined([])
        for block in bucket.blocks(FILE_BYTES):
            best = Matches.joined([best, Matches(*as_arrays(block.read())[:-1])]).best()
        written = {}
        for index in bucket.groups:
            rows = range(*self.edges[index : index + 2])
            own = slice(*best.rows.searchsorted([rows.start, rows.stop]))
            fill = partial(self._put_part, rows, Matches(*(column[own] for column in best)))
            written[index] = self.table.stage.once(f"verdicts-{index}", fill)
        return written

    def _put_part(self, rows: range, best: Matches, put: Put) -> Facts:
        partners = np.full(len(rows), -1, np.int64)
        partners[best.rows - rows.start] = best.partners
        cosines = np.full(len(rows), np.nan)
        cosines[best.rows - rows.start] = 1 - best.gaps
        self.table.put_part(put, rows, dict(zip(_COLUMNS, (partners, cosines), strict=True)))
        return {
            "removed": [int(np.sum(1 - best.gaps >= level - 1e-12)) for level in self.levels],
            "found": int(np.isin(self.expected, best.rows).sum()),
            "examples": _examples(best),
        }


def _examples(best: Matches) -> list[Facts]:
    if not len(best.rows):
        return []
    rising = np.argsort(-best.gaps, kind="stable")
    shown = rising[np.unique((_EXAMPLES_AT * len(rising)).astype(int))]
    pairs = zip(*(column[shown].tolist() for column in best), strict=True)
    return [{"row": row, "duplicate_of": other, "cosine": 1 - gap} for row, other, gap in pairs]
