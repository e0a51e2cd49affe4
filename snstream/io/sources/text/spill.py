"""The temporary binary copy from which a parsed text file is read on every pass."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snstream.errors import DataError
from snstream.io.sources.arrays.npy import FlatFileSource, Layout
from snstream.io.sources.base import PIECE_BYTES, overlaps
from snstream.io.sources.limits import check_width
from snstream.io.sources.stored import CONVERT, NoRowsError, identify
from snstream.io.sources.tables.numbers import list_width, rows_of_lists
from snstream.io.sources.text.parsed import Parsed, ParsedRows, place_of
from snstream.io.sources.text.typed_rows import TypedRows
from snstream.io.sources.whole_rows import WHOLE_NUMBER
from snstream.io.storage.places import Place
from snstream.io.storage.raw import size_and_stamp
from snstream.io.storage.temporary import temporary_folder


class SpilledSource(FlatFileSource):
    """The rows of a text file. The copy is removed with the source, or when the process ends."""

    def __init__(self, place: Place, parsing: Callable[[], AbstractContextManager[Parsed]]) -> None:
        identify(self, place)
        self._text, self._parsing = place, parsing
        with parsing() as parsed, temporary_folder(self, place) as self._folder:
            self.id_column, self.side_columns = parsed.layout.id_column, parsed.layout.side_columns
            self.dimension_names = parsed.layout.dimension_names
            self.whole_columns = set(parsed.whole_columns) & set(self.side_columns)
            self._facts = {"format": parsed.title, **parsed.layout.describe()}
            layout = self._write(parsed)
        super().__init__(Place.of(self._folder / "vectors"), layout)
        self.portable = self.remote = False

    def _read_side(self, name: str, start: int, stop: int) -> Iterator[pa.Array]:
        for texts in self._read_copy(1 + self.side_columns.index(name), start, stop):
            yield texts.cast(pa.int64()) if name in self.whole_columns else texts

    def read_table(self, start: int, stop: int, size: int) -> Iterator[pa.Table]:
        return self._typed.read(start, stop)

    def inferred_schemas(self) -> Sequence[pa.Schema]:
        return self._typed.schemas

    @cached_property
    def _typed(self) -> TypedRows:
        """Few commands need it, so the text is parsed again for them."""
        with self._parsing() as parsed:
            typed = TypedRows(self._text, parsed)
        if size_and_stamp(self._text)[1] != self.stamp or typed.n_rows != self.n_rows:
            raise DataError(f"{self.name} changed after it was opened")
        return typed

    def locate(self, row: int) -> str:
        line = next(self._read_copy(0, row, row + 1))[0].as_py()
        return place_of(self.name, row, line)

    def describe(self) -> dict[str, Any]:
        if self.n_rows * self.row_bytes < 2 * PIECE_BYTES:
            return self._facts
        return {**self._facts, "advice": f"every command parses the text again. {CONVERT}"}

    def _write(self, parsed: Parsed) -> Layout:
        width = parsed.width if parsed.layout.lists else len(parsed.layout.vector_columns)
        vectors = _Vectors(self._folder / "vectors", self.name, width)
        sizes = [0]
        types = [pa.int64(), *(pa.string() for _ in self.side_columns)]
        schema = pa.schema([(str(position), type_) for position, type_ in enumerate(types)])
        with pa.ipc.new_file(str(self._folder / "side"), schema) as side:
            for block in parsed.blocks:
                vectors.append(block)
                side.write(pa.record_batch([block.lines, *block.side], schema=schema))
                sizes.append(len(block.lines))
                self._note_types(block)
        self._starts = np.cumsum(sizes)
        if vectors.width is None:
            raise NoRowsError(self.name)
        return Layout((vectors.n_rows, vectors.width), False, vectors.dtype, 0)

    def _note_types(self, block: ParsedRows) -> None:
        # Only ids that print back the same are numbers: 007 stays text.
        for name, texts in zip(self.side_columns, block.side, strict=True):
            if name in self.whole_columns:
                plain = pc.match_substring_regex(texts, rf"^({WHOLE_NUMBER})$")
                if not pc.all(plain, min_count=0).as_py():
                    self.whole_columns.remove(name)

    def _read_copy(self, position: int, start: int, stop: int) -> Iterator[pa.Array]:
        options = pa.ipc.IpcReadOptions(included_fields=[position], use_threads=False)
        with pa.OSFile(str(self._folder / "side")) as file:
            reader = pa.ipc.open_file(file, options=options)
            for group, low, high in overlaps(self._starts, start, stop):
                yield reader.get_batch(group)[0][low:high]


class _Vectors:
    """Appends rows to a file as float32, until one needs the range of float64."""

    def __init__(self, path: Path, name: str, width: int | None) -> None:
        self.path, self.name, self.width = path, name, width
        self.n_rows = self.n_written = 0
        self.dtype: np.dtype = np.dtype(np.float32)
        path.touch()

    def append(self, block: ParsedRows) -> None:
        first, rows = self.n_rows, block.vectors
        self.n_rows += len(rows)
        if not isinstance(rows, np.ndarray):
            self.width = self.width or list_width(rows)
            if self.width is None:
                return
            check_width(self.width, self.name)
            rows = rows_of_lists(
                rows, self.width, lambda i: place_of(self.name, first + i, block.lines[i])
            )
        if self.dtype == np.float32 and _beyond_float32(rows):
            self._widen()
        with self.path.open("ab") as file:
            # Null rows that came before any told the width.
            for _ in range(self.n_written, first):
                file.write(np.full(rows.shape[1], np.nan, self.dtype).data)
            file.write(np.ascontiguousarray(rows, self.dtype).data)
        self.n_written = self.n_rows

    def _widen(self) -> None:
        wide = self.path.with_suffix(".wide")
        with self.path.open("rb") as old, wide.open("wb") as new:
            while piece := old.read(PIECE_BYTES):
                new.write(np.frombuffer(piece, np.float32).astype(np.float64).data)
        wide.replace(self.path)
        self.dtype = np.dtype(np.float64)


def _beyond_float32(rows: np.ndarray) -> bool:
    # Only a row's largest value counts: far smaller ones cannot turn its direction.
    largest = np.abs(rows).max(axis=1)
    single = np.finfo(np.float32)
    largest = largest[np.isfinite(largest) & (largest > 0)]
    return bool(np.any((largest > single.max) | (largest < single.tiny)))
