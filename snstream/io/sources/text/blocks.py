"""The cells of a text file in temporary Arrow blocks, and the types that its columns spell."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snstream.errors import DataError
from snstream.io.sources.base import overlaps
from snstream.io.sources.tables import casting, numbers
from snstream.io.sources.tables.base import Batches
from snstream.io.sources.tables.nested import texts_within
from snstream.io.sources.text.decoding import UNDECODED, not_unicode
from snstream.io.sources.whole_rows import WHOLE_NUMBER

LINE = "\0line"
"""The column of a block that has each row's line, where those are known."""
MIXED = {b"mixed": b""}
"""The metadata of a field that is text because its values have no type in common."""

_SPELLINGS = {
    pa.int64(): rf"^({WHOLE_NUMBER})$",
    # Neither 007 nor a long run of digits, which are ids.
    pa.float64(): r"(?i)^(-?((0|[1-9]\d{0,14})(\.\d*)?|\.\d+)(e[+-]?\d+)?|-?inf)$",
    pa.bool_(): r"(?i)^(true|false)$",
}
"""A column of delimited text takes the first type that all its values spell."""


class Blocks:
    """Arrow tables in one file. Each has its own types, and is read in those that fit all."""

    def __init__(self, path: Path, tables: Iterable[pa.Table]) -> None:
        self.path, self._offsets = str(path), []
        sizes, schemas = [0], {}
        with pa.OSFile(self.path, "wb") as file:
            for table in tables:
                self._offsets.append(file.tell())
                with pa.ipc.new_stream(file, table.schema) as writer:
                    writer.write_table(table.combine_chunks())
                sizes.append(len(table))
                schemas[table.schema.serialize().to_pybytes()] = table.schema
        self.starts = np.cumsum(sizes)
        self.n_rows = int(self.starts[-1])
        self.mixed = {f.name for each in schemas.values() for f in each if f.metadata == MIXED}
        self.types = casting.unified_fields(list(schemas.values()), self.mixed.add)

    def batches(self, names: Sequence[str], start: int) -> Batches:
        for index, low, _ in overlaps(self.starts, start, self.n_rows):
            # Mapped pages count as resident memory, so each block gets a map of its own.
            with pa.memory_map(self.path) as file:
                file.seek(self._offsets[index])
                block = pa.ipc.open_stream(file).read_next_batch()[low:]
            yield int(self.starts[index]) + low, self._conformed(block, names)

    def _conformed(self, block: pa.RecordBatch, names: Sequence[str]) -> pa.RecordBatch:
        columns = []
        for name in names:
            at, wanted = block.schema.get_field_index(name), self.types[name]
            column = block[at] if at >= 0 else pa.nulls(len(block))
            try:
                if column.type != wanted:
                    column = casting.conformed(column, wanted, cast=casting.cast_or_spell)
            except pa.ArrowInvalid as error:
                raise DataError(f"no one type holds the numbers of {name!r}: {error}") from None
            columns.append(column)
        return pa.record_batch(columns, list(names))


class ColumnTypes:
    """What a reading of a whole column shows, for one file and those of its set. It is kept."""

    def __init__(self, name: str, blocks: Blocks, spelled: bool) -> None:
        self.of_set, self.is_spelled = [(name, blocks)], spelled
        self.checked: set[str] = set()
        self.known: dict[tuple[str, bool], pa.DataType | None] = {}

    def join(self, first: Self) -> None:
        first.of_set += self.of_set
        self.of_set, self.checked, self.known = first.of_set, first.checked, first.known

    def check(self, column: str) -> None:
        """Refuse a column that has bytes of an unknown code page."""
        for file, cells in () if column in self.checked else self._cells(column):
            marked = (pc.match_substring(texts, UNDECODED) for texts in texts_within(cells))
            if UNDECODED in column or any(each.true_count for each in marked):
                raise not_unicode(f"column {column!r} of {file}")
        self.checked.add(column)

    def spelled(self, column: str, is_id: bool) -> pa.DataType | None:
        """None for a column that stays as it is."""
        if self.is_spelled and (column, is_id) not in self.known:
            types, has_values = [pa.int64()] if is_id else list(_SPELLINGS), False
            for _, cells in self._cells(column):
                values = (
                    pc.utf8_trim_whitespace(cells) if is_id else numbers.tidied(cells).drop_null()
                )
                has_values = has_values or len(values) > 0
                matches = {t: pc.match_substring_regex(values, _SPELLINGS[t]) for t in types}
                if not (types := [t for t in types if not matches[t].false_count]):
                    break
            self.known[column, is_id] = types[0] if types and has_values else None
        return self.known.get((column, is_id))

    def _cells(self, column: str) -> Iterator[tuple[str, pa.Array]]:
        for name, blocks in self.of_set:
            for _, batch in blocks.batches([column], 0) if column in blocks.types else ():
                yield name, batch[0]
