"""People's own names for topics, from a CSV or JSON file, or from such data in memory."""

import csv
import io
import json
import os
import re
from collections.abc import Iterator, Mapping
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from snstream.errors import DataError
from snstream.io.sources.stored import damage_named
from snstream.io.sources.text.decoding import UNDECODED, not_unicode, open_text
from snstream.io.storage.places import Place
from snstream.io.storage.raw import open_binary
from snstream.model.titles import Names, all_titles, joined, levels_of
from snstream.report.levels import cuts_of
from snstream.workflows.model import Model

_MOST_CHARACTERS = 1 << 28  # far more than the JSON of any report
_TOPIC, _NAME, _LEVEL = ("topic", "cluster", "label", "id"), ("name", "title"), ("level",)
"""The keys that are understood. The first that is there counts."""
_FENCE = re.compile(r"^```\w*$", re.MULTILINE)  # language models put one around their answers
_ESCAPE = re.compile(r"^'(?=[=+@-])")  # keeps a spreadsheet from running the cell
_SHAPE = "give each entry a topic and a name, and a level if it is not that of the labels"

_Entry = tuple[str, Mapping[str, Any]]
"""Where it stands, and its values by key."""


def with_names(model: Model, given: Any) -> Model:
    """A name that only repeats a cluster's title leaves it a title."""
    fitted = model.fitted
    new = dict(read_names(given, model).items() - all_titles(fitted).items())
    names = joined(fitted.record.names, dict(sorted(new.items())), fitted)
    return model.refitted_to(fitted.noting(names=names))


def read_names(given: Any, model: Model) -> Names:
    """From a path, a table, or what a JSON file would hold. An entry without a name is left out."""
    place: object = "names"
    if isinstance(given, str | os.PathLike | Place):
        entries = _from_file(place := Place.of(given))
    else:
        is_table = hasattr(given, "__arrow_c_stream__") or hasattr(given, "columns")
        entries = _from_objects(pa.table(given).to_pylist() if is_table else given, place)
    cuts, in_use = cuts_of(model), model.fitted.n_clusters
    # `snstream list` calls the ids labels, and gives the levels by their numbers.
    listed = {str(level): n_ids for n_ids, level in levels_of(model.fitted).items()}
    names: Names = {}
    for where, values in entries:
        entry = {str(key).strip().lower(): value for key, value in values.items()}
        if entry.keys().isdisjoint(_TOPIC) or entry.keys().isdisjoint(_NAME):
            raise DataError(f"{where}: {_SHAPE}")
        level = _first(entry, _LEVEL)
        if "label" in entry and (number := str(level).removesuffix(".0")) in listed:
            level = listed[number]
        elif level in (None, ""):
            level = in_use
        else:
            level = _cut_of(level, cuts, model.fitted.has_grown, where)
        if not 0 <= (topic := _whole(_first(entry, _TOPIC), "topic", where)) < level:
            raise DataError(f"{where}: there is no topic {topic}, only 0 to {level - 1}")
        name = _as_name(_first(entry, _NAME), where)
        if name and names.setdefault((level, topic), name) != name:
            raise DataError(f"{where}: topic {topic} is already named {names[level, topic]!r}")
    if not names:
        raise DataError(f"{place} holds no names: {_SHAPE}")
    return names


def _from_file(place: Place) -> Iterator[_Entry]:
    if not place.exists() or place.fs.isdir(place.path):
        raise DataError(f"there is no file of names at {place}")
    if place.path.lower().endswith(".parquet"):
        with damage_named(place, "Parquet", pa.ArrowException), open_binary(place) as stored:
            return _from_objects(pq.read_table(stored).to_pylist(), place)
    with open_text(place) as file:
        text = file.read(_MOST_CHARACTERS)
        if file.read(1):
            raise DataError(f"{place} is too large for a file of names")
    if UNDECODED in text:
        raise not_unicode(place)
    text = _FENCE.sub("", text)
    if text.lstrip()[:1] not in ("[", "{"):
        return _from_csv(text, place)
    try:
        return _from_objects(json.loads(text), place)
    except (ValueError, RecursionError) as error:
        raise DataError(f"{place} is not valid JSON: {error}") from None


