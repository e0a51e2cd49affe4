"""NumPy's .npz archives: a dense matrix with the columns beside it, or a SciPy sparse matrix."""

import shutil
import struct
import threading
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from scipy import sparse

from snstream.errors import DataError
from snstream.io.sources.arrays.archives import Entry
from snstream.io.sources.arrays.flat_archive import open_flat_archive
from snstream.io.sources.arrays.memory import SparseSource
from snstream.io.sources.arrays.npy import HEADER_BYTES, Layout, parse_header
from snstream.io.sources.base import PIECE_BYTES, Source, check_matrix
from snstream.io.sources.stored import advise_converting, damage_named, identify
from snstream.io.storage.places import Place
from snstream.io.storage.raw import open_binary
from snstream.io.storage.temporary import temporary_folder

_PICKLED = (
    "holds pickled Python objects, which can run code when loaded. "
    "Save it again as numbers (np.stack) or as text (.astype(str))"
)
_INFLATING = threading.Lock()


def open_npz(place: Place, column: str | None, id_column: str | None) -> Source:
    members = _Members(place)
    if "format_version" in members.layouts:
        raise DataError(f"{place} is a snstream model, not a set of vectors")
    if {"format", "shape", "data"} <= members.layouts.keys():
        if column is not None:
            raise DataError(f"{place} is a sparse matrix, with no column {column!r}")
        return _load_sparse(place)
    entries = {
        name: Entry(layout.shape, layout.dtype, _PICKLED if layout.dtype.hasobject else "")
        for name, layout in members.layouts.items()
    }
    source = open_flat_archive(place, "npz", entries, column, members.find)
    if members.compressed:
        source.portable = source.remote = False
        advise_converting(source, "every command inflates it again")
    return source


class _Members:
    """A stored array is read where it lies. A compressed one is inflated once, to a copy."""

    def __init__(self, place: Place) -> None:
        self.place = place
        self.layouts: dict[str, Layout] = {}
        self.compressed: dict[str, Place | None] = {}
        with _archive(place) as archive:
            for member in (x for x in archive.infolist() if x.filename.endswith(".npy")):
                name = member.filename.removesuffix(".npy")
                with archive.open(member) as file:
                    layout = parse_header(file.read(HEADER_BYTES), f"{place} ({name})")
                if not layout.dtype.hasobject and member.file_size < layout.end:
                    raise DataError(f"{place}: the array {name!r} is cut short")
                if member.compress_type == zipfile.ZIP_STORED:
                    layout = layout._replace(
                        offset=layout.offset + _data_offset(archive.fp, member)
                    )
                else:
                    self.compressed[name] = None
                self.layouts[name] = layout

    def find(self, name: str) -> tuple[Place, Layout]:
        with _INFLATING:
            if (place := self.compressed.get(name, self.place)) is None:
                with (
                    _archive(self.place) as archive,
                    temporary_folder(self, self.place) as folder,
                    (folder / "array").open("wb") as copy,
                ):
                    shutil.copyfileobj(archive.open(f"{name}.npy"), copy, PIECE_BYTES)
                place = self.compressed[name] = Place.of(copy.name)
        return place, self.layouts[name]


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
