"""safetensors files: a JSON header that tells where each tensor's bytes lie.

The format's library maps a whole local file and tells no offsets. Reading the header here keeps
memory flat and serves URLs too.
"""

import json
import math
import operator
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from snstream.errors import DataError
from snstream.io.sources.arrays.archives import Entry, choose_arrays, flat_column
from snstream.io.sources.arrays.npy import FlatFileSource, Layout
from snstream.io.sources.stored import damage_named, identify, open_binary
from snstream.io.storage.places import Place

_MAX_HEADER_BYTES = 100_000_000
"""The format's own limit."""
_DTYPES = {
    **{f"{kind}{8 * size}": f"<{kind.lower()}{size}" for kind in "IU" for size in (1, 2, 4, 8)},
    **{"F16": "<f2", "F32": "<f4", "F64": "<f8", "BF16": "V2", "BOOL": "?"},
}


class SafetensorsSource(FlatFileSource):
    def __init__(self, place: Place, column: str | None, id_column: str | None) -> None:
        entries, self._layouts = _read_header(place, identify(self, place))
        self._chosen = choose_arrays(place.name, entries, column, id_column)
        self.id_column, self.side_columns = self._chosen.id_column, self._chosen.side_columns
        super().__init__(place, self._layouts[self._chosen.vectors])

    def _read_side(self, name: str, start: int, stop: int) -> Iterator[pa.Array]:
        with damage_named(self.place, "safetensors"), open_binary(self.place) as file:
            yield from flat_column(file, self._layouts[name], start, stop)

    def describe(self) -> dict[str, Any]:
        return {"format": "safetensors", **self._chosen.describe()}


def _read_header(place: Place, size: int) -> tuple[dict[str, Entry], dict[str, Layout]]:
    entries, layouts = {}, {}
    faults = ValueError, KeyError, TypeError, AttributeError, RecursionError
    with damage_named(place, "safetensors", *faults), open_binary(place, size) as file:
        length = int.from_bytes(file.read(8), "little")
        if length > min(size - 8, _MAX_HEADER_BYTES):
            raise ValueError(f"its header claims {length:,} bytes")
        tensors = json.loads(file.read(length))
        for name in sorted(tensors.keys() - {"__metadata__"}):
            shape = tuple(map(operator.index, tensors[name]["shape"]))
            if (kind := tensors[name]["dtype"]) not in _DTYPES:
                entries[name] = Entry(shape, problem=f"has the type {kind}, which is not read")
                continue
            low, high = (8 + length + operator.index(at) for at in tensors[name]["data_offsets"])
            dtype = np.dtype(_DTYPES[kind])
            whole = high - low == math.prod(shape) * dtype.itemsize and min(shape, default=0) >= 0
            if not (whole and 8 + length <= low <= high <= size):
                raise DataError(f"{place}: the tensor {name!r} is cut short or damaged")
            entries[name] = Entry(shape, dtype)
            layouts[name] = Layout(shape, False, dtype, low)
    return entries, layouts
