"""Opening and listing the arrays and groups of a Zarr store, without ever writing to it."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import zarr
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, StorePath

from snstream.errors import DataError
from snstream.io.storage.folders import MARK
from snstream.io.storage.places import Place
from snstream.io.storage.retry import retrying

Node = zarr.Array | zarr.Group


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


def open_array(place: Place) -> zarr.Array:
    array = open_node(store_at(place), place.name)
    if not isinstance(array, zarr.Array):
        raise DataError(f"{place} is missing from its store")
    refuse_pickled(array, place.name)
    return array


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


def codec_names(array: zarr.Array) -> list[str]:
    """The steps between values and stored bytes, those inside a shard included."""
    metadata: Any = array.metadata
    if metadata.zarr_format == 2:
        steps = [*(metadata.filters or ()), metadata.compressor]
        return [step.codec_id for step in steps if step is not None]
    return _nested_names([codec.to_dict() for codec in metadata.codecs])


def _nested_names(codecs: list[dict[str, Any]]) -> list[str]:
    names = []
    for codec in codecs:
        settings = codec.get("configuration", {})
        inner = [*settings.get("codecs", ()), *settings.get("index_codecs", ())]
        names += [codec["name"], *_nested_names(inner)]
    return list(dict.fromkeys(names))


def is_pickled(array: zarr.Array) -> bool:
    return any("pickle" in name for name in codec_names(array))


def refuse_pickled(array: zarr.Array, name: str) -> None:
    if is_pickled(array):
        raise DataError(f"{name} is encoded with pickle, which can run code when it is read")


def mark_of(group: zarr.Group) -> dict[str, Any]:
    mark = group.attrs.get(MARK)
    return mark if isinstance(mark, dict) else {}


async def _keys(path: StorePath) -> set[str]:
    keys = set()
    with suppress(FileNotFoundError, NotImplementedError):
        keys = {key.strip("/") async for key in path.store.list_dir(path.path)}
    if not keys:  # A web server may offer no listing.
        listed = (await zarr.AsyncGroup.open(path, zarr_format=None)).metadata.consolidated_metadata
        keys = set(listed.metadata if listed else ())
    return {key for key in keys if key and key != "zarr.json" and not key.startswith(".")}
