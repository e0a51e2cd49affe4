"""The .fvecs, .ivecs and .bvecs files of nearest-neighbour benchmarks."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from snstream.errors import DataError
from snstream.io.sources.base import Rows, Source
from snstream.io.sources.formats import suffix_of
from snstream.io.sources.limits import MAX_COLUMNS
from snstream.io.sources.pieces import empty_pieces
from snstream.io.sources.stored import NoRowsError, identify
from snstream.io.storage.places import Place
from snstream.io.storage.raw import RawFile

_DTYPES = {".fvecs": "<f4", ".ivecs": "<i4", ".bvecs": "u1"}


class FvecsSource(Source):
    """Each row is its length, as a 32-bit integer, and then its values."""

    def __init__(self, place: Place) -> None:
        self.place = place
        if not (size := identify(self, place)):
            raise NoRowsError(place)
        self.dtype = np.dtype(_DTYPES[suffix_of(place.path)])
        with RawFile(place) as file:
            file.fill(first := np.empty(1, "<i4"), 0)
        self.n_columns = int(first[0])
        if not 0 < self.n_columns <= MAX_COLUMNS:
            raise DataError(
                f"{place} is not in the fvecs format, or too wide: its first row claims "
                f"{self.n_columns:,} values, and the limit is {MAX_COLUMNS:,}"
            )
        self._record = np.dtype([("length", "<i4"), ("values", self.dtype, (self.n_columns,))])
        self.n_rows, left = divmod(size, self._record.itemsize)
        if left:
            raise DataError(
                f"{place} is cut short in row {self.n_rows}, or its rows are not all "
                f"{self.n_columns} long"
            )

    def read(self, start: int, stop: int, *, reuse: bool = False) -> Iterator[Rows]:
        with RawFile(self.place) as file:
            for low, piece in empty_pieces(start, stop, self.piece_rows, 1, self._record, reuse):
                file.fill(piece, int(low) * self._record.itemsize)
                lengths = piece["length"][:, 0]
                for row in np.flatnonzero(lengths != self.n_columns)[:1]:
                    raise DataError(
                        f"{self.locate(low + row)}: the vector claims {lengths[row]} values, "
                        f"but the first has {self.n_columns}"
                    )
                yield piece["values"][:, 0]

    def describe(self) -> dict[str, Any]:
        return {"format": suffix_of(self.place.path)[1:]}
