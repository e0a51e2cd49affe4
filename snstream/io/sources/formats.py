"""The file formats: how each is recognised, and the function that opens it."""

from __future__ import annotations

import pkgutil
from dataclasses import dataclass
from pathlib import PurePosixPath

from snstream.errors import DataError
from snstream.io.sources.base import Source
from snstream.io.storage import Place

COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz", ".zst")


@dataclass(frozen=True)
class Format:
    title: str
    suffixes: tuple[str, ...]
    reader: str
    """Where the opening function lies. It is imported on first use."""
    magic: bytes | None = None
    text: bool = False
    has_columns: bool = True

    def open(self, place: Place, column: str | None, id_column: str | None) -> Source:
        reader = pkgutil.resolve_name(f"{__package__}.{self.reader}")
        if self.has_columns:
            return reader(place, column, id_column)
        if column is not None or id_column is not None:
            raise DataError(f"{place} is a plain matrix, with no column {column or id_column!r}")
        return reader(place)


ZARR = Format("Zarr", (".zarr",), "zarr_array:open_zarr")
FORMATS = (
    ZARR,
    Format("NumPy .npy", (".npy",), "npy:NpySource", b"\x93NUMPY", has_columns=False),
)


def suffix_of(path: str) -> str:
    """The suffix that tells the format, looking past that of a compression."""
    name = PurePosixPath(path.split("?")[0].lower())
    return (name.with_suffix("") if name.suffix in COMPRESSED_SUFFIXES else name).suffix


def format_by_name(path: str) -> Format | None:
    suffix = suffix_of(path)
    return next((known for known in FORMATS if suffix in known.suffixes), None)


def format_by_content(place: Place) -> Format:
    with place.fs.open(place.path, "rb") as file:
        head = file.read(4096)
    for known in FORMATS:
        if known.magic and head.startswith(known.magic):
            return known
    titles = ", ".join(known.title for known in FORMATS)
    raise DataError(f"{place} is in none of the formats that snstream reads: {titles}")
