"""Where the table starts in delimited text, and what its columns are called."""

import re
from collections.abc import Mapping

from snstream.errors import DataError
from snstream.io.sources.choosing.names import MANY, is_id_name
from snstream.io.sources.tables.cells import is_missing
from snstream.io.sources.tables.numbers import is_printed_list, looks_numeric
from snstream.io.sources.text.dialect import is_value, usual_width
from snstream.io.storage.places import Place

Cells = list[str]


class Header:
    """Found in the first records that are not blank, given by their lines."""

    line: int
    """The rows are the records that begin after this line."""
    names: Cells
    """Empty if the table has no header."""
    has_values: list[bool | None]
    """For each column, whether it holds numbers or vectors. None if it begins empty."""

    def __init__(self, place: Place, records: Mapping[int, Cells]) -> None:
        self.place, self.width = place, usual_width(list(records.values()))
        full = [cells for cells in records.values() if len(cells) == self.width]
        # Titles and headers lie at the top, so the lower half tells what the columns hold.
        self._sample = full[len(full) // 2 :][-7:]
        self.has_values = list(map(_are_values, zip(*self._sample, strict=True)))
        self.line, self.names = self._find(records)
        first = next((line for line in records if line > self.line), None)
        if first and any(re.fullmatch(r"\[+ *[-+.\deE]*\d\.?", cell) for cell in records[first]):
            raise self._fault(
                first, "a list is spread over several columns. Put each list in double quotes"
            )

    def _find(self, records: Mapping[int, Cells]) -> tuple[int, Cells]:
        above, null_rows = {}, []
        for line, cells in records.items():
            if self._are_positions(line, cells):
                return line, cells
            if self._is_row(cells):
                break
            # Mostly empty cells are a null row, or a note such as "Rows,3,," if a header follows.
            values = self._values(cells)
            if values and all(is_missing(cell) or looks_numeric(cell) for cell in values):
                null_rows.append(line)
            else:
                above[line] = cells
        headers = {line: names for line, cells in above.items() if (names := self._as_names(cells))}
        if headers:
            # Of a row of group names, the header and a row of units, the header has the most.
            line = max(headers, key=lambda line: _merit(headers[line]))
            if len(above[line]) < self.width and not headers[line][0]:
                self._refuse_other_quoting(line + 1)
                self._check_row_names(line, headers[line])
            return line, headers[line]
        for line, cells in above.items():
            if not cells[0].startswith("#") and sum(map(bool, cells)) >= max(3, self.width / 2):
                cause = f"the header has {len(cells)} names, but the rows have {self.width} values"
                raise self._fault(line, cause)
        self._refuse_other_quoting(max(above, default=0) + 1)
        return null_rows[0] - 1 if null_rows else max(above, default=0), []

    def _values(self, cells: Cells) -> Cells:
        pairs = zip(cells, self.has_values, strict=True) if len(cells) == self.width else ()
        return [cell for cell, has_values in pairs if has_values]

    def _is_row(self, cells: Cells) -> bool:
        if cells[0].startswith("# "):
            return False
        if len(cells) != self.width:  # Such a row is an error to report, not a title to pass over.
            mostly_numbers = 2 * sum(map(looks_numeric, cells)) > len(cells) > 1
            return mostly_numbers or any(map(is_printed_list, cells))
        values = self._values(cells)
        return 2 * sum(map(is_value, values)) > len(values)

    def _as_names(self, cells: Cells) -> Cells | None:
        names = [cells[0].removeprefix("# "), *cells[1:]]
        if len(names) == self.width - 1 > 1:
            if self.has_values[-1] is None:  # The rows end in a delimiter.
                names.append("")
            elif not any(_is_fraction(row[0]) for row in self._sample):
                names.insert(0, "")  # R writes no name above its row names.
        enough = 2 * sum(map(bool, names)) > len(names) or (names[-1] and len(names) == 2)
        return names if len(names) == self.width and enough else None

    def _refuse_other_quoting(self, line: int) -> None:
        is_cut = re.compile(r"^['“][^'”]*$|\\$").search
        if all(any(map(is_cut, row)) for row in self._sample):
            raise self._fault(
                line,
                "a delimiter within a value seems to have a backslash before it or other quotes "
                "around it. Put such values in double quotes",
            )

    def _check_row_names(self, line: int, names: Cells) -> None:
        """R numbers the rows unless it is given names, and those are mostly the ids."""
        for first, second, *_ in self._sample:
            if is_id_name(names[1]) and first != second and not first.isdecimal():
                raise self._fault(
                    line,
                    f"the header has one name too few, so {names[1]!r} may be {first!r} or "
                    f"{second!r}. Name every column, and put values that hold the delimiter in "
                    "double quotes",
                )

    def _are_positions(self, line: int, cells: Cells) -> bool:
        """Whether a record is the header 0, 1, 2, ... that pandas writes for a plain matrix."""
        counts = [float(cell) for cell in cells if re.fullmatch(r"\d{1,9}(\.0*)?", cell)]
        labels = [at for at, cell in enumerate(cells) if not looks_numeric(cell)]
        rising = counts in (list(range(len(counts))), list(range(1, len(counts) + 1)))
        if (
            len(counts) < 2
            or not rising
            or not len(counts) + len(labels) == len(cells) == self.width
        ):
            return False
        labels = [at for at in labels if cells[at] or self.has_values[at] is not None]
        if any(is_value(cells[at]) for at in labels):
            return False
        if len(counts) >= MANY or any(
            is_id_name(cells[at]) or self.has_values[at] for at in labels
        ):
            return True
        if counts[0] or any(map(_is_fraction, cells)):
            return False
        if not any(_is_fraction(cell) for row in self._sample for cell in row):
            raise self._fault(
                line,
                f"{', '.join(cells)} may be column names or a row of values. "
                "Give the file a header of names that are not numbers",
            )
        return True

    def _fault(self, line: int, cause: str) -> DataError:
        return DataError(f"{self.place}, line {line}: {cause}")


def _are_values(cells: tuple[str, ...]) -> bool | None:
    filled = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(map(is_value, filled)) >= len(filled) if filled else None


def _is_fraction(cell: str) -> bool:
    return looks_numeric(cell) and not cell.lstrip("+-").isdecimal()


def _merit(names: Cells) -> tuple[int, bool]:
    return len(set(names) - {""}), any(map(is_id_name, filter(None, names)))
