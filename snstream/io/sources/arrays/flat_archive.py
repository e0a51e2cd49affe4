"""Archives whose arrays lie in a file as they do in memory."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np
import pyarrow as pa

from snstream.io.sources.arrays.archives import Entry, Matrix, as_column
from snstream.io.sources.arrays.npy import FlatFileSource, Layout
from snstream.io.sources.base import PIECE_BYTES, Source
from snstream.io.sources.stored import identify
from snstream.io.storage.places import Place
from snstream.io.storage.raw import RawFile

Finder = Callable[[str], tuple[Place, Layout]]
"""Gives the file in which the array of that name lies, and how it lies there."""


def open_flat_archive(
    place: Place, title: str, entries: Mapping[str, Entry], column: str | None, find: Finder
) -> Source:
    matrix = Matrix.choose(place.name, entries, column)
    source = FlatFileSource(*find(matrix.name))
    identify(source, place)
    source.facts["format"] = title
    matrix.add_sides(source, partial(_read_member, find))
    return source


def _read_member(find: Finder, name: str, start: int, stop: int) -> Iterator[pa.Array]:
    return read_line(*find(name), start, stop)


def read_line(place: Place, layout: Layout, start: int, stop: int) -> Iterator[pa.Array]:
    """Yield a range of a 1-D array."""
    step = max(1, PIECE_BYTES // max(layout.dtype.itemsize, 1))
    with RawFile(place) as file:
        for low in range(start, stop, step):
            values = np.empty(min(step, stop - low), layout.dtype)
            file.fill(values, layout.offset + low * layout.dtype.itemsize)
            yield as_column(values)
