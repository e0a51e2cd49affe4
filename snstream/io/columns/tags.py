"""Reading a column as each row's list of values, in words: one value, several tags, or none."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from snstream.io.columns.types import as_text, types_of
from snstream.io.sources.base import Source, overlaps

_LISTS = pa.ListType, pa.LargeListType, pa.FixedSizeListType, pa.ListViewType, pa.LargeListViewType


def has_lists(source: Source, name: str) -> bool:
    return any(isinstance(kind, _LISTS) for kind in types_of(source, name))


def class_names(source: Source, name: str) -> list[list[str]]:
    """For each part, the names that Hugging Face's `datasets` has stored for the column's codes."""
    found = []
    for part in source.parts:
        stored = part.own_names.get(name, name) or name
        while hasattr(part, "whole"):
            part = part.whole
        metadata = getattr(getattr(part, "schema", None), "metadata", None) or {}
        feature = json.loads(metadata.get(b"huggingface", "{}")).get("info", {}).get("features", {})
        for field in [stored] if stored in feature else stored.split("."):
            feature = _within_lists(feature.get(field, {}))
        found.append(feature.get("names", []) if feature.get("_type") == "ClassLabel" else [])
    return found


def read_tags(source: Source, name: str, names: list[list[str]], rows: range) -> Iterator[pa.Array]:
    """Lists of text without nulls. A code that has no name, such as -1, counts as a null."""
    for at, low, high in overlaps(source.offsets, rows.start, rows.stop):
        for piece in source.parts[at].read_column(name, low, high):
            values, holders = piece, np.arange(len(piece))
            if isinstance(piece.type, _LISTS):
                lengths = pc.list_value_length(piece).fill_null(0).to_numpy()
                values, holders = piece.flatten(), holders.repeat(lengths)
            words = as_text(values)
            if names[at]:
                codes = pa.array(map(str, range(len(names[at]))))
                words = pa.array(names[at]).take(pc.index_in(words, codes))
            given = ~np.asarray(words.is_null()) & ~np.asarray(values.is_null(nan_is_null=True))
            starts = holders[given].searchsorted(np.arange(len(piece) + 1)).astype(np.int32)
            yield pa.ListArray.from_arrays(starts, words.filter(given))


def _within_lists(feature: Any) -> dict[str, Any]:
    if isinstance(feature, list):
        return _within_lists(feature[0])
    return (
        _within_lists(feature["feature"])
        if "_type" in feature and "feature" in feature
        else feature
    )
