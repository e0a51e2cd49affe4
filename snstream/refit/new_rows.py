"""Which rows of a source a model has yet to take, and whether the others are still the same."""

from functools import partial
from typing import NamedTuple, NoReturn

import numpy as np

from snstream.errors import DataError
from snstream.fitting.consumed import (
    Stretch,
    entry_for,
    invalid_rows,
    marked_rows,
    read_digest,
    row_digest,
)
from snstream.io.sources.base import Source
from snstream.io.sources.wrappers import Chain, RowRange
from snstream.model.fitted import Consumed
from snstream.refit.repeats import Arrival, Intake


class NewRows(NamedTuple):
    source: Source
    """The rows that the model has not seen; perhaps none."""
    ranges: list[range]
    """Where they lie in the input."""
    whole: Source
    """Old and new rows in the order of the input, without those that wait."""
    at_end: bool
    """No old row follows a new one."""
    intake: Intake
    n_waiting: int
    """Rows that a writer has made room for, but not yet filled."""


def find_new_rows(source: Source, consumed: list[Consumed]) -> NewRows:
    taken = {entry["location"]: entry for entry in consumed}
    here = {part.location for part in source.parts}
    elsewhere: dict[str, list[Consumed]] = {}
    for entry in consumed:
        if entry["location"] not in here:
            elsewhere.setdefault(entry["marks"][0], []).append(entry)
    fresh, ranges, written, arrivals = [], [], [], []
    offset = first_row = 0
    for part in source.parts:
        start, stop = 0, part.n_rows
        if part.location:
            lineage = _lineage(part, taken.get(part.location), elsewhere)
            earlier = max(lineage, key=lambda entry: entry["rows"], default=None)
            start = earlier["rows"] if earlier else 0
            if earlier and part.mixes_rows(earlier["stamp"], start):
                raise DataError(
                    f"{part.name} was rewritten by a compaction or merge that put new rows among "
                    f"the {start:,} that the model has taken. Fit again, and from then on append "
                    "new rows and update before compacting"
                )
            stop = part.written_rows(start)
            if stop > start:
                # A store may append copies of its own rows, but not take over another file's.
                exempt = {entry["location"] for entry in lineage}
                arrivals.append(Arrival(Stretch(part, start, stop, offset), earlier, exempt))
        offset += stop - start
        fresh.append(RowRange(part, start, stop))
        ranges.append(range(first_row + start, first_row + stop))
        first_row += part.n_rows
        written.append(RowRange(part, 0, stop))
    first = next((index for index, rows in enumerate(fresh) if rows.n_rows), len(fresh))
    at_end = not any(rows.start for rows in fresh[first + 1 :])
    whole = _joined(written, source)
    n_waiting = source.n_rows - whole.n_rows
    intake = Intake(arrivals, consumed)
    return NewRows(_joined(fresh, source), ranges, whole, at_end, intake, n_waiting)


def _joined(ranges: list[RowRange], source: Source) -> Source:
    """A part that is taken whole stays itself, so that persisted blocks are used where they lie."""
    parts = [rows.whole if rows.n_rows == rows.whole.n_rows else rows for rows in ranges]
    return parts[0] if len(parts) == 1 else Chain(parts, source.name)


def _lineage(
    part: Source, own: Consumed | None, elsewhere: dict[str, list[Consumed]]
) -> list[Consumed]:
    """The entries that stand for the part's first rows, from this place or from any other.

    A store that was moved or copied is found by its content. Its entry at a place that it has
    left and come back to may be out of date, so the furthest entry counts.
    """
    first_mark = None
    if own is not None:
        _check_same(part, own)
        first_mark = own["marks"][0]
    elif elsewhere and part.n_rows and part.written_rows(0):
        first_mark = read_digest(part, 0)
    kin = elsewhere.get(first_mark or "", [])
    same = [entry for entry in kin if entry["rows"] <= part.n_rows and _matches(part, entry)]
    if same:
        _check_not_filled(part, max(same, key=lambda entry: entry["rows"]))
    elif own is None:
        for entry in kin:
            _check_not_shorter_copy(part, entry)
    return same if own is None else [own, *same]


def _check_not_shorter_copy(part: Source, entry: Consumed) -> None:
    """Nothing tells whether its last rows are old or new, so either guess could be wrong."""
    middle = marked_rows(entry["rows"])[1]
    if middle < part.n_rows < entry["rows"] and read_digest(part, middle) == entry["marks"][1]:
        raise DataError(
            f"{part.name} is a shorter copy of {entry['location']}, of which the model has taken "
            f"{entry['rows']:,} rows. Give new rows a file of their own"
        )


def _matches(part: Source, entry: Consumed) -> bool:
    return entry_for(part, entry["rows"], partial(read_digest, part))["marks"] == entry["marks"]


def _check_same(part: Source, entry: Consumed) -> None:
    if part.n_rows < entry["rows"]:
        cause = f"has shrunk: the model has taken {entry['rows']:,} rows, {part.n_rows:,} are left"
    elif part.stamp is not None and part.stamp == entry["stamp"]:
        return
    elif _matches(part, entry):
        _check_not_filled(part, entry)
        return
    else:
        _check_marks_not_filled(part, entry)
        cause = f"was rewritten: its first {entry['rows']:,} rows are not those that the model took"
    raise DataError(
        f"{part.name} {cause}. Fit again, or give new rows a file of their own; "
        "`dedup --against` cleans them apart from the old"
    )


def _check_not_filled(part: Source, entry: Consumed) -> None:
    for start, stop, n_skipped in entry.get("skipped", ()):
        if sum(len(invalid_rows(rows)) for rows in part.read(start, stop)) < n_skipped:
            _refuse_filled(part, f"among rows {start:,} to {stop - 1:,}")


def _check_marks_not_filled(part: Source, entry: Consumed) -> None:
    """Name the cause when the marks that differ were those of blank rows."""
    blank = {row_digest(np.full(part.n_columns, fill)) for fill in (0.0, np.nan)}
    marks = zip(marked_rows(entry["rows"]), entry["marks"], strict=True)
    changed = {row: mark for row, mark in marks if read_digest(part, row) != mark}
    if changed and blank.issuperset(changed.values()):
        _refuse_filled(part, f"such as row {min(changed):,}")


def _refuse_filled(part: Source, where: str) -> NoReturn:
    raise DataError(
        f"{part.name} has rows that were skipped as invalid and have been filled in since, "
        f"{where}. Only appended rows can be taken. Fit again, or give the filled rows a file of "
        "their own"
    )
