"""What of a table's metadata still holds for a copy of some of its rows.

pandas needs its own to read integers with gaps, and Spark its own to read its vectors.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from snstream.io.storage.marks import MARK

_PANDAS = b"pandas"
_SPARK = b"org.apache.spark.sql.parquet.row.metadata"
_SPARK_TYPES = {
    **{pa.string(): "string", pa.bool_(): "boolean", pa.int32(): "integer", pa.int64(): "long"},
    **{pa.float32(): "float", pa.float64(): "double"},
}
_OF_THE_FILE = MARK.encode(), b"ARROW:schema", _PANDAS


def carried_over(
    schemas: Sequence[pa.Schema], fields: Sequence[pa.Field], moved: Mapping[str, str]
) -> dict[bytes, bytes]:
    """From the parts' `schemas`, for a copy with these fields, of which some are `moved`."""
    entries = (entry for schema in schemas[::-1] for entry in (schema.metadata or {}).items())
    metadata = {key: value for key, value in entries if key not in _OF_THE_FILE}
    if metadata.pop(_SPARK, None) and (for_spark := _for_spark(schemas, fields, moved)):
        metadata[_SPARK] = json.dumps({"type": "struct", "fields": for_spark}).encode()
    if described := [schema for schema in schemas if "columns" in (schema.pandas_metadata or {})]:
        metadata[_PANDAS] = json.dumps(_for_pandas(described, fields, moved)).encode()
    return metadata


def named_range(schema: pa.Schema, rows: range) -> dict[str, pa.Array]:
    """pandas stores an index that counts evenly as its ends. With a name, it is a column."""
    if b'"range"' not in (schema.metadata or {}).get(_PANDAS, b""):
        return {}
    numbers = np.arange(rows.start, rows.stop)
    return {
        str(index["name"]): pa.array(index["start"] + index["step"] * numbers)
        for index in schema.pandas_metadata["index_columns"]
        if isinstance(index, dict) and index["name"] is not None
    }


def _for_spark(
    schemas: Sequence[pa.Schema], fields: Sequence[pa.Field], moved: Mapping[str, str]
) -> list[dict[str, Any]]:
    """Spark reads only the columns that it lists, so there is an entry for each field or none."""
    known = {}
    for schema in schemas:
        for entry in json.loads((schema.metadata or {}).get(_SPARK, "{}")).get("fields", []):
            if entry["name"] in schema.names:
                known[entry["name"], schema.field(entry["name"]).type] = entry
    entries = []
    for field in fields:
        plain: dict[str, Any] = {"type": _SPARK_TYPES.get(field.type), "metadata": {}}
        entry = known.get((field.name, field.type), plain)
        entries.append(entry | {"name": moved.get(field.name, field.name), "nullable": True})
    return entries if all(entry["type"] for entry in entries) else []


def _for_pandas(
    schemas: list[pa.Schema], fields: Sequence[pa.Field], moved: Mapping[str, str]
) -> dict[str, Any]:
    types = {field.name: field.type for field in fields}
    columns: dict[str, Any] = {}
    for schema in schemas:
        for entry in schema.pandas_metadata["columns"]:
            name = entry.get("field_name", entry["name"])
            if schema.get_field_index(name) >= 0 and schema.field(name).type == types[name]:
                renamed = (
                    dict.fromkeys(("name", "field_name"), moved[name]) if name in moved else {}
                )
                columns.setdefault(name, entry | renamed)
    first = schemas[0].pandas_metadata
    for name in named_range(schemas[0], range(0)):
        kinds = {"pandas_type": "int64", "numpy_type": "int64", "metadata": None}
        columns[name] = dict.fromkeys(("name", "field_name"), moved.get(name, name)) | kinds
    index = [each["name"] if isinstance(each, dict) else each for each in first["index_columns"]]
    index = [moved.get(name, name) for name in index if name in columns]
    # pandas joins by the index. Former row numbers would line up with other rows of the labels.
    own = columns.get(index[0], {}) if len(index) == 1 else {}
    if own and own["name"] is None and "int" in own["numpy_type"]:
        own["name"] = index.pop()
    return first | {"columns": list(columns.values()), "index_columns": index}
