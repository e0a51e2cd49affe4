"""A text file's whole rows, with all their digits and types, in a temporary file.

Each block of JSON takes the types of its own values. The cells of delimited text stay text, and
only their schema says what they spell, so that nothing is lost if a later shard disagrees.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snstream.io.sources.base import overlaps
from snstream.io.sources.columns import TableLayout
from snstream.io.sources.tables.cells import text_array
from snstream.io.sources.text.parsed import Parsed, ParsedRows
from snstream.io.sources.whole_rows import (
    VECTORS,
    WHOLE_NUMBER,
    as_lists,
    free_name,
    serialized,
    warn_of_mixed,
)
from snstream.io.storage.places import Place
from snstream.io.storage.temporary import temporary_folder

_SPELLINGS = {
    pa.null(): r"^$",
    pa.int64(): rf"^(|{WHOLE_NUMBER})$",
    # Neither 007 nor a long run of digits, which are ids.
    pa.float64(): r"(?i)^(|-?((0|[1-9]\d{0,14})(\.\d*)?|\.\d+)(e[+-]?\d+)?|nan|-?inf)$",
    pa.bool_(): r"(?i)^(|true|false)$",
    pa.string(): r"",
}
"""A column of delimited text takes the first type that all its cells spell."""


class TypedRows:
    def __init__(self, place: Place, parsed: Parsed) -> None:
        self._layout = parsed.layout
        self._spelled = {name: list(_SPELLINGS) for name in parsed.layout.side_columns}
        self._mixed: set[str] = set()
        sizes, self._offsets = [0], [0]
        distinct: dict[bytes, pa.Schema] = {}
        with temporary_folder(self, place) as folder, (folder / "rows").open("wb") as file:
            self._path = file.name
            for block in parsed.blocks:
                table = self._of_json(block.records) if block.records else self._of_cells(block)
                distinct[table.schema.serialize().to_pybytes()] = table.schema
                file.write(serialized(table))
                sizes.append(len(table))
                self._offsets.append(file.tell())
        self._starts = np.cumsum(sizes)
        self.n_rows = int(self._starts[-1])
        self.schemas = list(distinct.values())
        if not block.records:
            self.schemas = list(map(self._as_spelled, self.schemas))
        for name in sorted(self._mixed):
            warn_of_mixed(name, place.name)

    def read(self, start: int, stop: int) -> Iterator[pa.Table]:
        with pa.OSFile(self._path) as file:
            for block, low, high in overlaps(self._starts, start, stop):
                file.seek(self._offsets[block])
                yield pa.ipc.open_stream(file).read_all()[low:high]

    def _of_json(self, records: Sequence[dict[str, Any]]) -> pa.Table:
        columns = {}
        for name in dict.fromkeys(name for record in records for name in record):
            values = [record.get(name) for record in records]
            if (array := _typed(values)) is None:
                self._mixed.add(name)
            columns[name] = text_array(values) if array is None else array
        return pa.table(columns or {VECTORS: pa.nulls(len(records))})

    def _of_cells(self, block: ParsedRows) -> pa.Table:
        side = dict(zip(self._layout.side_columns, block.side, strict=True))
        for name, texts in side.items():
            self._spelled[name] = [kind for kind in self._spelled[name] if _spell(texts, kind)]
        return pa.table(side | _vectors(block.vectors, self._layout))

    def _as_spelled(self, schema: pa.Schema) -> pa.Schema:
        return pa.schema(
            field.with_type(self._spelled.get(field.name, [field.type])[0]) for field in schema
        )


def _typed(values: list[Any]) -> pa.Array | None:
    if {bool, float} <= set(map(type, values)):  # Arrow would turn true into 1.0.
        return None
    with suppress(pa.ArrowException, OverflowError, UnicodeError):
        return pa.array(values)
    if set(map(type, values)) <= {int, type(None)}:
        with suppress(pa.ArrowException, OverflowError):
            return pa.array(values, pa.uint64())
    return None


def _spell(texts: pa.Array, kind: pa.DataType) -> bool:
    return pc.all(pc.match_substring_regex(texts, _SPELLINGS[kind]), min_count=0).as_py()


def _vectors(vectors: Any, layout: TableLayout) -> dict[str, pa.Array]:
    if layout.dimension_names:
        named = zip(layout.dimension_names, vectors.T, strict=True)
        return {name: pa.array(values, from_pandas=True) for name, values in named}
    name = layout.vector_columns[0] if layout.named else free_name(VECTORS, layout.side_columns)
    return {name: as_lists(vectors) if isinstance(vectors, np.ndarray) else vectors}
