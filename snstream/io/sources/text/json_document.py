"""A file that is one JSON value: a list of rows, an object of key to row, or an object of columns.

The shape is told from the file's beginning, and ijson then streams the rows or the columns.
"""

import os
import re
from collections.abc import Callable, Iterator
from decimal import Decimal
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import ijson
import pyarrow as pa

from snstream.errors import DataError, listed
from snstream.io.sources.base import MAX_COLUMNS
from snstream.io.sources.choosing.names import KEYS, bare
from snstream.io.sources.text.blocks import Blocks
from snstream.io.sources.text.decoding import BLOCK_CHARACTERS, open_text
from snstream.io.sources.text.imported import Parsed
from snstream.io.sources.text.json_records import record_of, tables_of
from snstream.io.sources.text.json_shape import are_rows, envelope_of, holds_vector, is_id_column
from snstream.io.sources.whole_rows import Cutter
from snstream.io.storage.places import Place

Events = Iterator[tuple[str, str, Any]]
"""ijson's: the path, the kind and the value."""

_PREVIEW_EVENTS = 3 * MAX_COLUMNS
"""Enough for the widest row, and so to tell one from a long column."""
_KEY = "\0key"
_NOT_A_NUMBER = re.compile(r"(?:NaN|-?Infinity)(?=\s*[,\]}])")


class NotJsonError(DataError):
    """ijson cannot parse the file."""


def parse_document(place: Place, column: str | None, lenient: bool, folder: Path) -> Parsed:
    """A `lenient` reading is slower. It takes Python's NaN, and whole numbers beyond int64."""
    return Parsed("JSON", _tables(place, partial(_events, place, lenient), column, folder))


def _events(place: Place, lenient: bool) -> Events:
    def blocks() -> Iterator[bytes]:
        rest = ""
        with open_text(place) as file:
            while more := file.read(1 << 16):
                text, comma, rest = (rest + more).rpartition(",") if lenient else (more, "", "")
                yield mended(text + comma)
        yield mended(rest)

    def mended(text: str) -> bytes:
        # Within a string the tab is an error, so no text can be changed unnoticed.
        return (_NOT_A_NUMBER.sub("null\t", text) if lenient else text).encode()

    source = ijson.from_iter(filter(None, blocks()))
    events = ijson.parse(source, use_float=not lenient, multiple_values=True, allow_comments=True)
    if lenient:
        return ((path, kind, float(x) if type(x) is Decimal else x) for path, kind, x in events)
    return events


def _tables(
    place: Place, events: Callable[[], Events], column: str | None, folder: Path
) -> Iterator[pa.Table]:
    try:
        preview, n_values = ijson.ObjectBuilder(), 0
        for path, kind, value in islice(events(), _PREVIEW_EVENTS):
            n_values += not path and kind.startswith("start")
            preview.event(kind, value)
        top = preview.value if n_values else []
        if isinstance(top, list) or n_values > 1:
            rows = ijson.items(events(), "" if n_values > 1 else "item")
            yield from tables_of(map(record_of, rows))
        elif (envelope := envelope_of(top)) or not are_rows(place, top, column):
            yield from _joined(place, list(_members(place, events, envelope, folder)), column)
        else:
            yield from tables_of(_keyed(place, *each) for each in ijson.kvitems(events(), ""))
    except (ijson.JSONError, UnicodeError, RecursionError) as error:
        cause = " ".join(str(error).partition("(right here)")[0].split())
        raise NotJsonError(f"{place} is not valid JSON: {cause}") from None


def _keyed(place: Place, key: str, value: Any) -> dict[str, Any]:
    if is_id_column(key, value):
        raise DataError(
            f"{place}: {key!r} is a column of ids, but the lists above it look like rows. "
            "Put it first, or save the table as a list of records"
        )
    record = record_of(value)
    return {"index" if "key" in record else "key": key} | record


