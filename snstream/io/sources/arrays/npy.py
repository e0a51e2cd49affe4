"""NumPy's .npy files, and the files behind memory maps."""

import io
import math
import mmap
import os
from collections.abc import Iterator
from tokenize import TokenError
from typing import Any, NamedTuple

import numpy as np
from numpy.lib import format as npy_format

from snstream.errors import DataError
from snstream.io.sources.arrays.memory import ArraySource
from snstream.io.sources.base import PIECE_BYTES, Rows, Source, check_matrix
from snstream.io.sources.pieces import empty_pieces
from snstream.io.sources.stored import situate
from snstream.io.storage.places import Place
from snstream.io.storage.raw import RawFile, size_and_stamp

HEADER_BYTES = 10_240
"""NumPy itself refuses a longer header."""

FORTRAN_PIECES = 4
"""A Fortran-order file takes one request for each column, so more rows are fetched at a time."""


class Layout(NamedTuple):
    """How an array lies in a file."""

    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype
    offset: int

    @property
    def end(self) -> int:
        return self.offset + math.prod(self.shape) * self.dtype.itemsize


class FlatFileSource(Source):
    """A matrix that lies uncompressed in one file. Pieces come in C order and native bytes.

    Whoever makes it gives it a name and a reach, as `identify` does.
    """

    def __init__(self, place: Place, layout: Layout) -> None:
        check_matrix(place.name, layout.shape, layout.dtype)
        self.place, self.layout = place, layout
        self.n_rows, self.n_columns = layout.shape
        self.dtype = layout.dtype.newbyteorder("=")
        self.facts: dict[str, Any] = {"format": "memmap", "order": "F" if layout.fortran else "C"}
        self._stride = self.n_columns * self.dtype.itemsize
        if layout.fortran:
            self.facts["advice"] = "it is stored by column, so each block of rows takes many reads"
            self.read_bytes = (2 + FORTRAN_PIECES * (1 if place.local else 2)) * PIECE_BYTES

    def read(self, start: int, stop: int, *, reuse: bool = False) -> Iterator[Rows]:
        with RawFile(self.place) as file:
            read = self._read_columns if self.layout.fortran else self._read_rows
            for piece in read(file, start, stop, reuse):
                yield piece if self.layout.dtype.isnative else piece.byteswap(inplace=True)

    def _read_rows(self, file: RawFile, start: int, stop: int, reuse: bool) -> Iterator[Rows]:
        for low, piece in empty_pieces(
            start, stop, self.piece_rows, self.layout.shape[1], self.dtype, reuse
        ):
            file.fill(piece, self.layout.offset + int(low) * self._stride)
            yield piece

    def expect(self, start: int, stop: int) -> None:
        if not self.layout.fortran:
            with RawFile(self.place) as file:
                offset = self.layout.offset + start * self._stride
                file.expect(offset, (stop - start) * self._stride)

    def _read_columns(self, file: RawFile, start: int, stop: int, reuse: bool) -> Iterator[Rows]:
        step = FORTRAN_PIECES * self.piece_rows
        buffer = np.empty((self.n_columns, min(step, stop - start)), self.dtype)
        for low in range(start, stop, step):
            columns = buffer[:, : stop - low]
            cells = range(low, low + self.n_columns * self.n_rows, self.n_rows)
            offsets = [self.layout.offset + cell * self.dtype.itemsize for cell in cells]
            file.fill_each(list(columns), offsets)
            for row in range(0, columns.shape[1], self.piece_rows):
                yield columns[:, row : row + self.piece_rows].T.copy()


def open_npy(place: Place) -> Source:
    size, stamp = size_and_stamp(place)
    source = FlatFileSource(place, read_layout(place, size))
    source.file, source.stamp = place, stamp
    situate(source, place)
    source.facts = {**source.facts, "format": "npy"}
    return source


def read_layout(place: Place, size: int) -> Layout:
    """Parse the header of a .npy file, and see that its values are all there."""
    if not size:
        raise DataError(f"{place} is empty")
    head = np.empty(min(size, HEADER_BYTES), np.uint8)
    with RawFile(place) as file:
        file.fill(head, 0)
    if head[0] == 0x80:  # The first byte of a pickle.
        raise _pickled(place)
    layout = parse_header(head.tobytes(), place.name)
    if layout.dtype.hasobject:
        raise _pickled(place)
    if size < layout.end:
        raise DataError(
            f"{place} is cut short: its header promises {layout.end:,} bytes for the shape "
            f"{layout.shape}, but it has {size:,}"
        )
    return layout


def parse_header(head: bytes, name: str) -> Layout:
    stream = io.BytesIO(head)
    try:
        if npy_format.read_magic(stream) == (1, 0):
            shape, fortran, dtype = npy_format.read_array_header_1_0(stream)
        else:
            shape, fortran, dtype = npy_format.read_array_header_2_0(stream)
    except (ValueError, SyntaxError, TokenError, TypeError, IndexError) as error:
        raise DataError(f"{name} is not a .npy file, or its header is damaged") from error
    if min(shape, default=0) < 0:
        raise DataError(f"{name} has a damaged header, with shape {shape}")
    return Layout(shape, fortran, dtype, stream.tell())


def _pickled(place: Place) -> DataError:
    return DataError(
        f"{place} holds pickled Python objects, which can run code when loaded. If you trust it, "
        "save it again as numbers: np.save('vectors.npy', "
        "np.stack(np.load(path, allow_pickle=True)).astype('float32'))"
    )


def memmap_source(array: np.ndarray) -> Source:
    """Read a whole read-only memmap through its file, which keeps resident memory flat."""
    # A slice or other view has the memmap as its base, and keeps an offset that is not its own.
    if (
        isinstance(array, np.memmap)
        and isinstance(array.base, mmap.mmap)
        and array.mode == "r"
        and array.filename is not None
        and array.size
    ):
        layout = Layout(array.shape, not array.flags.c_contiguous, array.dtype, array.offset)
        source = FlatFileSource(Place.of(os.fspath(array.filename)), layout)
        source.name, source.portable = source.place.name, True
        if _still_on_disk(array, source):
            return source
    return ArraySource(array)


def _still_on_disk(array: np.ndarray, source: Source) -> bool:
    """A map outlives the removal or replacement of its file."""
    try:
        return all(
            piece[0].tobytes() == array[row].astype(piece.dtype).tobytes()
            for row in (0, len(array) // 2, len(array) - 1)
            for piece in source.read(row, row + 1)
        )
    except DataError:
        return False
