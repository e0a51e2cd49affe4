"""Opening and listing the arrays and groups of a Zarr store, without ever writing to it."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import zarr
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, StorePath

from snstream.errors import DataError
from snstream.io.retry import retrying
from snstream.io.storage import Place

Node = zarr.Array | zarr.Group

MARK = "snstream"
"""The group attribute in which snstream says what it wrote, and in which format version."""
VERSION = 1


def store_at(place: Place, read_only: bool = True) -> StorePath:
    if place.local:
        return StorePath(LocalStore(place.path, read_only=read_only))
    return StorePath(FsspecStore.from_mapper(place.fs.get_mapper(place.path), read_only=read_only))


def open_node(path: StorePath, name: str) -> Node | None:
    """The array or group at `path`, or None.

    Consolidated metadata is passed over, since it keeps the shape from before an append.
    """

    def attempt() -> Node | None:
        try:
            with suppress(
                FileNotFoundError, NotADirectoryError, zarr.errors.NodeTypeValidationError
            ):
                return zarr.Array(sync(zarr.AsyncArray.open(path, zarr_format=None)))
            with suppress(FileNotFoundError, NotADirectoryError):
                group = zarr.AsyncGroup.open(path, zarr_format=None, use_consolidated=False)
                return zarr.Group(sync(group))
        except (ValueError, KeyError, TypeError) as error:
            raise UnreadableNodeError(
                f"{name} has Zarr metadata that cannot be used: {error}"
            ) from error
        return None

    return retrying(attempt, name)


class UnreadableNodeError(DataError):
    """Metadata that is damaged, or describes a type or codec that Zarr does not know."""


def members(group: zarr.Group, name: str) -> dict[str, Node]:
    """A group's children. One that Zarr cannot open does not hide the others."""
    found = {}
    for key in sorted(retrying(lambda: sync(_keys(group.store_path)), name)):
        with suppress(UnreadableNodeError):
            if (node := open_node(group.store_path / key, f"{name}/{key}")) is not None:
                found[key] = node
    return found


def mark_of(group: zarr.Group) -> dict[str, Any]:
    mark = group.attrs.get(MARK)
    return mark if isinstance(mark, dict) else {}


def check_version(mark: dict[str, Any], name: str) -> None:
    if mark.get("version") != VERSION:
        raise DataError(
            f"{name} has format version {mark.get('version')}, and this snstream reads "
            f"version {VERSION}; upgrade snstream"
        )


async def _keys(path: StorePath) -> set[str]:
    keys = set()
    with suppress(FileNotFoundError, NotImplementedError):
        keys = {key.strip("/") async for key in path.store.list_dir(path.path)}
    if not keys:  # A web server may offer no listing.
        listed = (await zarr.AsyncGroup.open(path, zarr_format=None)).metadata.consolidated_metadata
        keys = set(listed.metadata if listed else ())
    return {key for key in keys if key and key != "zarr.json" and not key.startswith(".")}
