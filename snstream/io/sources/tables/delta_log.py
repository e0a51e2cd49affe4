"""What a Delta table's log says: the schema, and the live files in their order."""

import json
import posixpath
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from snstream.errors import DataError, listed
from snstream.io.sources.listing import natural_key
from snstream.io.sources.stored import damage_named, require
from snstream.io.storage.places import Place
from snstream.io.storage.retry import retrying

_FEATURES = {
    *("columnMapping", "deletionVectors", "timestampNtz", "typeWidening", "typeWidening-preview"),
    *("v2Checkpoint", "vacuumProtocolCheck", "variantType"),
}
_MODE = "delta.columnMapping.mode"
_SPARE_IDS = 1 << 30
"""Writers count column ids up from 1, so those from here on are free."""


class DataFile(NamedTuple):
    path: str
    place: Place
    size: int
    partition: dict[str, Any]
    deleted: np.ndarray
    """The rising numbers of the rows that a deletion vector removes."""


def snapshot_of(place: Place) -> tuple[str, int, pa.Schema, str, list[DataFile]]:
    """A table's id, last version, schema, mode of column mapping, and live files."""
    with damage_named(place, "a Delta table", Exception), tempfile.TemporaryDirectory() as spare:
        table = _load(place, spare)
        schema = pa.schema(table.schema().to_arrow())
        mapping = _mapping(table, place)
        return table.metadata().id, table.version(), schema, mapping, _live_files(table, place)


def _first_commits(place: Place, last: int) -> dict[str, int]:
    """The version that added each file, as far back as the log still has them."""
    versions: dict[str, int] = {}
    for version in range(last, -1, -1):
        if not (file := place.extended(f"/_delta_log/{version:020}.json")).exists():
            break
        actions = _actions(Path(file.path).read_bytes())
        versions |= {unquote(a["add"]["path"]): version for a in actions if a.get("add")}
    return versions


def _actions(text: bytes) -> list[dict[str, Any]]:
    return [json.loads(line) for line in text.splitlines() if line.strip()]


def _load(place: Place, spare: str) -> Any:
    """`deltalake` can use neither fsspec's file systems nor Spark's user-defined types. For those
    it gets a copy of the log in the folder `spare`."""
    deltalake = require("deltalake", "delta", place)
    if place.local:
        with suppress(deltalake.exceptions.DeltaError):  # Real damage shows again in the copy.
            return deltalake.DeltaTable(place.path)
    _copy(place, "_delta_log/**", spare)
    try:
        table = deltalake.DeltaTable(spare)
    except deltalake.exceptions.DeltaError:
        for file in Path(spare).glob("_delta_log/*"):
            _spell_out_types(file)
        table = deltalake.DeltaTable(spare)
    if "deletionVectors" in (table.protocol().reader_features or ()):
        _copy(place, "**/deletion_vector_*.bin", spare)
    return table


def _copy(table: Place, pattern: str, folder: str) -> None:
    found = retrying(lambda: table.fs.glob(f"{table.path}/{pattern}", detail=True), table)
    paths = [path for path, entry in found.items() if entry["type"] == "file"]
    targets = [posixpath.join(folder, posixpath.relpath(path, table.path)) for path in paths]
    for parent in set(map(posixpath.dirname, targets)):
        Path(parent).mkdir(parents=True, exist_ok=True)
    if paths:
        retrying(partial(table.fs.get, paths, targets), table)


def _spell_out_types(file: Path) -> None:
    """In a file of the log, put the type that is stored in place of each user-defined one."""
    if file.suffix == ".crc":  # It only repeats what the other files say.
        file.unlink()
    elif file.suffix == ".json":
        actions = _actions(file.read_bytes())
        for action in actions:
            _spell_out_schema(action.get("metaData"))
        file.write_text("\n".join(map(json.dumps, actions)))
    elif file.suffix == ".parquet" and "metaData" in pq.read_schema(file).names:
        table = pq.read_table(file)
        entries = list(map(_spell_out_schema, table["metaData"].to_pylist()))
        column = pa.array(entries, table["metaData"].type)
        pq.write_table(table.drop_columns("metaData").append_column("metaData", column), file)


def _spell_out_schema(metadata: dict[str, Any] | None) -> dict[str, Any] | None:
    ids = count(_SPARE_IDS)

    def as_stored(node: dict[str, Any]) -> dict[str, Any]:
        if mapped and "nullable" in node:  # `deltalake` wants the type's own fields mapped too.
            own = {
                "delta.columnMapping.physicalName": node["name"],
                "delta.columnMapping.id": next(ids),
            }
            node["metadata"] = own | node.get("metadata", {})
        return node.get("sqlType", node) if node.get("type") == "udt" else node

    if metadata and metadata.get("schemaString"):
        mapped = dict(metadata.get("configuration") or ()).get(_MODE, "none") != "none"
        metadata["schemaString"] = json.dumps(
            json.loads(metadata["schemaString"], object_hook=as_stored)
        )
    return metadata


def _mapping(table: Any, place: Place) -> str:
    """How the files' columns are found: "none", "name" or "id". Refuses what would be misread."""
    protocol = table.protocol()
    features = set(protocol.reader_features or ())
    if unknown := sorted(features - _FEATURES):
        raise DataError(
            f"{place} uses {listed(unknown)}, which is not read. Export its rows as Parquet"
        )
    supported = protocol.min_reader_version == 2 or "columnMapping" in features
    return table.metadata().configuration.get(_MODE, "none").lower() if supported else "none"


def _live_files(table: Any, place: Place) -> list[DataFile]:
    actions = pa.table(table.get_add_actions())
    needed = "path", "size_bytes", "modification_time", "partition", "deletion_vector"
    records = actions.select([name for name in needed if name in actions.schema.names]).to_pylist()
    commits = _first_commits(Place.of(unquote(table.table_uri)), table.version())
    records.sort(
        key=lambda record: (
            commits.get(unquote(record["path"]), -1),
            record["modification_time"],
            natural_key(record["path"]),
        )
    )
    deletions = dict(_deletions(table)) if "deletion_vector" in actions.schema.names else {}
    files = []
    for record in records:
        path = unquote(record["path"])
        if ":/" in path or path.startswith(("/", "../")):
            raise DataError(
                f"{place} is a shallow clone, whose files lie elsewhere; it is not read"
            )
        deleted = deletions.get(path, np.empty(0, np.int64))
        if len(deleted) != (record.get("deletion_vector") or {}).get("cardinality", 0):
            raise DataError(f"{place}: the deletion vector of {path} cannot be read")
        partition = record.get("partition") or {}
        files.append(
            DataFile(path, place.extended(f"/{path}"), record["size_bytes"], partition, deleted)
        )
    return files


def _deletions(table: Any) -> Iterator[tuple[str, np.ndarray]]:
    root = unquote(table.table_uri).rstrip("/") + "/"
    for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
        for uri, kept in zip(batch["filepath"].to_pylist(), batch["selection_vector"], strict=True):
            gone = np.flatnonzero(~kept.values.to_numpy(zero_copy_only=False))
            yield unquote(uri).removeprefix(root), gone
