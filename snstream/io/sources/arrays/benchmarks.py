"""The files of nearest-neighbour benchmarks: .fbin and .fvecs, with their integer kin."""

from collections.abc import Iterator

import numpy as np

from snstream.errors import DataError
from snstream.io.sources.arrays.npy import FlatFileSource, Layout
from snstream.io.sources.base import MAX_COLUMNS, Rows, Source
from snstream.io.sources.formats import suffix_of
from snstream.io.sources.stored import NoRowsError, identify
from snstream.io.storage.places import Place
from snstream.io.storage.raw import RawFile, size_and_stamp

_DTYPES = {
    **{".fbin": "<f4", ".f16bin": "<f2", ".u8bin": "u1", ".i8bin": "i1", ".ibin": "<i4"},
    **{".fvecs": "<f4", ".ivecs": "<i4", ".bvecs": "u1"},
}


def open_fbin(place: Place) -> Source:
    """The numbers of rows and columns, as 32-bit integers, and then the values."""
    size, dtype, (n_rows, n_columns) = _header(place, 2)
    if size != (promised := 8 + n_rows * n_columns * dtype.itemsize):
        raise DataError(
            f"{place} is cut short or of another format: its header promises {n_rows:,} x "
            f"{n_columns:,} values of {dtype}, or {promised:,} bytes, but it has {size:,}"
        )
    return _named(FlatFileSource(place, Layout((n_rows, n_columns), False, dtype, 8)))


def open_fvecs(place: Place) -> Source:
    """Each row is its length, as a 32-bit integer, and then its values."""
    size, dtype, (n_columns,) = _header(place, 1)
    n_rows, left = divmod(size, 4 + n_columns * dtype.itemsize)
    if left or not 0 < n_columns <= MAX_COLUMNS:
        raise DataError(
            f"{place} is cut short or of another format: its first row claims {n_columns:,} "
            f"values, but its {size:,} bytes do not make such rows"
        )
    source = _Prefixed(place, Layout((n_rows, 4 // dtype.itemsize + n_columns), False, dtype, 0))
    return _named(source)


class _Prefixed(FlatFileSource):
    def __init__(self, place: Place, layout: Layout) -> None:
        super().__init__(place, layout)
        self.n_columns -= 4 // self.dtype.itemsize

    def read(self, start: int, stop: int, *, reuse: bool = False) -> Iterator[Rows]:
        for piece in super().read(start, stop, reuse=reuse):
            lengths = piece[:, : -self.n_columns].view("<i4")[:, 0]
            if (wrong := np.flatnonzero(lengths != self.n_columns)).size:
                raise DataError(
                    f"{self.locate(start + wrong[0])}: the vector claims {lengths[wrong[0]]} "
                    f"values, but the first has {self.n_columns}"
                )
            yield piece[:, -self.n_columns :]
            start += len(piece)


def _header(place: Place, count: int) -> tuple[int, np.dtype, list[int]]:
    """The file's size, the type of its values, and its first integers."""
    if not (size := size_and_stamp(place)[0]):
        raise NoRowsError(place)
    with RawFile(place) as file:
        file.fill(header := np.empty(count, "<u4"), 0)
    return size, np.dtype(_DTYPES[suffix_of(place.path)]), header.tolist()


def _named(source: FlatFileSource) -> Source:
    identify(source, source.place)
    source.facts = {"format": suffix_of(source.place.path)[1:]}
    return source
