"""Collecting the labels of a run, from any thread or process, and finishing the output."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, Self

import numpy as np

from snstream.errors import DataError
from snstream.io.columns.types import check_ids, first_piece
from snstream.io.outputs import migrations
from snstream.io.outputs.guarding import check_not_input
from snstream.io.outputs.labels.columns import (
    CHUNK_ROWS,
    LABELS_ALONE,
    Earlier,
    Labels,
    Origin,
    Wanted,
    fill_of,
)
from snstream.io.outputs.labels.formats import (
    check_extendable,
    check_output,
    earlier_at,
    format_of,
    inputs_of,
)
from snstream.io.outputs.labels.single_files import check_ids_for_csv
from snstream.io.outputs.row_tables import Columns, RowTable, check_joinable, is_folder, suffix_of
from snstream.io.sources.base import Source
from snstream.io.sources.choosing.ids import check_column
from snstream.io.storage.places import Place
from snstream.io.storage.staging import DRAFT, Put, Receipt, Stage

_COPIED_BYTES = 16 << 20


@dataclass(frozen=True)
class Output:
    place: Place
    wanted: Wanted = LABELS_ALONE
    outlier_angle: float | None = None
    keep_rows: int = 0
    """The rows of the earlier output that the new ones follow."""

    def check(self, source: Source) -> bool:
        """Refuse it before any work, if it cannot be written. Is a finished one there?"""
        check_not_input(self.place, source, is_folder(self.place))
        is_there = check_output(self.place, self.wanted)
        if suffix_of(self.place) != ".npy":
            check_ids(source)
        ids = None if suffix_of(self.place) == ".npy" else source.id_column
        check_joinable(source, ids, *self.wanted.columns)
        for name in self.wanted.columns:
            check_column(source, name)
        if suffix_of(self.place) == ".csv":
            check_ids_for_csv(source, self.place)
        return is_there

    @property
    def is_folder(self) -> bool:
        return suffix_of(self.place) in ("", ".zarr")

    @property
    def is_new_zarr(self) -> bool:
        """With numbers alone, so that the tasks can write its chunks."""
        return suffix_of(self.place) == ".zarr" and not (self.keep_rows or self.wanted.titles)


@dataclass(frozen=True, eq=False)
class LabelSpool:
    """The labels for an output, which is untouched until `finish`."""

    output: Output
    table: RowTable
    edges: np.ndarray
    """Chunk i holds the source's rows from `edges[i]` to `edges[i + 1]`."""

    @classmethod
    def open(cls, stage: Stage, output: Output, source: Source, edges: np.ndarray) -> Self:
        """The `edges` suit the source, but a new Zarr output has a grid of its own."""
        place, keep_rows = output.place, output.keep_rows
        check_output(place, output.wanted)
        earlier, wanted = Earlier(0, []), output.wanted
        if keep_rows:
            earlier = earlier_at(place) or earlier
            if earlier.n_rows < keep_rows:
                raise DataError(
                    f"{place} cannot be extended: it has {earlier.n_rows:,} rows, "
                    f"but the new ones follow {keep_rows:,}"
                )
            check_extendable(place, earlier, source, output.wanted)
            migrations.rename_levels(place, earlier, wanted.levels)
        if output.is_new_zarr:
            edges = np.append(np.arange(0, source.n_rows, CHUNK_ROWS), source.n_rows)
        more: dict[str, Any] = {"copied": wanted.columns, "types": earlier.types}
        if suffix_of(place) in (".npy", ".zarr"):
            table = RowTable.of(stage, place, "labels", None, wanted.types, offset=keep_rows)
            table = replace(table, left_to_writer=inputs_of(place, source, wanted))
        else:
            table = RowTable.of(
                stage, place, "labels", source, wanted.types, offset=keep_rows, **more
            )
            edges = _cut_finer(edges, source, wanted.columns)
        return cls(output, table, edges)

    @property
    def n_chunks(self) -> int:
        return len(self.edges) - 1

    def write_chunk(self, index: int, labels: Labels) -> Receipt:
        rows = range(*self.edges[index : index + 2])
        if len(labels.angle) != len(rows):
            raise ValueError(f"chunk {index} takes {len(rows)} labels, not {len(labels.angle)}")
        columns = self.output.wanted.columns_of(labels)
        if self.output.is_new_zarr:
            fill = partial(_put_zarr_chunks, index=index, columns=columns)
        else:
            fill = partial(self.table.put_part, rows=rows, columns=columns)
        return self.table.stage.write(f"chunk-{index}", fill)

    def finished_chunk(self, index: int) -> Receipt | None:
        return self.table.stage.finished(f"chunk-{index}")

    def finish(self, source: Source, chunks: dict[int, Receipt], origin: Origin) -> None:
        place = self.output.place
        if missing := set(range(self.n_chunks)) - chunks.keys():
            row = self.edges[min(missing)]
            raise DataError(f"{place} cannot be finished: the labels from row {row} are missing")
        check_output(place)
        parts = [chunks[index] for index in range(self.n_chunks)]
        format_of(place).write(place, self.table, parts, source, origin)


def _cut_finer(edges: np.ndarray, source: Source, columns: tuple[str, ...]) -> np.ndarray:
    """So that a part with long texts still fits in a task."""
    pieces = (first_piece(source, name) for name in columns)
    row_bytes = sum(piece.nbytes / max(len(piece), 1) for piece in pieces)
    step = max(int(_COPIED_BYTES / max(row_bytes, 1)), 1)
    return np.array([*(at for ends in pairwise(edges) for at in range(*ends, step)), edges[-1]])


def _put_zarr_chunks(put: Put, index: int, columns: Columns) -> None:
    """The chunks of uncompressed arrays are bare values, so they need only metadata more."""
    for name, values in columns.items():
        padded = np.full(CHUNK_ROWS, fill_of(values.dtype), values.dtype)
        padded[: len(values)] = values
        put(f"{DRAFT}/{name}/c/{index}", [padded])
