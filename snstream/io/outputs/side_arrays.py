"""The arrays of a converted store that lie beside its vectors.

Zarr has no nulls and no nesting. The ids and the texts are required of whatever is appended. All
further columns take a type that has a gap, so that rows without them can be appended too.
"""

import base64
import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from snstream.io.columns import types
from snstream.io.outputs.zarr_writing import GrowingArray
from snstream.io.sources.base import PIECE_BYTES, SIDE_ROWS, Source
from snstream.io.sources.whole_rows import free_name

SIDE_CHUNK_ROWS = 32_768
"""The most values in a chunk. More make fewer files, each of which takes longer to decode."""


def side_columns(source: Source, taken: str) -> tuple[dict[str, str], list[str]]:
    """Each column under a name that Zarr allows and that is free; and the further ones of those."""
    types.check_ids(source)
    others = [name for name in source.side_columns if name != source.id_column]
    optional = {name for part in source.parts for name in (*part.partition, *part.own_names)}
    texts = [x for x in others if types.first_piece(source, x).type == pa.string()]
    required = [name for name in texts if name not in optional]
    keys = {} if source.id_column is None else {"id": source.id_column}
    for name in sorted(others, key=lambda name: name not in required):
        key = re.sub(r"[^\w -]", "_", name).lstrip("_") or "text"
        keys[free_name(key, (*keys, taken))] = name
    return keys, [key for key, name in keys.items() if name in others and name not in required]


def new_side(source: Source, name: str, path: str, n_gaps: int = 0) -> GrowingArray:
    """Ids keep their type. Other numbers are float64 where that is exact, and all else is text."""
    dtype: np.dtype = types.TEXT
    if name == source.id_column:
        dtype = types.zarr_dtype(source, name)
    elif (kinds := types.types_of(source, name)) and all(map(types.is_number, kinds)):
        dtype = np.dtype(float) if types.holds_all(source, name, pa.float64()) else dtype
    sample = types.first_piece(source, name)
    fitting = PIECE_BYTES * len(sample) // sample.nbytes if sample.nbytes else SIDE_CHUNK_ROWS
    grid = (int(np.clip(fitting, 16, SIDE_CHUNK_ROWS)),)
    return GrowingArray.new(path, dtype, grid, np.nan if dtype.kind == "f" else None, n_gaps)


def side_values(source: Source, name: str | None, dtype: np.dtype) -> Iterator[np.ndarray]:
    """Without a `name`, gaps."""
    if name is None:
        gaps = np.full(SIDE_ROWS, "" if dtype == types.TEXT else np.nan, dtype)
        return (gaps[: source.n_rows - low] for low in range(0, source.n_rows, SIDE_ROWS))
    if name != source.id_column and types.types_of(source, name) & {pa.binary(), pa.large_binary()}:
        return map(_in_base64, source.read_column(name, 0, source.n_rows))
    return types.read_for_zarr(source, name, dtype)


def _in_base64(values: pa.Array) -> np.ndarray:
    cells = values.cast(pa.large_binary()).to_pylist()
    return np.array([base64.b64encode(cell or b"").decode() for cell in cells], types.TEXT)