class _Member(NamedTuple):
    """An array or object of the top object. They lie one after another, so each is set aside."""

    name: str
    blocks: Blocks
    has_vectors: bool

    @property
    def shape(self) -> tuple[int, bool]:
        return self.blocks.n_rows, _KEY in self.blocks.types


def _members(
    place: Place, open_events: Callable[[], Events], envelope: str, folder: Path
) -> Iterator[_Member]:
    events = open_events()
    keys = (key for path, kind, key in events if (path, kind) == (envelope, "map_key"))
    for number, name in enumerate(keys):
        path, kind, _ = opening = next(events)
        closing = path, kind.replace("start", "end"), None
        own = chain([opening], iter(events.__next__, closing), [closing])
        if kind == "start_array":
            rows: Iterator[Any] = ({name: item} for item in ijson.items(own, f"{path}.item"))
        elif kind == "start_map":
            rows = ({_KEY: key, name: item} for key, item in ijson.kvitems(own, path))
        else:
            continue
        first = list(islice(rows, 32))
        rows = chain(first, rows)
        is_split = path == "data" and first and isinstance(first[0][name], list)  # as of pandas
        if is_split and (names := next(ijson.items(open_events(), "columns"), None)):
            rows = ({name: _named(place, names, row[name])} for row in rows)
        blocks = Blocks(folder / str(number), tables_of(rows))
        if name not in ("columns", "schema") and blocks.n_rows:
            yield _Member(name, blocks, any(holds_vector(row[name]) for row in first))


def _named(place: Place, names: list[Any], row: Any) -> dict[str, Any]:
    if not isinstance(row, list) or len(row) != len(names):
        raise DataError(f"{place}: a row of 'data' lacks the {len(names)} values of its 'columns'")
    return dict(zip(map(str, names), row, strict=True))


def _joined(place: Place, members: list[_Member], column: str | None) -> Iterator[pa.Table]:
    """The member with the vectors, beside all that run alongside it."""
    asked = [each for each in members if f"{column}.".startswith(f"{each.name}.")]
    rivals = asked or [each for each in members if each.has_vectors]
    if len({each.shape for each in rivals}) > 1:
        names = listed([each.name for each in rivals])
        raise DataError(
            f"{place}: the vectors could be {names}. Choose one with --column (column=)"
        )
    if not members:
        return
    main = max(rivals or members, key=lambda each: (each.shape, each.name == "data"))
    for name, blocks, _ in members:
        if bare(name) in KEYS and blocks.n_rows != main.blocks.n_rows:
            counts = f"{name!r} has {blocks.n_rows} items, {main.name!r} has {main.blocks.n_rows}"
            raise DataError(f"{place}: {counts}")
    cutters = {
        x.name: Cutter(_batches(x.blocks), place.name) for x in members if x.shape == main.shape
    }
    n_bytes = sum(os.path.getsize(each.blocks.path) for each in members)
    step = max(main.blocks.n_rows * BLOCK_CHARACTERS // n_bytes, 1)
    for low in range(0, main.blocks.n_rows, step):
        count = min(step, main.blocks.n_rows - low)
        parts = {name: pa.Table.from_batches(each.take(count)) for name, each in cutters.items()}
        columns = {name: part[name] for name, part in parts.items()}
        if _KEY in main.blocks.types:
            if any(part[_KEY] != parts[main.name][_KEY] for part in parts.values()):
                raise DataError(f"{place}: the columns do not have the same keys")
            columns = {"index" if "key" in columns else "key": parts[main.name][_KEY]} | columns
        records = columns[main.name]
        if pa.types.is_struct(records.type) and not asked and len(rivals) < 2:
            del columns[main.name]
            columns |= zip(records.type.names, records.flatten(), strict=True)
        yield pa.table(columns)


def _batches(blocks: Blocks) -> Iterator[pa.RecordBatch]:
    return (batch for _, batch in blocks.batches(list(blocks.types), 0))
