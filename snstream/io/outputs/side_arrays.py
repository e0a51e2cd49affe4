"""The arrays of a converted store that lie beside its vectors.

Zarr has no nulls and no nesting. The ids and the texts are *required* of whatever is appended.
*Further* columns take a type that has a gap, so that rows without them can be appended too.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa

from snstream.errors import DataError, warn
from snstream.io.columns import types
from snstream.io.outputs.zarr_writing import GrowingArray
from snstream.io.sources.base import PIECE_BYTES, SIDE_ROWS, Source
from snstream.io.sources.stored import listed
from snstream.io.sources.whole_rows import free_name
from snstream.io.storage.staging import DRAFT, Put

SIDE_CHUNK_ROWS = 32_768
"""The most values in a chunk. A safe guess: few files, each still quick to decode whole."""
_FLAT = pa.types.is_string, pa.types.is_decimal, pa.types.is_temporal, pa.types.is_boolean


def side_columns(source: Source, taken: str) -> tuple[dict[str, str], dict[str, str]]:
    """The required and the further ones, each under a name that Zarr allows and that is free."""
    required = {} if source.id_column is None else {"id": source.id_column}
    further: dict[str, str] = {}
    others = (name for name in source.side_columns if name != source.id_column)
    kinds = {name: types.plain(types.first_piece(source, name).type) for name in others}
    in_folders = {name for part in source.parts for name in part.partition}
    texts = [name for name, kind in kinds.items() if kind == pa.string() and name not in in_folders]
    flat = [n for n, k in kinds.items() if types.is_number(k) or any(test(k) for test in _FLAT)]
    for name in dict.fromkeys([*texts, *flat]):
        key = re.sub(r"[^\w -]", "_", name).lstrip("_") or "text"
        key = free_name(key, (*required, *further, taken))
        (required if name in texts else further)[key] = name
    warn_of_left_out([name for name in kinds if name not in flat], source)
    return required, further


def warn_of_left_out(names: Sequence[str], source: Source) -> None:
    if names:
        warn(f"the store has no place for {listed(names)} of {source.name}, which stay behind")


def put_side(source: Source, name: str, key: str, further: bool, put: Put) -> None:
    dtype = _further_dtype(source, name) if further else types.TEXT
    if name == source.id_column:
        dtype = types.zarr_dtype(source, name)
    sample = types.first_piece(source, name)
    fitting = PIECE_BYTES * len(sample) // sample.nbytes if sample.nbytes else SIDE_CHUNK_ROWS
    array = GrowingArray.new(f"{DRAFT}/{key}", dtype, (int(np.clip(fitting, 16, SIDE_CHUNK_ROWS)),))
    array.put_rows(put, 0, source.n_rows, side_values(source, name, dtype))
    array.put_shape(put, source.n_rows)


def side_values(source: Source, name: str | None, dtype: np.dtype) -> Iterator[np.ndarray]:
    """Without a `name`, gaps."""
    if name is not None:
        return types.read_for_zarr(source, name, dtype)
    gap = "" if dtype == types.TEXT else np.nan
    lows = range(0, source.n_rows, SIDE_ROWS)
    return (np.full(min(SIDE_ROWS, source.n_rows - low), gap, dtype) for low in lows)


def _further_dtype(source: Source, name: str) -> np.dtype:
    """float64 where that holds every value exactly, and else text."""
    if all(map(types.is_number, types.types_of(source, name))):
        with suppress(DataError):
            for _ in types.read_as(source, name, pa.float64()):
                pass
            return np.dtype(np.float64)
    return types.TEXT
