"""safetensors files: a JSON header that tells where each tensor's bytes lie.

The format's library maps a whole local file and tells no offsets. Reading the header here keeps
memory flat and serves URLs too.
"""

import json
import operator
from functools import partial

import numpy as np

from snstream.errors import DataError
from snstream.io.sources.arrays.archives import Entry
from snstream.io.sources.arrays.flat_archive import open_flat_archive
from snstream.io.sources.arrays.npy import Layout
from snstream.io.sources.base import Source
from snstream.io.sources.stored import damage_named
from snstream.io.storage.places import Place
from snstream.io.storage.raw import open_binary, size_and_stamp

_MAX_HEADER_BYTES = 100_000_000
"""The format's own limit."""
_DTYPES = {
    **{f"{kind}{8 * size}": f"<{kind.lower()}{size}" for kind in "IU" for size in (1, 2, 4, 8)},
    **{"F16": "<f2", "F32": "<f4", "F64": "<f8", "BF16": "V2", "BOOL": "?"},
}


def open_safetensors(place: Place, column: str | None, id_column: str | None) -> Source:
    entries, layouts = _read_header(place, size_and_stamp(place)[0])
    return open_flat_archive(place, "safetensors", entries, column, partial(_find, place, layouts))


def _find(place: Place, layouts: dict[str, Layout], name: str) -> tuple[Place, Layout]:
    return place, layouts[name]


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
                entries[name] = Entry(shape, fault=f"has the type {kind}, which is not read")
                continue
            low, high = (8 + length + operator.index(at) for at in tensors[name]["data_offsets"])
            layouts[name] = layout = Layout(shape, False, np.dtype(_DTYPES[kind]), low)
            if min(shape, default=0) < 0 or not 8 + length <= low <= layout.end == high <= size:
                raise DataError(f"{place}: the tensor {name!r} is cut short or damaged")
            entries[name] = Entry(shape, layout.dtype)
    return entries, layouts