def _cut_of(level: Any, cuts: dict[int, str | None], grown: bool, where: str) -> int:
    """A level's number of ids. That number serves to name it only until the model has grown."""
    by_name = {name: count for count, name in cuts.items() if name}
    if (name := re.sub(r"[ _-]*(?=\d)", "_", str(level).lower(), count=1)) in by_name:
        return by_name[name]
    if by_name and (grown or name.startswith("level")):
        raise DataError(f"{where}: there is no level {level}, only {', '.join(by_name)}")
    if (count := _whole(level, "level", where)) not in cuts:
        known = (f"{name} ({n})" if name else str(n) for n, name in cuts.items())
        raise DataError(f"{where}: there is no level {count}, only {', '.join(known)}")
    return count


def _first(entry: Mapping[str, Any], keys: tuple[str, ...]) -> Any:
    value = next((entry[key] for key in keys if key in entry), None)
    return value.strip() if isinstance(value, str) else value


def _whole(value: Any, what: str, where: str) -> int:
    """Spreadsheets and pandas may write 12.0 for 12."""
    if not (found := re.fullmatch(r"(-?\d{1,18})(?:[.,]0{1,2})?", str(value))):
        raise DataError(f"{where}: the {what} must be a whole number, not {value!r}")
    return int(found[1])


def _as_name(value: Any, where: str) -> str:
    if isinstance(value, list | dict):
        raise DataError(f"{where}: the name must be text")
    name = "" if value is None else " ".join(str(value).split())
    return name.encode(errors="replace").decode()  # Arrow cannot hold half of a surrogate pair


def _from_objects(given: Any, place: object) -> Iterator[_Entry]:
    """A list of entries, an object from topic to name, or a report's own JSON."""
    if not isinstance(given, dict | list | tuple):
        raise DataError(f"{place} must be a path, a table, a dict or a list: {_SHAPE}")
    if isinstance(given, dict) and isinstance(given.get("clusters"), list):
        given = [*given["clusters"], *given.get("other_levels", ())]
    elif isinstance(given, dict):
        given = [{"topic": topic, "name": name} for topic, name in given.items()]
    for index, entry in enumerate(given):
        yield f"{place}, entry {index}", entry if isinstance(entry, dict) else {}


def _from_csv(text: str, place: Place) -> Iterator[_Entry]:
    """Lines above the header, such as a title, are passed over."""
    for delimiter in ",;\t|":
        lines = _lines(text, delimiter, place)
        header = next((cells for _, cells in lines if _is_header(cells)), None)
        for number, cells in lines if header else ():
            assert header is not None
            if any(cell.strip() for cell in cells[len(header) :]):
                raise DataError(f"{place}, line {number} has too many cells: quote the name")
            if any(cell.strip() for cell in cells) and not _is_header(cells):
                yield (
                    f"{place}, line {number}",
                    dict(zip(header, [*cells, *[""] * len(header)], strict=False)),
                )
        if header:
            return
    raise DataError(f"{place} needs a header with the columns topic and name")


def _lines(text: str, delimiter: str, place: Place) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if any("\n" in cell for cell in cells) and text.count('"') % 2:
                raise csv.Error("a quote is not closed")
            yield reader.line_num, [_ESCAPE.sub("", cell) for cell in cells]
    except csv.Error as error:
        raise DataError(f"{place}, line {reader.line_num}: {error}") from None


def _is_header(cells: list[str]) -> bool:
    keys = {cell.strip().lower() for cell in cells}
    return not (keys.isdisjoint(_TOPIC) or keys.isdisjoint(_NAME))
