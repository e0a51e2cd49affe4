"""Adding parts to a folder of Parquet, each of which is named after its first row."""

import re
from collections.abc import Sequence

from snstream.io.outputs.row_tables import part_name
from snstream.io.storage import files, marks
from snstream.io.storage.places import Place
from snstream.io.storage.publishing import drafted, move_in
from snstream.io.storage.staging import DRAFT, Receipt, Stage


def part_at(place: Place, first_row: int) -> Place:
    return place.extended(f"/{part_name(first_row)}")


def first_rows_of(names: set[str]) -> list[int]:
    return _numbers(names, r"part-(\d+)\.parquet")


def stopped_at(names: set[str]) -> int | None:
    """If a run was stopped as it added parts: the row from which on they do not count."""
    begun = [] if marks.FINISHED in names else _numbers(names, rf"{marks.EXTENDING}(\d+)")
    return min(begun, default=None)


def extend(
    place: Place, stage: Stage, parts: list[Receipt], start: int, origin: Sequence[str] = ()
) -> None:
    """These take the place of any parts from row `start` on. `origin` names its mark, if any."""
    names, new = files.names_in(place), drafted(stage, parts)
    firsts = first_rows_of(names)
    for name in new:
        files.keep_access(part_at(place, firsts[0]).path, stage.place(f"{DRAFT}/{name}").path)
    extending = f"{marks.EXTENDING}{start}"
    files.put(place.extended(f"/{extending}"), [], stage.folder)
    files.remove_within(place, [marks.FINISHED, marks.CLAIM])
    files.remove_within(place, [part_name(first) for first in firsts if first >= start])
    move_in(stage, new, place)
    for name in origin:
        files.put(place.extended(f"/{name}"), [], stage.folder)
    files.remove_within(place, [n for n in names.difference(origin) if n.startswith(marks.ORIGIN)])
    files.put(place.extended(f"/{marks.FINISHED}"), [], stage.folder)
    files.remove_within(place, [extending, *(n for n in names if n.startswith(marks.EXTENDING))])


def _numbers(names: set[str], pattern: str) -> list[int]:
    return sorted(int(found[1]) for name in names if (found := re.fullmatch(pattern, name)))
