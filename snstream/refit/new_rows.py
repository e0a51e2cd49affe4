"""Which rows of a source a model has yet to take, and whether the others are still the same."""

from functools import partial
from typing import NamedTuple

from snstream.errors import DataError
from snstream.fitting.consumed import entry_for, marked_rows, read_digest
from snstream.io.sources.base import Chain, RowRange, Source
from snstream.model.fitted import Consumed


class NewRows(NamedTuple):
    source: Source
    """The rows that the model has not seen; perhaps none."""
    whole: Source
    """Old and new rows in the order of the input, without those that wait."""
    at_end: bool
    """No old row follows a new one."""
    consumed: list[Consumed]
    """What the model has consumed, once it has the new rows."""
    n_waiting: int
    """Rows that a writer has made room for, but not yet filled."""


def find_new_rows(source: Source, consumed: list[Consumed]) -> NewRows:
    taken = {entry["location"]: entry for entry in consumed}
    here = {part.location for part in source.parts}
    elsewhere: dict[str, list[Consumed]] = {}
    for entry in consumed:
        if entry["location"] not in here:
            elsewhere.setdefault(entry["marks"][0], []).append(entry)
    fresh, written = [], []
    for part in source.parts:
        start, stop = 0, part.n_rows
        if part.location:
            start = _rows_taken(part, taken.get(part.location), elsewhere)
            stop = part.written_rows(start)
            if stop > start:
                taken[part.location] = entry_for(part, stop, partial(read_digest, part))
        fresh.append(RowRange(part, start, stop))
        written.append(RowRange(part, 0, stop))
    first = next((index for index, rows in enumerate(fresh) if rows.n_rows), len(fresh))
    at_end, whole = not any(rows.start for rows in fresh[first + 1 :]), _joined(written, source)
    n_waiting = source.n_rows - whole.n_rows
    return NewRows(_joined(fresh, source), whole, at_end, list(taken.values()), n_waiting)


def _joined(ranges: list[RowRange], source: Source) -> Source:
    """A part that is taken whole stays itself, so that persisted blocks are used where they lie."""
    parts = [rows.whole if rows.n_rows == rows.whole.n_rows else rows for rows in ranges]
    return parts[0] if len(parts) == 1 else Chain(parts, source.name)


def _rows_taken(part: Source, own: Consumed | None, elsewhere: dict[str, list[Consumed]]) -> int:
    """How many of the part's rows the model has, from this place or from any other.

    A store that was moved or copied is found by its content. Its entry at a place that it has
    left and come back to may be out of date, so the furthest entry counts.
    """
    taken, first_mark = 0, None
    if own is not None:
        _check_same(part, own)
        taken, first_mark = own["rows"], own["marks"][0]
    elif elsewhere and part.n_rows and part.written_rows(0):
        first_mark = read_digest(part, 0)
    kin = sorted(elsewhere.get(first_mark or "", ()), key=lambda entry: -entry["rows"])
    for entry in kin:
        if taken < entry["rows"] <= part.n_rows and _matches(part, entry):
            return entry["rows"]
    if own is None:
        for entry in kin:
            _check_not_shorter_copy(part, entry)
    return taken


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
    elif (part.stamp is None or part.stamp != entry["stamp"]) and not _matches(part, entry):
        cause = f"was rewritten: its first {entry['rows']:,} rows are not those that the model took"
    else:
        return
    raise DataError(f"{part.name} {cause}. Fit again, or give new rows a file of their own")
