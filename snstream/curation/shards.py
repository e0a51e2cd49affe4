"""A folder of Parquet files for each cluster, with all the input's columns."""

import posixpath
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from snstream.errors import DataError
from snstream.execution.assign import assign_piece
from snstream.execution.executor import Executor
from snstream.execution.job import Dataset
from snstream.execution.plan import Span
from snstream.execution.shuffle import (
    BUCKET_BYTES,
    Bucket,
    Placed,
    Shuffle,
    close,
    pieces_by_segment,
)
from snstream.io.sources.base import Source
from snstream.io.sources.whole_rows import Cutter, free_name
from snstream.io.storage import folders
from snstream.io.storage.places import Place
from snstream.kernels.votes import Labeller

_BLOCK_BYTES, _HEAD_ROWS = 2 * BUCKET_BYTES, 256
_INPUT_LABEL = "input_label"
_ARROW_ERRORS = pa.ArrowInvalid, pa.ArrowTypeError, pa.ArrowNotImplementedError


def is_taken(place: Place) -> bool:
    """Whether an earlier split lies there. Anything else but an empty folder is refused."""
    folders.restore(place)
    if not place.exists() or place.extended(folders.CLAIM).exists():
        return False
    if not place.fs.isdir(place.path):
        raise DataError(f"{place} is a file, but a split is a folder; choose another name")
    paths = {path.rstrip("/") for path in place.fs.ls(place.path, detail=False)} - {place.path}
    foreign = [n for n in map(posixpath.basename, paths) if not n.startswith(("label=", ".", "_"))]
    marked = folders.MARK in folders.read_json(place.extended(f"/{folders.FINISHED}"))
    if paths and (foreign or not marked):
        raise DataError(
            f"{place} holds other things than a split by snstream, so it is left as it is"
        )
    return bool(paths)


def write_shards(executor: Executor, scorer: Labeller, folder: Place, place: Place) -> np.ndarray:
    """Build the output in `folder`, and move it to `place`. Returns the sizes from label -1 on."""
    source = executor.source
    schema, row_bytes = _common_schema(source)
    n_bytes = row_bytes * source.n_rows
    shuffle = Shuffle.of(folder, scorer.n_labels + 1, n_bytes, n_bytes)
    buckets = shuffle.buckets(shuffle.spill(executor, _ByLabel(scorer, schema), "rows", row_bytes))
    sizes, draft = np.zeros(shuffle.n_groups, np.int64), folder.extended("/output")
    with executor.showing("writing") as advance:
        for written in executor.map(partial(_write_bucket, draft), buckets, 4 * _BLOCK_BYTES):
            sizes[[int(label) + 1 for label in written]] = list(written.values())
            advance(sum(written.values()))
    if sizes.sum() != source.n_rows:
        raise DataError(f"{place} would hold {sizes.sum():,} of {source.n_rows:,} rows: run again")
    mark = {folders.MARK: {"kind": "split", "version": folders.VERSION, "rows": source.n_rows}}
    folders.put_json(draft.extended(f"/{folders.FINISHED}"), mark, folder)
    close(folder)
    folders.publish(draft, place)
    return sizes


def _common_schema(source: Source) -> tuple[pa.Schema, float]:
    """The columns that all parts fit, and about the bytes of a row."""
    parts, schemas, n_bytes = [part for part in source.parts if part.n_rows], [], 0.0
    for part in parts:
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
        warnings.warn(
            f"the column 'label' of {source.name} is written as {free!r}, "
            "since the folders' names give one of that name",
            stacklevel=5,
        )
    return pa.schema(field.with_nullable(True) for field in schema), n_bytes / source.n_rows


@dataclass(frozen=True)
class _ByLabel:
    scorer: Labeller
    schema: pa.Schema

    def __call__(self, data: Dataset, span: Span) -> Iterator[Placed]:
        whole = Cutter(data.source.read_table(span.start, span.stop), data.source.name)
        free = free_name(_INPUT_LABEL, self.schema.names)
        names = [free if name == "label" else name for name in self.schema.names]
        for pieces in pieces_by_segment(data, span):
            labels = np.concatenate([assign_piece(self.scorer, p, 1).label[:, 0] for p in pieces])
            table = pa.concat_tables(
                self._conformed(t, data.source) for t in whole.take(len(labels))
            )
            order = np.argsort(labels, kind="stable")
            table = table.rename_columns(names).append_column("label", pa.array(labels))
            yield Placed(table.take(order), labels[order] + 1)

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


def _write_bucket(draft: Place, bucket: Bucket) -> dict[str, int]:
    """Returns the rows of each label, as the note that is left for a rerun has them."""
    note = bucket.folder.extended(f"/written-{bucket.number}")
    if sizes := folders.read_json(note):
        return sizes
    for number, block in enumerate(bucket.blocks(_BLOCK_BYTES)):
        order = np.argsort(labels := block["label"].to_numpy(), kind="stable")
        block = block.drop_columns("label").take(order)
        flat = [field.name for field in block.schema if not pa.types.is_nested(field.type)]
        for label, start, size in zip(*np.unique(labels[order], True, False, True), strict=True):
            sink, home = pa.BufferOutputStream(), draft.extended(f"/label={label}")
            pq.write_table(
                block.slice(start, size), sink, use_dictionary=flat, write_statistics=flat
            )
            folders.make_folder(home)
            folders.put(
                home.extended(f"/part-{number:05}.parquet"), [sink.getvalue()], bucket.folder
            )
            sizes[str(label)] = sizes.get(str(label), 0) + int(size)
    folders.put_json(note, sizes)
    return sizes
