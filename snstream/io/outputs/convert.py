"""Writing any dense source as the Zarr layout that reads fastest: bare, full-width chunks."""

import re
import secrets
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from snstream.errors import DataError
from snstream.io.outputs import column_types
from snstream.io.outputs.narrowing import narrow
from snstream.io.outputs.zarr_writing import GrowingArray
from snstream.io.sources.base import PIECE_BYTES, Source
from snstream.io.sources.whole_rows import free_name
from snstream.io.storage import folders
from snstream.io.storage.places import Place

VECTORS = "embeddings"
DTYPES = ("float16", "float32", "float64", "int8")
CHUNK_BYTES = (1 << 20, 16 << 20)
"""A chunk's least and greatest size. The last one is padded, and rewritten by each append."""
SIDE_CHUNK_ROWS = 32_768

Progress = Callable[[int], object] | None


def convert(
    source: Source, place: Place, dtype: Any = None, append: bool = False, on_rows: Progress = None
) -> int:
    """Write `source` to a store, or after its rows, and return how many rows it then has.

    `on_rows` is told the length of each piece as it is written.
    """
    if source.sparse:
        raise DataError(
            f"{source.name} is sparse, and would swell in a dense store; use it as it is"
        )
    if not place.path.lower().endswith(".zarr"):
        raise DataError(f"cannot convert to {place}: end its name in .zarr")
    asked = None if dtype is None else _checked(dtype)
    with folders.sole_writer(place):
        folders.clear_staging(place)
        mark = folders.read_mark(place)
        if append and mark.get("kind") == VECTORS:
            folders.check_version(mark, place)
            return _append(source, place, mark["columns"], asked, on_rows)
        folders.check_replaceable(place, VECTORS)
        _replace(source, place, _own(source.dtype) if asked is None else asked, on_rows)
        return source.n_rows


def _replace(source: Source, place: Place, dtype: np.dtype, on_rows: Progress) -> None:
    if not place.local and not place.extended(folders.METADATA).exists():
        # With no earlier store to protect, staging would only add a copy of every chunk.
        folders.claim(place)
        _create(source, place, dtype, on_rows)
        folders.remove(place.extended(folders.CLAIM))
        return
    draft = folders.staging_of(place).extended(f"/{secrets.token_hex(8)}")
    try:
        _create(source, draft, dtype, on_rows)
        folders.publish(draft, place)
    finally:
        folders.clear_staging(place)


def _create(source: Source, place: Place, dtype: np.dtype, on_rows: Progress) -> None:
    sides = _side_columns(source)
    arrays = {
        key: _new_side(source, name, place.extended(f"/{key}")) for key, name in sides.items()
    }
    row_bytes = source.n_columns * dtype.itemsize
    chunk_rows = max(1, int(np.clip(source.n_rows * row_bytes / 32, *CHUNK_BYTES) // row_bytes))
    # No real row equals this fill value, so that invalid ones are never taken for unwritten.
    fill = -np.inf if dtype.kind == "f" else np.iinfo(dtype).min or np.iinfo(dtype).max
    grid = (chunk_rows, source.n_columns)
    arrays[VECTORS] = GrowingArray.new(place.extended(f"/{VECTORS}"), dtype, grid, fill)
    _write(source, arrays, sides, 0, on_rows)
    folders.write_mark(place, VECTORS, list(arrays))


def _append(
    source: Source, place: Place, columns: list[str], dtype: np.dtype | None, on_rows: Progress
) -> int:
    arrays = {key: GrowingArray.existing(place.extended(f"/{key}")) for key in columns}
    (start, width), stored = arrays[VECTORS].shape, arrays[VECTORS].dtype
    if width != source.n_columns:
        raise DataError(f"{source.name} has {source.n_columns} columns, but {place} has {width}")
    if dtype is not None and dtype != stored:
        raise DataError(f"{place} holds {stored}, so rows cannot be appended as {dtype}")
    if stored.name not in DTYPES and not np.can_cast(source.dtype, stored):
        raise DataError(f"{place} holds {stored}, which cannot take rows of {source.dtype}")
    if not source.n_rows:
        return start
    sides = _side_columns(source)
    if {*sides, VECTORS} != set(columns):
        raise DataError(
            f"{place} holds {', '.join(columns)}, "
            f"but {source.name} would add {', '.join([*sides, VECTORS])}"
        )
    for key, name in sides.items():
        column_types.check_fits(source, name, column_types.arrow_type(arrays[key].dtype), place)
    _write(source, arrays, sides, start, on_rows)
    return start + source.n_rows


def _write(
    source: Source,
    arrays: dict[str, GrowingArray],
    sides: dict[str, str],
    start: int,
    on_rows: Progress,
) -> None:
    """Write all chunks, then the shapes. The rows count once the vectors' shape has grown."""
    stop = start + source.n_rows
    for key, name in sides.items():
        arrays[key].write(start, stop, column_types.read_for_zarr(source, name, arrays[key].dtype))
    arrays[VECTORS].write(start, stop, _vectors(source, arrays[VECTORS].dtype, on_rows))
    for key in (*sides, VECTORS):
        arrays[key].commit(stop)


def _vectors(source: Source, dtype: np.dtype, on_rows: Progress) -> Iterator[np.ndarray]:
    for piece in source.read(0, source.n_rows, reuse=True):
        yield narrow(piece, dtype)
        if on_rows is not None:
            on_rows(len(piece))


def _side_columns(source: Source) -> dict[str, str]:
    """The id and the text columns, each under a name that Zarr allows and that is free."""
    sides = {} if source.id_column is None else {"id": source.id_column}
    for name in source.side_columns:
        kind = column_types.plain(column_types.first_piece(source, name).type)
        if name != source.id_column and kind == pa.string():
            key = re.sub(r"[^\w -]", "_", name).lstrip("_") or "text"
            sides[free_name(key, (*sides, VECTORS))] = name
    return sides


def _new_side(source: Source, name: str, place: Place) -> GrowingArray:
    is_id = name == source.id_column
    dtype = column_types.zarr_dtype(source, name) if is_id else column_types.TEXT
    sample = column_types.first_piece(source, name)
    fitting = PIECE_BYTES * len(sample) // sample.nbytes if sample.nbytes else SIDE_CHUNK_ROWS
    return GrowingArray.new(place, dtype, (int(np.clip(fitting, 16, SIDE_CHUNK_ROWS)),))


def _checked(dtype: Any) -> np.dtype:
    with suppress(TypeError):
        if (name := np.dtype(dtype).name) in DTYPES:
            return np.dtype(name)
    raise DataError(f"dtype must be one of {', '.join(DTYPES)}, not {dtype}")


def _own(dtype: np.dtype) -> np.dtype:
    """The source's type, or the nearest one that Zarr stores as numbers."""
    if dtype.kind == "b":
        return np.dtype(np.int8)
    return np.dtype(np.float64) if dtype.itemsize > 8 else dtype.newbyteorder("=")
