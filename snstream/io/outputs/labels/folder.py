"""Labels as a folder of Parquet parts, each named after its first row."""

import numpy as np
import pyarrow as pa

from snstream.errors import DataError
from snstream.io.outputs.labels import single_files
from snstream.io.outputs.labels.columns import Earlier, Origin
from snstream.io.outputs.part_folders import extend, first_rows_of, part_at, stopped_at
from snstream.io.outputs.row_tables import RowTable, part_name
from snstream.io.sources.base import Source
from snstream.io.storage import files, marks
from snstream.io.storage.places import Place
from snstream.io.storage.publishing import publish_folder
from snstream.io.storage.staging import Receipt


def inspect(place: Place) -> Earlier | None:
    names = files.names_in(place) if place.fs.isdir(place.path) else {marks.CLAIM}
    if marks.FINISHED not in names and marks.CLAIM in names:
        return None
    if not (kept := stopped_at(names)):
        if not marks.check_replaceable(place, "labels"):
            return None
        if marks.FINISHED not in names:
            raise DataError(
                f"{place} has lost its {marks.FINISHED}, so it may lack rows: label again"
            )
        marks.check_version(marks.read_mark(place), place)
    first = 0 if kept else max(first_rows_of(names), default=0)
    part = single_files.inspect(part_at(place, first))
    # A stopped run may leave two, of which the later follows the earlier.
    named = min((name for name in names if name.startswith(marks.ORIGIN)), default="")
    origin = Origin.of(named.removeprefix(marks.ORIGIN))
    return Earlier(kept or first + part.n_rows, part.columns, part.types, origin)


def first_labels(place: Place, n_rows: int) -> np.ndarray:
    return single_files.first_labels(part_at(place, 0), n_rows)


def write(
    place: Place, table: RowTable, parts: list[Receipt], source: Source, origin: Origin
) -> None:
    named = f"{marks.ORIGIN}{origin}"
    if table.offset:
        _extend(place, table, parts, named)
    else:
        publish_folder(table.stage, parts, {named: b"", **marks.parquet_marks("labels")}, place)


def _extend(place: Place, table: RowTable, parts: list[Receipt], named: str) -> None:
    """Add parts where the earlier ones lie. Only one that reaches too far is written again."""
    stage, keep_rows = table.stage, table.offset
    firsts = first_rows_of(files.names_in(place))
    last = max(first for first in firsts if first < keep_rows)
    if _end_of_parts(place, [first for first in firsts if first <= last]) > keep_rows:
        rows = single_files.first_rows(part_at(place, last), table.schema, keep_rows - last)
        kept = pa.concat_tables(rows).combine_chunks().cast(table.schema)
        parts = [stage.write("kept", lambda put: table.put_table(put, last, kept)), *parts]
    extend(place, stage, parts, keep_rows, [named])


def _end_of_parts(place: Place, firsts: list[int]) -> int:
    """The row after their last, once each is seen to begin where the one before it ends."""
    end = 0
    for first in sorted(firsts):
        if first != end:
            raise DataError(f"{place} has lost the part {part_name(end)}: label all rows again")
        end += single_files.inspect(part_at(place, first)).n_rows
    return end
