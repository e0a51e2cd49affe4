"""A folder of Parquet files for each cluster, with all the input's columns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from snstream.errors import DataError, warn
from snstream.execution.assign import assign_piece
from snstream.execution.executor import Executor
from snstream.execution.job import Dataset, pieces_of
from snstream.execution.plan import Span
from snstream.execution.shuffle import Bucket, Placed, Shuffle, Spilled
from snstream.io.sources.base import Source
from snstream.io.sources.whole_rows import Cutter, free_name
from snstream.io.storage.marks import parquet_marks
from snstream.io.storage.places import Place
from snstream.io.storage.publishing import publish_folder
from snstream.io.storage.staging import DRAFT, Put, Receipt, Stage
from snstream.kernels.votes import Labeller

SPLIT = "split"
_HEAD_ROWS = 256
"""Of each file, to estimate the size of a row. Files of the shuffle are cut by their real size."""
_COPIES_HELD = 3
"""Of a block: as read, joined, and encoded."""
_INPUT_LABEL = "input_label"
_ARROW_ERRORS = pa.ArrowInvalid, pa.ArrowTypeError, pa.ArrowNotImplementedError


def write_shards(executor: Executor, scorer: Labeller, stage: Stage, place: Place) -> np.ndarray:
    """Returns the sizes from label -1 on."""
    source = executor.source
    schema, row_bytes = _common_schema(source)
    shuffle = Shuffle(stage, "shuffle", scorer.n_labels + 1, row_bytes * source.n_rows)
    stage.check_room(2 * shuffle.n_bytes)
    spilled = Spilled()
    placing = _ByLabel(executor.data, scorer, schema)
    shuffle.spill_rows(executor, placing, "rows", shuffle.n_bytes, spilled)
    sizes = np.zeros(shuffle.n_groups, np.int64)
    parts = []
    with executor.showing("writing") as advance:
        for buckets in shuffle.buckets(executor, spilled):
            blocks = [each for b in buckets for each in enumerate(b.blocks(shuffle.most_bytes))]
            footprint = _COPIES_HELD * shuffle.most_bytes
            for part in executor.map(partial(_write_block, stage), blocks, footprint):
                groups, counts = part.facts
                sizes[groups] += counts
                parts.append(part._replace(facts=None))
                advance(sum(counts))
    if sizes.sum() != source.n_rows:
        raise DataError(f"{place} would hold {sizes.sum():,} of {source.n_rows:,} rows: run again")
    publish_folder(stage, parts, parquet_marks(SPLIT), place)
    return sizes


def _common_schema(source: Source) -> tuple[pa.Schema, float]:
    """The columns that all parts fit, and about the bytes of a row."""
    schemas, n_bytes = [], 0.0
    for part in (part for part in source.parts if part.n_rows):
        head = next(part.read_table(0, min(part.n_rows, _HEAD_ROWS)))
        schemas.append(head.schema.remove_metadata())
        n_bytes += head.nbytes / len(head) * part.n_rows
    try:
        schema = pa.unify_schemas(schemas, promote_options="permissive")
    except _ARROW_ERRORS as error:
        raise DataError(
            f"the files of {source.name} have columns that do not agree: {error}"
        ) from None
    if "label" in schema.names:
        free = free_name(_INPUT_LABEL, schema.names)
        warn(
            f"the column 'label' of {source.name} is written as {free!r}, "
            "since the folders' names give one of that name"
        )
    return pa.schema(field.with_nullable(True) for field in schema), n_bytes / source.n_rows


@dataclass(frozen=True)
class _ByLabel:
    data: Dataset
    scorer: Labeller
    schema: pa.Schema

    def __call__(self, spans: Sequence[Span]) -> Iterator[Placed]:
        source = self.data.source
        whole = Cutter(source.read_table(spans[0].start, spans[-1].stop), source.name)
        free = free_name(_INPUT_LABEL, self.schema.names)
        names = [free if name == "label" else name for name in self.schema.names]
        for piece in pieces_of(self.data, spans):
            labels = assign_piece(self.scorer, piece, 1).label[:, 0]
            table = pa.concat_tables(self._conformed(t, source) for t in whole.take(len(labels)))
            yield Placed(table.rename_columns(names).append_column("label", pa.array(labels + 1)))

    def _conformed(self, table: pa.Table, source: Source) -> pa.Table:
        present = set(table.schema.names)
        columns = [
            table[f.name] if f.name in present else pa.nulls(len(table), f.type)
            for f in self.schema
        ]
        try:
            return pa.table(columns, self.schema.names).cast(self.schema)
        except _ARROW_ERRORS as error:
            raise DataError(f"a column of {source.name} changes its type: {error}") from None


def _write_block(stage: Stage, numbered: tuple[int, Bucket]) -> Receipt:
    """A file for each label of the block. The facts are its groups, and the rows of each."""
    number, block = numbered

    def fill(put: Put) -> list[list[int]]:
        table = block.read().combine_chunks()
        groups = table["label"].to_numpy()
        table = table.drop_columns("label")
        order = np.argsort(groups, kind="stable")
        present, starts, counts = np.unique(groups[order], return_index=True, return_counts=True)
        flat = [field.name for field in table.schema if not pa.types.is_nested(field.type)]
        for group, rows in zip(present, np.split(order, starts[1:]), strict=True):
            sink = pa.BufferOutputStream()
            pq.write_table(table.take(rows), sink, use_dictionary=flat, write_statistics=flat)
            put(f"{DRAFT}/label={group - 1}/part-{number:05}.parquet", [sink.getvalue()])
        return [present.tolist(), counts.tolist()]

    return stage.once(f"shards-{block.groups.start}-{number}", fill)
