"""Reading the first records of delimited text: where the table starts, and what is in it."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from snstream.errors import DataError
from snstream.io.sources.limits import MAX_COLUMNS, check_width
from snstream.io.sources.stored import NoRowsError
from snstream.io.sources.tables.cells import is_encoded, is_missing, judge
from snstream.io.sources.tables.guessing import worth_a_search
from snstream.io.sources.tables.kinds import NUMBERS, SAMPLE_ROWS, Columns, Kind, Profile, with_late
from snstream.io.sources.tables.names import is_id_name, is_vector_name, stem_of, unique_names
from snstream.io.sources.tables.numbers import (
    is_printed_list,
    looks_numeric,
    parse_numbers,
)
from snstream.io.sources.text.decoding import Line
from snstream.io.sources.text.records import (
    SEPARATOR,
    cells_of,
    refuse_other_quoting,
    usual_width,
    width_of,
)
from snstream.io.storage.places import Place

Cells = list[str]

_WHOLE = re.compile(r"[+-]?\d+")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class Head(NamedTuple):
    columns: Columns
    header_line: int
    """The rows are the records that begin after this line."""
    rows: list[Cells]
    written: list[Cells]
    """The header, if any, and the first rows, with the spaces around their cells."""


def read_head(place: Place, found: Sequence[Line], every: Iterable[Line]) -> Head:
    """`every` reads all records anew. It is drawn on only for columns that begin empty."""
    if not found:
        raise NoRowsError(place)
    width = usual_width(found)
    if width > 2 * MAX_COLUMNS:
        check_width(width, place.name)
    refuse_other_quoting(place, [r for r in found[:SAMPLE_ROWS] if width_of(r) == width])
    table = {record.number: cells_of(record) for record in found[: SAMPLE_ROWS + 20]}
    full = [cells for cells in table.values() if len(cells) == width]
    # Titles and headers lie at the top, so the lower half tells what the columns hold.
    kinds = _kinds(full[len(full) // 2 :], width)
    if not any(kind not in (Kind.OTHER, None) for kind in kinds):
        kinds = _kinds(full[1:], width)
    header_line, names = _find_header(place, table, kinds)
    body = {line: cells for line, cells in table.items() if line > header_line}
    rows = [cells for cells in body.values() if len(cells) == width]
    _refuse_split_lists(place, body)
    named = bool(names)
    if named and len(table[header_line]) < width:
        _refuse_shifted_ids(place, header_line, names, rows)
    names = unique_names(names) if named else [str(position) for position in range(width)]
    if not body:
        raise NoRowsError(f"{place} has no rows below its header on line {header_line}, so it")
    typed = _contents(names, rows, named)
    last = max(table)
    typed = with_late(typed, _look_further(typed, (r for r in every if r.number > last)))

    def sample(name: str) -> np.ndarray:
        position = names.index(name)
        return _leniently([row[position] for row in rows])

    index = (names[0],) if not named and typed[names[0]].kind not in NUMBERS else ()
    columns = Columns(place.name, typed, sample, index, named)
    written = [r.text.split(SEPARATOR) for r in found[:SAMPLE_ROWS] if r.number >= header_line]
    return Head(columns, header_line, rows, [cells for cells in written if len(cells) == width])


def _contents(names: Cells, rows: Sequence[Cells], named: bool) -> dict[str, Profile]:
    contents = {name: _content([row[at] for row in rows]) for at, name in enumerate(names)}
    # An empty column is a dimension if it is numbered as others are, unlike a lone "emb_384".
    numbered = [name for name in names if name != stem_of(name) and not is_id_name(name)]
    stems = Counter(map(stem_of, numbered))
    for name in numbered if named else ():
        if contents[name].kind is Kind.EMPTY and stems[stem_of(name)] > 1:
            contents[name] = Profile(Kind.REAL)
    return contents


def _content(cells: Sequence[str]) -> Profile:
    kind = _kind(cells)
    return Profile(kind) if kind in NUMBERS else judge(cells)


def _look_further(known: dict[str, Profile], below: Iterable[Line]) -> dict[str, Profile]:
    """Judge the columns that begin empty by their first values, however far down those lie."""
    search = worth_a_search(known)
    empty = {
        position: name
        for position, (name, content) in enumerate(known.items())
        if content.kind is Kind.EMPTY and (search or is_vector_name(name))
    }
    seen: dict[str, Cells] = {}
    for record in below if empty else ():
        cells = record.text.split(SEPARATOR)
        for position, name in list(empty.items()) if len(cells) == len(known) else ():
            if not is_missing(cells[position]):
                seen.setdefault(name, []).append(cells[position].strip())
                if len(seen[name]) == 16:
                    del empty[position]
        if not empty:
            break
    return {name: _content(cells) for name, cells in seen.items()}


def has_decimal_commas(place: Place, cells: Sequence[str], delimiter: str) -> bool:
    commas = [cell for cell in cells if "," in cell and looks_numeric(cell)]
    points = [cell for cell in cells if "." in cell]
    # Semicolons go with decimal commas, and so with points between thousands.
    doubtful, other = (points, commas) if delimiter == ";" else (commas, points)
    may_be_whole = doubtful is commas or len(doubtful) < len(cells)
    if doubtful and not other and may_be_whole and all(map(_THOUSANDS.fullmatch, doubtful)):
        raise DataError(
            f"{place}: the mark in {doubtful[0]!r} may set off decimals or thousands. "
            "Save the file with commas between values, decimal points and no other marks"
        )
    return bool(commas) and len(commas) >= len(points)


def _kinds(rows: Sequence[Cells], width: int) -> list[Kind | None]:
    return [_kind(cells) for cells in zip(*rows, strict=True)] or [None] * width


def _kind(cells: Sequence[str]) -> Kind | None:
    """What most of a column's cells hold, so that one bad cell is an error and drops no column."""
    filled = [cell for cell in cells if not is_missing(cell)]
    if not filled:
        return None
    votes = Counter(map(_kind_of_cell, filled[:: len(filled) // 16 + 1]))
    if votes[Kind.OTHER] * 2 > votes.total():
        return Kind.OTHER
    if votes[Kind.PRINTED_LIST] > votes[Kind.REAL]:
        return Kind.PRINTED_LIST
    fractional = any(not _WHOLE.fullmatch(cell) and looks_numeric(cell) for cell in filled)
    return Kind.REAL if fractional else Kind.WHOLE


def _kind_of_cell(cell: str) -> Kind:
    if looks_numeric(cell):
        return Kind.REAL
    return Kind.PRINTED_LIST if is_printed_list(cell) or is_encoded(cell) else Kind.OTHER


def _find_header(
    place: Place, table: dict[int, Cells], kinds: list[Kind | None]
) -> tuple[int, Cells]:
    """The last line above the rows, and the column names: none if the table has no header."""
    above: dict[int, Cells] = {}
    sparse_rows = []
    for line, cells in table.items():
        if len(cells) == len(kinds) and _are_positions(place, line, cells, kinds):
            return line, cells
        if _is_row(cells, kinds):
            break
        # Mostly empty cells are a null row, or a note such as "Rows,3,," if a header follows.
        if _is_sparse_row(cells, kinds):
            sparse_rows.append(line)
        else:
            above[line] = cells
    headers = {line: names for line, cells in above.items() if (names := _as_names(cells, kinds))}
    if headers:
        return max(headers.items(), key=lambda item: _merit(item[1]))
    for line, cells in above.items():
        if not cells[0].startswith("#") and sum(map(bool, cells)) >= max(3, len(kinds) / 2):
            raise DataError(
                f"{place}, line {line}: the header has {len(cells)} names, "
                f"but the rows have {len(kinds)} values"
            )
    return sparse_rows[0] - 1 if sparse_rows else max(above, default=0), []


def _merit(names: Cells) -> tuple[int, bool]:
    """Of a row of group names, the header and a row of units, the header has the most names."""
    return len(set(names) - {""}), any(map(is_id_name, filter(None, names)))


def _is_row(cells: Cells, kinds: list[Kind | None]) -> bool:
    if cells[0].startswith("# "):
        return False
    if len(cells) != len(kinds):
        # A row of the wrong length is an error to report, not a title to pass over.
        numbers = sum(map(looks_numeric, cells))
        return numbers * 2 > len(cells) > 1 or any(map(is_printed_list, cells))
    values = _values(cells, kinds)
    return sum(_kind_of_cell(cell) is not Kind.OTHER for cell in values) * 2 > len(values)


def _is_sparse_row(cells: Cells, kinds: list[Kind | None]) -> bool:
    values = _values(cells, kinds) if len(cells) == len(kinds) else []
    return bool(values) and all(is_missing(cell) or looks_numeric(cell) for cell in values)


def _values(cells: Cells, kinds: list[Kind | None]) -> Cells:
    return [cell for cell, kind in zip(cells, kinds, strict=True) if kind not in (Kind.OTHER, None)]


def _as_names(cells: Cells, kinds: list[Kind | None]) -> Cells | None:
    names = [cells[0].removeprefix("# "), *cells[1:]]
    if len(names) == len(kinds) - 1 > 1:
        if kinds[-1] is None:
            names.append("")
        elif kinds[0] is not Kind.REAL:
            names.insert(0, "")  # R writes no name above its row names.
    enough = sum(map(bool, names)) * 2 > len(names) or (names[-1] and len(names) == 2)
    return names if len(names) == len(kinds) and enough else None


def _are_positions(place: Place, line: int, cells: Cells, kinds: list[Kind | None]) -> bool:
    """Whether a record is the header 0, 1, 2, ... that pandas writes for a plain matrix."""
    pairs = [(c, k) for c, k in zip(cells, kinds, strict=True) if k is not None or c]
    numbers = _leniently([cell for cell, _ in pairs if looks_numeric(cell)])
    if len(numbers) < 2 or numbers[0] not in (0, 1) or np.any(np.diff(numbers) != 1):
        return False
    labels = [(cell, kind) for cell, kind in pairs if not looks_numeric(cell)]
    if any(_kind_of_cell(cell) is not Kind.OTHER for cell, _ in labels):
        return False
    if len(numbers) >= 8 or any(is_id_name(c) or k is not Kind.OTHER for c, k in labels):
        return True
    if not all(cell.isdecimal() for cell, _ in pairs if looks_numeric(cell)):
        return False
    if numbers[0] == 0 and Kind.REAL not in kinds:
        raise DataError(
            f"{place}, line {line}: {', '.join(cells)} may be column names or a row of values. "
            "Give the file a header of names that are not numbers"
        )
    return bool(numbers[0] == 0)


def _refuse_shifted_ids(place: Place, line: int, names: Cells, rows: Sequence[Cells]) -> None:
    """Below a header that is one name short, the first cells are R's row names, or the ids."""
    # R numbers the rows unless it is given names, and those are mostly the ids.
    doubtful = any(row[0] != row[1] and not row[0].isdecimal() for row in rows)
    if doubtful and not names[0] and is_id_name(names[1]):
        raise DataError(
            f"{place}, line {line}: the header has one name too few, so {names[1]!r} may be "
            f"{rows[0][0]!r} or {rows[0][1]!r}. Name every column, and put values that hold "
            "the delimiter in double quotes"
        )


def _refuse_split_lists(place: Place, body: dict[int, Cells]) -> None:
    for line, cells in list(body.items())[:3]:
        if any(re.fullmatch(r"\[+ *[-+.\deE]*\d\.?", cell) for cell in cells):
            raise DataError(
                f"{place}, line {line}: a bracketed list is spread over several columns. "
                "Put each list in double quotes"
            )


def _leniently(cells: Cells) -> np.ndarray:
    plain = [
        cell if re.fullmatch(r"[+-]?\d+(\.\d*)?([eE][+-]?\d+)?", cell) else "" for cell in cells
    ]
    return parse_numbers(pa.array(plain, pa.string()), str)
