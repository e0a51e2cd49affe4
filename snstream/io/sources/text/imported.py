"""A text file as a table: its cells in temporary Arrow blocks, and its vectors parsed once."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snstream.errors import DataError
from snstream.io.sources.arrays.npy import FlatFileSource, Layout
from snstream.io.sources.base import Rows, Source
from snstream.io.sources.stored import NoRowsError, advise_converting, identify
from snstream.io.sources.tables import casting, numbers
from snstream.io.sources.tables.base import SAMPLE_ROWS, Batches, TableSource
from snstream.io.sources.text.blocks import LINE, Blocks, ColumnTypes
from snstream.io.sources.whole_rows import VECTORS, as_lists, free_name
from snstream.io.storage.places import Place
from snstream.io.storage.temporary import temporary_folder

_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class Parsed(NamedTuple):
    """What the reader of a format hands over. It parses as `tables` is consumed."""

    title: str
    tables: Iterable[pa.Table]
    delimiter: str | None = None
    """Of delimited text, whose cells are all text."""
    has_names: bool = True


class TextSource(TableSource):
    """The copies are removed with the source, or when the process ends."""

    is_text = True

    def __init__(
        self,
        place: Place,
        parse: Callable[[Path], Parsed],
        column: str | None,
        id_column: str | None,
    ) -> None:
        """`parse` is given a folder for any files of its own."""
        identify(self, place)
        self.portable = self.remote = False
        with temporary_folder(self, place) as folder:
            title, tables, self._delimiter, self.has_names = parse(folder)
            self._blocks = Blocks(folder / "cells", tables)
            self.n_rows, self.facts = self._blocks.n_rows, {"format": title}
            if not self.n_rows:
                raise NoRowsError(place)
            schema = pa.schema({n: t for n, t in self._blocks.types.items() if n != LINE})
            if self._delimiter is None:  # A list's items have only their positions for names.
                self.has_names = schema.names != list(map(str, range(len(schema))))
            self._head: pa.RecordBatch | None = next(self._blocks.batches(schema.names, 0))[1]
            self.find_vectors(schema, column, id_column)
            self._decimal_comma = self._has_decimal_commas()
            self._head = None
            self._vectors = self._parsed_vectors(folder / "vectors")
        self.dtype = self._vectors.dtype
        self._types = ColumnTypes(self.name, self._blocks, spelled=self._delimiter is not None)
        pa.default_memory_pool().release_unused()
        advise_converting(self, "every command parses the text again")

    def batches(self, names: Sequence[str], start: int, size: int) -> Batches:
        if self._head is not None and start < len(self._head):  # Each column is looked at.
            yield 0, self._head.select(names)
            start = len(self._head)
        yield from self._blocks.batches(names, start)

    def read(self, start: int, stop: int, *, reuse: bool = False) -> Iterator[Rows]:
        return self._vectors.read(start, stop, reuse=reuse)

    def rows_of_columns(self, columns: list[pa.Array], locate: numbers.Locate) -> np.ndarray:
        if all(column.type != pa.string() for column in columns):
            return np.array(list(map(numbers.as_numpy, columns)), float).T

        def locate_cell(cell: int) -> str:
            column, row = divmod(int(cell), len(columns[0]))
            return f"{locate(row)}, column {self.vector_leaves[column].name!r}"

        texts = pa.concat_arrays([casting.cast_or_spell(x, pa.string()) for x in columns])
        values = numbers.parse_numbers(texts, locate_cell, decimal_comma=self._decimal_comma)
        return values.reshape(len(columns), -1).T

    def read_stored_column(self, name: str, start: int, stop: int) -> Iterator[pa.Array]:
        self._types.check(self._sides[name].column)
        return (self._typed(name, x) for x in super().read_stored_column(name, start, stop))

    def read_table(self, start: int, stop: int, size: int) -> Iterator[pa.Table]:
        """JSON as it was written. Delimited text in the types that it spells, with all digits."""
        for name in dict.fromkeys(leaf.column for leaf in self._sides.values()):
            self._types.check(name)
        while self._blocks.mixed:  # Each is told once.
            casting.warn_of_mixed(self._blocks.mixed.pop(), self.name)
        for first, batch in self.pieces(self.schema.names, start, stop, size):
            if self._delimiter is None:
                yield pa.table(batch)
                continue
            columns = {n: self._typed(n, batch[n]) for n in self.schema.names if n in self._sides}
            rows = self.rows_of(batch, numbers.counting_from(first, self.locate))
            if self.dimension_names:
                arrays = (pa.array(values, from_pandas=True) for values in rows.T)
                yield pa.table(columns | dict(zip(self.dimension_names, arrays, strict=True)))
            else:
                name = self.facts["column"] if self.has_names else free_name(VECTORS, columns)
                yield pa.table(columns | {name: as_lists(rows)})

    def join_set(self, first: Source) -> None:
        if isinstance(first, TextSource) and first is not self:
            self._types.join(first._types)

    def locate(self, row: int) -> str:
        if LINE not in self._blocks.types:
            return super().locate(row)
        return f"{super().locate(row)} (line {next(self._blocks.batches([LINE], row))[1][0][0]})"

    def _typed(self, name: str, values: pa.Array) -> pa.Array:
        """Ids are numbers only if each prints back unchanged."""
        is_id = name == self.own_names.get(self.id_column or "", self.id_column)
        type_ = self._types.spelled(name, is_id)
        return values if type_ is None else numbers.tidied(values).cast(type_)

    def _has_decimal_commas(self) -> bool:
        if self._head is None or self._delimiter is None or self.has_lists:
            return False
        columns = self._head.select([leaf.column for leaf in self.vector_leaves])[:SAMPLE_ROWS]
        cells = pa.concat_arrays(columns.columns)
        commas, points = (cells.filter(pc.match_substring(cells, mark)) for mark in ",.")
        # Semicolons go with decimal commas, and so with points between thousands.
        doubtful, other = (points, commas) if self._delimiter == ";" else (commas, points)
        may_be_whole = not len(other) and (doubtful is commas or len(doubtful) < len(cells))
        spelled = (_THOUSANDS.fullmatch(cell.as_py().strip()) for cell in doubtful)
        if may_be_whole and len(doubtful) and all(spelled):
            raise DataError(
                f"{self.name}: the mark in {doubtful[0].as_py()!r} may set off decimals or "
                "thousands. Save the file with commas between values, decimal points and no "
                "other marks"
            )
        return len(commas) >= max(len(points), 1)

    def _parsed_vectors(self, path: Path) -> FlatFileSource:
        """As float32, unless a row needs the range of float64."""
        for dtype in map(np.dtype, (np.float32, np.float64)):
            with path.open("wb") as file:
                for rows in super().read(0, self.n_rows):
                    if dtype == np.float32 and _is_beyond_float32(rows):
                        break
                    file.write(np.ascontiguousarray(rows, dtype).data)
                else:
                    break
        return FlatFileSource(Place.of(path), Layout(self.shape, False, dtype, 0))


def _is_beyond_float32(rows: np.ndarray) -> bool:
    # Only a row's largest value counts: far smaller ones cannot turn its direction.
    largest, single = np.abs(rows).max(axis=1), np.finfo(np.float32)
    largest = largest[np.isfinite(largest) & (largest > 0)]
    return bool(np.any((largest > single.max) | (largest < single.tiny)))
