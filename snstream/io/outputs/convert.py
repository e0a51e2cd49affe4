"""Writing any dense source as the Zarr layout that reads fastest: bare, full-width chunks."""

import itertools
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from snstream.errors import DataError, warn
from snstream.io.columns import types as column_types
from snstream.io.outputs.narrowing import narrow
from snstream.io.outputs.zarr_writing import GrowingArray, put_in_place
from snstream.io.sources.base import PIECE_BYTES, Source
from snstream.io.sources.identity import identity_of
from snstream.io.sources.stored import listed
from snstream.io.sources.whole_rows import free_name
from snstream.io.storage import files, marks
from snstream.io.storage.places import Place
from snstream.io.storage.publishing import publish_folder
from snstream.io.storage.staging import DRAFT, Put, restore, staging

VECTORS = "embeddings"
DTYPES = ("float16", "float32", "float64", "int8")
CHUNK_BYTES = (1 << 20, 16 << 20)
"""A chunk's least and greatest size. The last one is padded, and rewritten by each append."""
_LEAST_CHUNKS = 32
"""So that the padding stays within some 3% of the store."""
SIDE_CHUNK_ROWS = 32_768
"""The most ids or texts in a chunk. A safe guess: few files, each still quick to decode whole."""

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
    with files.sole_writer(place):
        restore(place)
        mark = marks.read_mark(place)
        if append and mark.get("kind") == VECTORS:
            marks.check_version(mark, place)
            return _append(source, place, mark["columns"], asked, on_rows)
        marks.check_replaceable(place, VECTORS)
        _replace(source, place, _own(source.dtype) if asked is None else asked, on_rows)
        return source.n_rows


def _replace(source: Source, place: Place, dtype: np.dtype, on_rows: Progress) -> None:
    sides = _side_columns(source)
    vectors = _new_vectors(source, dtype)
    known = identity_of(source, all_columns=True)
    with staging(place, known and (VECTORS, known, dtype.str, vectors.chunk_rows)) as stage:
        parts = [
            stage.once(f"column-{key}", partial(_put_side, source, name, key))
            for key, name in sides.items()
        ]
        names = (f"chunk-{index}" for index in itertools.count())
        chunks = list(itertools.takewhile(bool, map(stage.finished, names)))
        start = min(len(chunks) * vectors.chunk_rows, source.n_rows)
        if start < source.n_rows:
            pieces = _vectors(source, start, dtype, on_rows)
            for index, rows in vectors.chunks(start, source.n_rows, pieces):
                fill = partial(vectors.put_chunk, index=index, values=rows)
                parts.append(stage.write(f"chunk-{index}", fill))
        parts.append(stage.write("shape", partial(vectors.put_shape, n_rows=source.n_rows)))
        metadata = marks.group_metadata(VECTORS, [*sides, VECTORS])
        publish_folder(stage, [*filter(None, chunks), *parts], {marks.METADATA: metadata}, place)


def _new_vectors(source: Source, dtype: np.dtype) -> GrowingArray:
    row_bytes = source.n_columns * dtype.itemsize
    chunk_bytes = np.clip(source.n_rows * row_bytes / _LEAST_CHUNKS, *CHUNK_BYTES)
    grid = max(1, int(chunk_bytes // row_bytes)), source.n_columns
    # No real row equals this fill value, so that invalid ones are never taken for unwritten.
    fill = -np.inf if dtype.kind == "f" else np.iinfo(dtype).min or np.iinfo(dtype).max
    return GrowingArray.new(f"{DRAFT}/{VECTORS}", dtype, grid, fill)


def _append(
    source: Source, place: Place, columns: list[str], dtype: np.dtype | None, on_rows: Progress
) -> int:
    arrays = {key: GrowingArray.existing(place, key) for key in columns}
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
    # A store may have been written with its ids and texts alone.
    extra = [
        k
        for k, name in sides.items()
        if k not in (*columns, "id") and not _is_own_text(source, name)
    ]
    _warn_of_left_out([sides.pop(key) for key in extra], source)
    if {*sides, VECTORS} != set(columns):
        raise DataError(
            f"{place} holds {', '.join(columns)}, "
            f"but {source.name} would add {', '.join([*sides, VECTORS])}"
        )
    for key, name in sides.items():
        column_types.check_fits(source, name, column_types.arrow_type(arrays[key].dtype), place)
    stop = start + source.n_rows
    with staging(place) as stage:
        put = put_in_place(place, stage)
        for key, name in sides.items():
            values = column_types.read_for_zarr(source, name, arrays[key].dtype)
            arrays[key].put_rows(put, start, stop, values)
        arrays[VECTORS].put_rows(put, start, stop, _vectors(source, 0, stored, on_rows))
        for key in (*sides, VECTORS):  # The rows count once the vectors' shape has grown.
            arrays[key].put_shape(put, stop)
    return stop


def _vectors(
    source: Source, start: int, dtype: np.dtype, on_rows: Progress
) -> Iterator[np.ndarray]:
    if start and on_rows is not None:
        on_rows(start)
    for piece in source.read(start, source.n_rows, reuse=True):
        yield narrow(piece, dtype)
        if on_rows is not None:
            on_rows(len(piece))


def _side_columns(source: Source) -> dict[str, str]:
    """Those that a Zarr array can hold, each under a name that Zarr allows and that is free."""
    sides = {} if source.id_column is None else {"id": source.id_column}
    others = [name for name in source.side_columns if name != source.id_column]
    kinds = {
        name: column_types.plain(column_types.first_piece(source, name).type) for name in others
    }
    # Texts go first, and so keep the names that they have in stores without other columns.
    for name in sorted(others, key=lambda name: not _is_own_text(source, name)):
        if _is_flat(kinds[name]):
            key = re.sub(r"[^\w -]", "_", name).lstrip("_") or "text"
            sides[free_name(key, (*sides, VECTORS))] = name
    _warn_of_left_out([name for name in others if name not in sides.values()], source)
    return sides


def _is_flat(kind: pa.DataType) -> bool:
    tests = pa.types.is_string, pa.types.is_decimal, pa.types.is_temporal, pa.types.is_boolean
    return column_types.is_number(kind) or any(test(kind) for test in tests)


def _is_own_text(source: Source, name: str) -> bool:
    kind = column_types.plain(column_types.first_piece(source, name).type)
    return kind == pa.string() and not any(name in part.partition for part in source.parts)


def _warn_of_left_out(names: list[str], source: Source) -> None:
    if names:
        warn(f"the store has no place for {listed(names)} of {source.name}, which stay behind")


def _put_side(source: Source, name: str, key: str, put: Put) -> None:
    dtype: np.dtype = column_types.TEXT
    if name == source.id_column or not _is_own_text(source, name):
        dtype = column_types.zarr_dtype(source, name)
    sample = column_types.first_piece(source, name)
    fitting = PIECE_BYTES * len(sample) // sample.nbytes if sample.nbytes else SIDE_CHUNK_ROWS
    array = GrowingArray.new(f"{DRAFT}/{key}", dtype, (int(np.clip(fitting, 16, SIDE_CHUNK_ROWS)),))
    array.put_rows(put, 0, source.n_rows, column_types.read_for_zarr(source, name, dtype))
    array.put_shape(put, source.n_rows)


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
