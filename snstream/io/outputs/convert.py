"""Writing any dense source as the Zarr layout that reads fastest: bare, full-width chunks."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from snstream.errors import DataError, listed, warn
from snstream.io.columns import types as column_types
from snstream.io.outputs.narrowing import narrow
from snstream.io.outputs.side_arrays import new_side, side_columns, side_values
from snstream.io.outputs.zarr_writing import GrowingArray, put_in_place
from snstream.io.sources.base import Source
from snstream.io.sources.dimensions import check_order
from snstream.io.sources.identity import Watch
from snstream.io.storage import files, marks
from snstream.io.storage.places import Place
from snstream.io.storage.publishing import publish_folder
from snstream.io.storage.staging import DRAFT, Put, restore, staging
from snstream.io.storage.trial import check_writable

VECTORS = "embeddings"
DTYPES = ("float16", "float32", "float64", "int8")
CHUNK_BYTES = (1 << 20, 16 << 20)
"""A chunk's least and greatest size. The last one is padded, and rewritten by each append."""
_LEAST_CHUNKS = 32
"""So that the padding stays within some 3% of the store."""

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
    check_writable(place, is_folder=True)
    with files.sole_writer(place):
        restore(place)
        mark = marks.read_mark(place)
        if append and mark.get("kind") == VECTORS:
            marks.check_version(mark, place)
            return _append(source, place, mark, asked, on_rows)
        marks.check_replaceable(place, VECTORS)
        _replace(source, place, _own(source.dtype) if asked is None else asked, on_rows)
        return source.n_rows


def _replace(source: Source, place: Place, dtype: np.dtype, on_rows: Progress) -> None:
    sides, further = side_columns(source, VECTORS)
    vectors = _new_vectors(source, dtype)
    watch = Watch(source, all_columns=True)
    known = watch.identity()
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
        facts = {"further": further, "dimensions": source.dimension_names}
        metadata = marks.group_metadata(VECTORS, [*sides, VECTORS], None, **facts)
        watch.check()
        publish_folder(stage, [*filter(None, chunks), *parts], {marks.METADATA: metadata}, place)


def _put_side(source: Source, name: str, key: str, put: Put) -> None:
    array = new_side(source, name, f"{DRAFT}/{key}")
    array.put_rows(put, 0, source.n_rows, side_values(source, name, array.dtype))
    array.put_shape(put, source.n_rows)


def _new_vectors(source: Source, dtype: np.dtype) -> GrowingArray:
    row_bytes = source.n_columns * dtype.itemsize
    chunk_bytes = np.clip(source.n_rows * row_bytes / _LEAST_CHUNKS, *CHUNK_BYTES)
    grid = max(1, int(chunk_bytes // row_bytes)), source.n_columns
    # No real row equals this fill value, so that invalid ones are never taken for unwritten.
    fill = -np.inf if dtype.kind == "f" else np.iinfo(dtype).min or np.iinfo(dtype).max
    return GrowingArray.new(f"{DRAFT}/{VECTORS}", dtype, grid, fill)


def _append(
    source: Source, place: Place, mark: dict[str, Any], dtype: np.dtype | None, on_rows: Progress
) -> int:
    arrays = {key: GrowingArray.existing(place, key) for key in mark["columns"]}
    (start, width), stored = arrays[VECTORS].shape, arrays[VECTORS].dtype
    if width != source.n_columns:
        raise DataError(f"{source.name} has {source.n_columns} columns, but {place} has {width}")
    if dtype is not None and dtype != stored:
        raise DataError(f"{place} holds {stored}, so rows cannot be appended as {dtype}")
    if stored.name not in DTYPES and not np.can_cast(source.dtype, stored):
        raise DataError(f"{place} holds {stored}, which cannot take rows of {source.dtype}")
    if not source.n_rows:
        return start
    check_order(source.dimension_names, source.name, mark.get("dimensions", ()), str(place))
    sides = _sides_to_append(source, place, mark)
    added = [key for key in sides if key not in arrays]
    for key, name in sides.items():
        if name is not None and key in added:
            arrays[key] = new_side(source, name, key, start)
        elif name is not None:
            column_types.check_fits(source, name, column_types.arrow_type(arrays[key].dtype), place)
    stop, watch = start + source.n_rows, Watch(source, all_columns=True)
    with staging(place) as stage:
        put = put_in_place(place, stage)
        if added:  # They join the store as gaps, so that a run which is stopped leaves it whole.
            for key in added:
                arrays[key].put_shape(put, start)
            facts = {
                "further": [*mark.get("further", []), *added],
                "dimensions": mark.get("dimensions", ()),
            }
            put(marks.METADATA, [marks.group_metadata(VECTORS, [*sides, VECTORS], place, **facts)])
        for key, name in sides.items():
            arrays[key].put_rows(put, start, stop, side_values(source, name, arrays[key].dtype))
        arrays[VECTORS].put_rows(put, start, stop, _vectors(source, 0, stored, on_rows))
        watch.check()
        for key in (*sides, VECTORS):  # The rows count once the vectors' shape has grown.
            arrays[key].put_shape(put, stop)
    return stop


def _sides_to_append(source: Source, place: Place, mark: dict[str, Any]) -> dict[str, str | None]:
    """The source's column for each array that the store is to have, or None where it lacks one."""
    offered, _ = side_columns(source, VECTORS)
    stored = [key for key in mark["columns"] if key != VECTORS]
    lacking = [key for key in stored if key not in offered]
    if not set(lacking) <= set(mark.get("further", [])) or (
        source.id_column and "id" not in stored
    ):
        raise DataError(
            f"{place} holds {', '.join(mark['columns'])}, "
            f"but {source.name} would add {', '.join([*offered, VECTORS])}"
        )
    if lacking:
        warn(f"{source.name} has no {listed(lacking)}, so its rows get gaps there")
    return {key: offered.get(key) for key in [*stored, *offered]}


def _vectors(
    source: Source, start: int, dtype: np.dtype, on_rows: Progress
) -> Iterator[np.ndarray]:
    if start and on_rows is not None:
        on_rows(start)
    for piece in source.read(start, source.n_rows, reuse=True):
        yield narrow(piece, dtype)
        if on_rows is not None:
            on_rows(len(piece))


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
