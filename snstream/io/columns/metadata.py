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
_OF_THE_FILE = MARK.encode(), b"ARROW:schema", _PANDAS


def carried_over(
    schemas: Sequence[pa.Schema], fields: Sequence[pa.Field], moved: Mapping[str, str]
) -> dict[bytes, bytes]:
    """From the parts' `schemas`, for a copy with these fields, of which some are `moved`."""
    entries = (entry for schema in schemas[::-1] for entry in (schema.metadata or {}).items())
    metadata = {key: value for key, value in entries if key not in _OF_THE_FILE}
    names = [moved.get(field.name, field.name) for field in fields]
    alike = all(schema.types == schemas[0].types for schema in schemas)
    if _SPARK in metadata:  # Spark would read only the columns that it lists, and as those types.
        listed = [field["name"] for field in json.loads(metadata[_SPARK]).get("fields", [])]
        if listed != names or not alike:
            del metadata[_SPARK]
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
    return first | {"columns": list(columns.values()), "index_columns": index}
