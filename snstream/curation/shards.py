"""A folder of Parquet files for each cluster, with all the input's columns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from snstream.errors import DataError
from snstream.execution.assign import assign_piece
from snstream.execution.executor import Executor
from snstream.execution.job import Dataset, pieces_of
from snstream.execution.plan import Span
from snstream.execution.shuffle import Bucket, Placed, Shuffle, Spilled
from snstream.io.columns.copying import Copy
from snstream.io.sources.whole_rows import Cutter
from snstream.io.storage.places import Place
from snstream.io.storage.staging import DRAFT, Put, Receipt, Stage
from snstream.kernels.votes import Labeller

SPLIT = "split"
_COPIES_HELD = 3
"""Of a block: as read, joined, and encoded."""
LABEL = "label"


def write_shards(
    executor: Executor, scorer: Labeller, copy: Copy, stage: Stage, place: Place
) -> tuple[list[Receipt], np.ndarray]:
    """Returns the parts, and the sizes from label -1 on."""
    source = executor.source
    shuffle = Shuffle(stage, "shuffle", scorer.n_labels + 1, copy.n_bytes)
    stage.check_room(2 * shuffle.n_bytes)
    spilled = Spilled()
    placing = _ByLabel(executor.data, scorer, copy)
    shuffle.spill_rows(executor, placing, "rows", shuffle.n_bytes, spilled)
    sizes = np.zeros(shuffle.n_groups, np.int64)
    parts = []
    with executor.showing("writing") as advance:
        for buckets in shuffle.buckets(executor, spilled):
            blocks = [each for b in buckets for each in enumerate(b.blocks(shuffle.most_bytes))]
            footprint = _COPIES_HELD * shuffle.most_bytes
            for part in executor.map(partial(_write_block, stage, copy), blocks, footprint):
                groups, counts = part.facts
                sizes[groups] += counts
                parts.append(part._replace(facts=None))
                advance(sum(counts))
    if sizes.sum() != source.n_rows:
        raise DataError(f"{place} would hold {sizes.sum():,} of {source.n_rows:,} rows: run again")
    return parts, sizes


@dataclass(frozen=True)
class _ByLabel:
    data: Dataset
    scorer: Labeller
    copy: Copy

    def __call__(self, spans: Sequence[Span]) -> Iterator[Placed]:
        pieces = pieces_of(self.data, spans)
        found = (pa.array(assign_piece(self.scorer, piece, 1).label[:, 0] + 1) for piece in pieces)
        groups = Cutter(found, self.data.source.name)
        for table in self.copy.tables(spans[0].start, spans[-1].stop):
            yield Placed(table.append_column(LABEL, pa.chunked_array(groups.take(len(table)))))


def _write_block(stage: Stage, copy: Copy, numbered: tuple[int, Bucket]) -> Receipt:
    """A file for each label of the block. The facts are its groups, and the rows of each."""
    number, block = numbered

    def fill(put: Put) -> list[list[int]]:
        table = block.read().combine_chunks()
        groups = table[LABEL].to_numpy()
        table = table.drop_columns(LABEL)
        order = np.argsort(groups, kind="stable")
        present, starts, counts = np.unique(groups[order], return_index=True, return_counts=True)
        for group, rows in zip(present, np.split(order, starts[1:]), strict=True):
            content = copy.as_parquet(table.take(rows))
            put(f"{DRAFT}/{LABEL}={group - 1}/part-{number:05}.parquet", [content])
        return [present.tolist(), counts.tolist()]

    receipt = stage.once(f"shards-{block.groups.start}-{number}", fill)
    pa.default_memory_pool().release_unused()  # Arrow's allocator would hold on to a block's worth.
    return receipt
