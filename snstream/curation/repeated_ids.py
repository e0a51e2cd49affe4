"""Ids that a row which goes shares with one that stays. A filter by id would drop them both."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from snstream.curation.verdicts import Verdicts
from snstream.execution.array_tables import as_arrays, as_table
from snstream.execution.executor import Executor
from snstream.execution.shuffle import FILE_BYTES, Bucket, Placed, Shuffle, Spilled
from snstream.io.columns.keys import rising_keys, text_keys
from snstream.io.columns.types import as_text
from snstream.io.sources.base import SIDE_ROWS
from snstream.ledger.fingerprints import among, distinct

_N_GROUPS = 4093
"""A prime, so that evenly spaced ids spread evenly. Two rounds of the shuffle tell them apart."""
_ID_BYTES = 13


def count_shared_ids(executor: Executor, parts: list[Verdicts]) -> int:
    """The ids are regrouped as 64-bit keys."""
    n_rows = executor.source.n_rows
    shuffle = Shuffle(parts[0].table.stage, "ids", _N_GROUPS, n_rows * _ID_BYTES)
    step = max(len(parts) * shuffle.file_bytes // (n_rows * _ID_BYTES), 1)
    runs = {str(low): parts[low : low + step] for low in range(0, len(parts), step)}
    spilled = Spilled(shuffle.spill(executor, _by_key, runs, FILE_BYTES))
    return sum(
        sum(executor.map(_count, buckets, 3 * shuffle.most_bytes))
        for buckets in shuffle.buckets(executor, spilled)
    )


def _by_key(parts: list[Verdicts]) -> Iterator[Placed]:
    for part in parts:
        table, stays = part.read()
        ids = table.column(int(part.table.layout.numbered))
        stays = stays[ids.is_valid().to_numpy()]
        ids = ids.drop_null().combine_chunks()
        pieces = (_keys(ids[low : low + SIDE_ROWS]) for low in range(0, len(ids), SIDE_ROWS))
        keys = np.concatenate([np.empty(0, np.int64), *pieces])
        yield Placed(as_table(keys, stays, (keys % _N_GROUPS).astype(np.int32)))


def _keys(ids: pa.Array) -> np.ndarray:
    return rising_keys(ids.to_numpy()) if pa.types.is_integer(ids.type) else text_keys(as_text(ids))


def _count(bucket: Bucket) -> int:
    if not bucket.n_bytes:
        return 0
    keys, stays, _ = as_arrays(bucket.read())
    return int(among(distinct(keys[~stays]), np.sort(keys[stays])).sum())
