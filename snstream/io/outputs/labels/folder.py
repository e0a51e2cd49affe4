"""Labels as a folder of Parquet parts, each named after its first row."""

import re

import numpy as np
import pyarrow as pa

from snstream.errors import DataError
from snstream.io.outputs.labels import single_files
from snstream.io.outputs.labels.columns import Earlier, Origin
from snstream.io.outputs.row_tables import RowTable, part_name
from snstream.io.sources.base import Source
from snstream.io.storage import files, marks
from snstream.io.storage.places import Place
from snstream.io.storage.publishing import drafted, move_in, publish_folder
from snstream.io.storage.staging import DRAFT, Receipt

_PART = r"part-(\d+)\.parquet"


def inspect(place: Place) -> Earlier | None:
    names = files.names_in(place) if place.fs.isdir(place.path) else {marks.CLAIM}
    if marks.FINISHED not in names and marks.CLAIM in names:
        return None
    kept = [] if marks.FINISHED in names else _numbers(names, rf"{marks.EXTENDING}(\d+)")
    if not kept:
        if not marks.check_replaceable(place, "labels"):
            return None
        if marks.FINISHED not in names:
            raise DataError(
                f"{place} has lost its {marks.FINISHED}, so it may lack rows: label again"
            )
        marks.check_version(marks.read_mark(place), place)
    first = 0 if kept else max(_numbers(names, _PART), default=0)
    part = single_files.inspect(_part(place, first))
    id_type = None if part.columns[1:2] == ["label"] else part.id_type
    # A stopped run may leave two, of which the later follows the earlier.
    named = min((name for name in names if name.startswith(marks.ORIGIN)), default="")
    origin = Origin.of(named.removeprefix(marks.ORIGIN))
    return Earlier(min(kept) if kept else first + part.n_rows, part.columns, id_type, origin)


def first_labels(place: Place, n_rows: int) -> np.ndarray:
    return single_files.first_labels(_part(place, 0), n_rows)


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
    names = files.names_in(place)
    firsts = _numbers(names, _PART)
    last = max(first for first in firsts if first < keep_rows)
    if _end_of_parts(place, [first for first in firsts if first <= last]) > keep_rows:
        rows = single_files.first_rows(_part(place, last), table.schema, keep_rows - last)
        kept = pa.concat_tables(rows).combine_chunks().cast(table.schema)
        parts = [stage.write("kept", lambda put: table.put_table(put, last, kept)), *parts]
    new = drafted(stage, parts)
    for name in new:
        files.keep_access(_part(place, 0).path, stage.place(f"{DRAFT}/{name}").path)
    extending = f"{marks.EXTENDING}{keep_rows}"
    files.put(place.extended(f"/{extending}"), [], stage.folder)
    files.remove_within(place, [marks.FINISHED, marks.CLAIM])
    files.remove_within(place, [part_name(first) for first in firsts if first >= keep_rows])
    move_in(stage, new, place)
    files.put(place.extended(f"/{named}"), [], stage.folder)
    files.remove_within(place, [n for n in names if n.startswith(marks.ORIGIN) and n != named])
    files.put(place.extended(f"/{marks.FINISHED}"), [], stage.folder)
    files.remove_within(place, [extending, *(n for n in names if n.startswith(marks.EXTENDING))])


def _end_of_parts(place: Place, firsts: list[int]) -> int:
    """The row after their last, once each is seen to begin where the one before it ends."""
    end = 0
    for first in sorted(firsts):
        if first != end:
            raise DataError(f"{place} has lost the part {part_name(end)}: label all rows again")
        end += single_files.inspect(_part(place, first)).n_rows
    return end


def _numbers(names: set[str], pattern: str) -> list[int]:
    return [int(found[1]) for name in names if (found := re.fullmatch(pattern, name))]


def _part(place: Place, first_row: int) -> Place:
    return place.extended(f"/{part_name(first_row)}")
