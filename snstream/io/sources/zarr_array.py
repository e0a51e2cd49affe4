"""The way in to Zarr stores.

Zarr is imported only once a store is opened, so that `is_zarr` costs other formats nothing.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from snstream.io.retry import retrying
from snstream.io.sources.base import Source
from snstream.io.storage import Place

if TYPE_CHECKING:
    import zarr

METADATA_FILES = ("zarr.json", ".zarray", ".zgroup")


def is_zarr(place: Place) -> bool:
    """Whether a Zarr array or group lies at `place`, or a folder that is named as one."""
    if any(retrying(place.extended(f"/{file}").exists, place) for file in METADATA_FILES):
        return True
    return place.path.lower().endswith(".zarr") and bool(place.fs.isdir(place.path))


def open_zarr(
    target: Place | zarr.Array | zarr.Group, column: str | None = None, id_column: str | None = None
) -> Source:
    """Open an array, or the one in a group that `column` names or that alone can hold vectors."""
    from snstream.io.sources.zarr_search import find_source

    return find_source(target, column, id_column)
