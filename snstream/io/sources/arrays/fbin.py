"""The .fbin, .u8bin and .i8bin files of DiskANN and the big-ann benchmarks."""

from typing import Any

import numpy as np

from snstream.errors import DataError
from snstream.io.sources.arrays.npy import FlatFileSource, Layout
from snstream.io.sources.formats import FBIN_DTYPES, suffix_of
from snstream.io.sources.stored import NoRowsError, identify
from snstream.io.storage.places import Place
from snstream.io.storage.raw import RawFile


class FbinSource(FlatFileSource):
    """The numbers of rows and columns, as 32-bit integers, and then the values."""

    def __init__(self, place: Place) -> None:
        if not (size := identify(self, place)):
            raise NoRowsError(place)
        with RawFile(place) as file:
            file.fill(header := np.empty(2, "<u4"), 0)
        n_rows, n_columns = header.tolist()
        dtype = np.dtype(FBIN_DTYPES[suffix_of(place.path)])
        if size != (promised := header.nbytes + n_rows * n_columns * dtype.itemsize):
            raise DataError(
                f"{place} is cut short or of another format: its header promises {n_rows:,} x "
                f"{n_columns:,} values of {dtype}, or {promised:,} bytes, but it has {size:,}"
            )
        super().__init__(place, Layout((n_rows, n_columns), False, dtype, header.nbytes))

    def describe(self) -> dict[str, Any]:
        return {"format": suffix_of(self.place.path)[1:]}
