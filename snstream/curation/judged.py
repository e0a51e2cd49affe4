"""What a folder of kept rows knows of the rows that were judged for it.

That stands in the metadata of its last part. So it comes with the rows that it speaks of, and no
older part is ever written again.
"""

import json
from contextlib import suppress
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from snstream.curation.kept import KEPT, check_kept_place
from snstream.errors import DataError
from snstream.io.outputs.part_folders import extend, first_rows_of, part_at, stopped_at
from snstream.io.outputs.row_tables import described, part_name
from snstream.io.sources.stored import damage_named
from snstream.io.storage import files, marks
from snstream.io.storage.places import Place
from snstream.io.storage.raw import open_binary
from snstream.io.storage.staging import DRAFT, staging
from snstream.model.ledger import Entry


class Judged(NamedTuple):
    threshold: float | None
    """None while there have been too few rows to settle the default one."""
    ledger: list[Entry]
    n_rows: int
    n_kept: int
    next_part: int
    """The number from which the names of further parts count."""
    missing: str | None
    options: dict[str, Any]
    """Those with which the input was opened."""

    @property
    def metadata(self) -> dict[str, str]:
        return described(KEPT, judged=self._asdict())


class Cleaned(NamedTuple):
    judged: Judged
    parts: list[Place]
    is_finished: bool


def record(place: Place, cleaned: Cleaned, missing: str | None) -> None:
    """Finish the folder as it is, with a part of no rows that holds this choice."""
    first = cleaned.judged.next_part
    judged = cleaned.judged._replace(missing=missing, next_part=first + 1)
    with open_binary(cleaned.parts[-1]) as file:
        schema = pq.read_schema(file)
    table = schema.with_metadata(
        {**schema.metadata, marks.MARK.encode(): judged.metadata[marks.MARK]}
    )
    pq.write_table(table.empty_table(), sink := pa.BufferOutputStream())
    with staging(place) as stage:
        part = stage.write(
            "none", lambda put: put(f"{DRAFT}/{part_name(first)}", [sink.getvalue()])
        )
        extend(place, stage, [part], first)


def is_whole_at(place: Place, n_rows: int) -> bool:
    """Whether it is a cleaned folder with all its rows, so that any others were surely erased."""
    with suppress(DataError):
        cleaned = cleaned_at(place)
        return cleaned is not None and cleaned.is_finished and cleaned.judged.n_kept == n_rows
    return False


def cleaned_at(place: Place) -> Cleaned | None:
    """None if there is no folder yet. The parts of a run that was stopped are left out."""
    is_finished = check_kept_place(place)
    names = files.names_in(place) if place.exists() else set()
    stop = stopped_at(names)
    parts = [part_at(place, row) for row in first_rows_of(names) if stop is None or row < stop]
    if not parts or (stop is None and not is_finished):
        return None
    for part in reversed(parts):
        with damage_named(part, "Parquet", pa.ArrowInvalid), open_binary(part) as file:
            mark = json.loads((pq.read_metadata(file).metadata or {}).get(b"snstream", "{}"))
        if "judged" in mark:
            marks.check_version(mark, part)
            return Cleaned(Judged(**mark["judged"]), parts, marks.FINISHED in names)
    raise DataError(
        f"{place} does not say which rows were judged for it, so none can be appended. Clean all "
        "the data once without --append, and with --force"
    )
