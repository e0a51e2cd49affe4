"""Choosing among the named arrays of an archive: the vectors, and the columns beside them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from snstream.errors import DataError
from snstream.io.sources.columns import evident_id
from snstream.io.sources.limits import check_matrix
from snstream.io.sources.stored import listed


class Chosen(NamedTuple):
    vectors: str
    id_column: str | None
    side_columns: tuple[str, ...]


def choose_arrays(
    archive: str, arrays: Mapping[str, Any], column: str | None, id_column: str | None
) -> Chosen:
    """`arrays` maps each name, or path of names, to something with a shape and a dtype."""
    column = _only_matrix(archive, arrays) if column is None else column.strip("/")
    if column not in arrays:
        raise DataError(f"{archive} has no array {column!r}. It holds {listed(list(arrays))}")
    vectors = arrays[column]
    check_matrix(f"{archive} ({column})", vectors.shape, vectors.dtype)
    side = tuple(name for name, array in arrays.items() if array.shape == vectors.shape[:1])
    if id_column is None:
        group = column.rpartition("/")[0]
        near = {n.rpartition("/")[2]: n for n in side if n.rpartition("/")[0] == group}
        id_column = near.get(evident_id(list(near)) or "")
    elif id_column not in side:
        raise DataError(
            f"{archive} has no array {id_column!r} with an id for each of the "
            f"{vectors.shape[0]:,} rows. The choices are: {listed(side) or 'none'}"
        )
    return Chosen(column, id_column, side)


def as_column(values: np.ndarray) -> pa.Array:
    """Part of a 1-D array as an Arrow array, with byte strings as text."""
    if values.dtype.kind in "fiubMm":
        return pa.array(values.astype(values.dtype.newbyteorder("=")))
    texts = (v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values)
    return pa.array(texts, pa.string())


def _only_matrix(archive: str, arrays: Mapping[str, Any]) -> str:
    choices = [n for n, a in arrays.items() if len(a.shape) == 2 and a.dtype.kind in "fiub"]
    if len(choices) > 1:
        raise DataError(
            f"{archive} has several arrays that could hold the vectors: {listed(choices)}. "
            "Choose one with --column (column=)"
        )
    if not choices:
        held = listed([f"{name} {array.shape}" for name, array in arrays.items()]) or "nothing"
        raise DataError(f"{archive} has no 2-D array of numbers. It holds {held}")
    return choices[0]
