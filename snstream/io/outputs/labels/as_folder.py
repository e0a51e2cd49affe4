"""Labels as a folder of Parquet parts, each named after its first row."""

import re

from snstream.errors import DataError
from snstream.io.outputs.labels import as_parquet
from snstream.io.outputs.labels.columns import Earlier
from snstream.io.outputs.row_tables import ROW, RowTable, column_names, part_name
from snstream.io.sources.base import Source
from snstream.io.storage import files, marks
from snstream.io.storage.places import Place
from snstream.io.storage.publishing import drafted, move_in
from snstream.io.storage.staging import DRAFT, Receipt


def stored_columns(results: list[str], id_column: str | None) -> list[str]:
    return column_names(results, id_column, numbered=True)


def inspect(place: Place) -> Earlier:
    schema = as_parquet.schema_of(_part(place, 0))
    after_row = schema[int(schema.names[0] == ROW)]
    return Earlier(schema.names, None if after_row.name == "label" else after_row.type)


def count_rows(place: Place) -> int | None:
    if not place.fs.isdir(place.path):
        return None
    names = files.names_in(place)
    if marks.FINISHED not in names and marks.CLAIM in names:
        return None
    if marks.FINISHED not in names and (kept := _numbers(names, rf"{marks.EXTENDING}(\d+)")):
        return min(kept)
    if not marks.check_replaceable(place, "labels"):
        return None
    if marks.FINISHED not in names:
        raise DataError(f"{place} has lost its {marks.FINISHED}, so it may lack rows: label again")
    marks.check_version(marks.read_mark(place), place)
    last = max(_numbers(names, r"part-(\d+)\.parquet"), default=0)
    return last + as_parquet.count_rows(_part(place, last))


def write(place: Place, table: RowTable, parts: list[Receipt], source: Source) -> None:
    if table.offset:
        _extend(place, table, parts)
    else:
        table.deliver(parts)


def _extend(place: Place, table: RowTable, parts: list[Receipt]) -> None:
    """Add parts where the earlier ones lie. Only one that reaches too far is written again."""
    stage, keep_rows = table.stage, table.offset
    names = files.names_in(place)
    firsts = _numbers(names, r"part-(\d+)\.parquet")
    last = max(first for first in firsts if first < keep_rows)
    if _end_of_parts(place, [first for first in firsts if first <= last]) > keep_rows:
        kept = as_parquet.whole_table(_part(place, last))[: keep_rows - last].cast(table.schema)
        parts = [stage.write("kept", lambda put: table.put_table(put, last, kept)), *parts]
    new = drafted(stage, parts)
    for name in new:
        files.keep_access(_part(place, 0).path, stage.place(f"{DRAFT}/{name}").path)
    extending = f"{marks.EXTENDING}{keep_rows}"
    files.put(place.extended(f"/{extending}"), [], stage.folder)
    files.remove_within(place, [marks.FINISHED, marks.CLAIM])
    files.remove_within(place, [part_name(first) for first in firsts if first >= keep_rows])
    move_in(stage, new, place)
    files.put(place.extended(f"/{marks.FINISHED}"), [], stage.folder)
    files.remove_within(place, [extending, *(n for n in names if n.startswith(marks.EXTENDING))])


def _end_of_parts(place: Place, firsts: list[int]) -> int:
    """The row after their last, once each is seen to begin where the one before it ends."""
    end = 0
    for first in sorted(firsts):
        if first != end:
            raise DataError(f"{place} has lost the part {part_name(end)}: label all rows again")
        end += as_parquet.count_rows(_part(place, first))
    return end


def _numbers(names: set[str], pattern: str) -> list[int]:
    return [int(found[1]) for name in names if (found := re.fullmatch(pattern, name))]


def _part(place: Place, first_row: int) -> Place:
    return place.extended(f"/{part_name(first_row)}")
