"""NumPy's .npz archives: a dense matrix with the columns beside it, or a SciPy sparse matrix."""

import math
import shutil
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import pyarrow as pa
from scipy import sparse

from snstream.errors import DataError
from snstream.io.sources.arrays.archives import Entry, choose_arrays, flat_column
from snstream.io.sources.arrays.memory import SparseSource
from snstream.io.sources.arrays.npy import HEADER_BYTES, FlatFileSource, Layout, parse_header
from snstream.io.sources.base import PIECE_BYTES, Source
from snstream.io.sources.limits import check_matrix
from snstream.io.sources.stored import (
    CONVERT,
    WORTH_CONVERTING,
    damage_named,
    identify,
    open_binary,
)
from snstream.io.storage.places import Place
from snstream.io.storage.temporary import temporary_folder

_PICKLED = (
    "holds pickled Python objects, which can run code when loaded. "
    "Save it again as numbers (np.stack) or as text (.astype(str))"
)


def open_npz(place: Place, column: str | None, id_column: str | None) -> Source:
    with _archive(place) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        layouts = {name.removesuffix(".npy"): _header(archive, name, place) for name in members}
    if "format_version" in layouts:
        raise DataError(f"{place} is a snstream model, not a set of vectors")
    if {"format", "shape", "data"} <= layouts.keys():
        if column is not None or id_column is not None:
            raise DataError(f"{place} is a sparse matrix, with no column {column or id_column!r}")
        return _load_sparse(place)
    return NpzSource(place, layouts, column, id_column)


class NpzSource(FlatFileSource):
    """A stored matrix is read where it lies. A compressed one is inflated once, to a copy."""

    def __init__(
        self, place: Place, layouts: dict[str, Layout], column: str | None, id_column: str | None
    ) -> None:
        self._archive, self._layouts = place, layouts
        entries = {name: _entry(layout) for name, layout in layouts.items()}
        chosen = choose_arrays(place.name, entries, column, id_column)
        self._member, self.id_column, self.side_columns, _ = chosen
        layout = layouts[self._member]
        with _archive(place) as archive:
            entry = archive.getinfo(f"{self._member}.npy")
            self._inflated = entry.compress_type != zipfile.ZIP_STORED
            if self._inflated:
                super().__init__(self._inflate(archive.open(entry)), layout)
            else:
                offset = layout.offset + _data_offset(archive.fp, entry)
                super().__init__(place, layout._replace(offset=offset))
        identify(self, place)
        if self._inflated:
            self.portable = self.remote = False

    def _read_side(self, name: str, start: int, stop: int) -> Iterator[pa.Array]:
        with _archive(self._archive) as archive, archive.open(f"{name}.npy") as member:
            yield from flat_column(member, self._layouts[name], start, stop)

    def describe(self) -> dict[str, Any]:
        facts = {**super().describe(), "format": "npz", "column": self._member}
        if self._inflated and self.n_rows * self.row_bytes > WORTH_CONVERTING:
            facts["advice"] = f"every command inflates it again. {CONVERT}"
        return facts

    def _inflate(self, member: IO[bytes]) -> Place:
        with (
            temporary_folder(self, self._archive) as folder,
            (folder / "vectors").open("wb") as copy,
        ):
            shutil.copyfileobj(member, copy, PIECE_BYTES)
        return Place.of(folder / "vectors")


def _entry(layout: Layout) -> Entry:
    return Entry(layout.shape, layout.dtype, _PICKLED if layout.dtype.hasobject else None)


def _load_sparse(place: Place) -> Source:
    with damage_named(place, "a sparse matrix", *_DAMAGE), open_binary(place) as file:
        matrix = sparse.load_npz(file)
        check_matrix(place.name, matrix.shape, matrix.dtype)
        # The kernels trust the indices, and loading alone does not check their range.
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
    source = SparseSource(matrix)
    identify(source, place)
    return source


# zipfile raises RuntimeError for what it takes to be encrypted, or compressed in an unknown way.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, KeyError, RuntimeError)


@contextmanager
def _archive(place: Place) -> Iterator[zipfile.ZipFile]:
    with (
        damage_named(place, "a .npz archive", *_DAMAGE),
        open_binary(place) as file,
        zipfile.ZipFile(file) as archive,
    ):
        yield archive


def _data_offset(file: Any, entry: zipfile.ZipInfo) -> int:
    # A member's local header is 30 bytes, ending in the lengths of its name and extra field.
    file.seek(entry.header_offset + 26)
    return entry.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))


def _header(archive: zipfile.ZipFile, name: str, place: Place) -> Layout:
    with archive.open(name) as member:
        layout = parse_header(member.read(HEADER_BYTES), f"{place} ({name})")
    size = layout.offset + math.prod(layout.shape) * layout.dtype.itemsize
    if not layout.dtype.hasobject and archive.getinfo(name).file_size < size:
        raise DataError(f"{place}: the array {name.removesuffix('.npy')!r} is cut short")
    return layout
