"""Opening and listing the arrays and groups of a Zarr store, without ever writing to it."""

import json
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import zarr
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, StorePath

from snstream.errors import DataError
from snstream.io.sources.zarr.remote import AwaitableFileSystem
from snstream.io.storage.marks import MARK
from snstream.io.storage.places import Place
from snstream.io.storage.retry import retrying

Node = zarr.Array | zarr.Group

BFLOAT16 = "snstream:bfloat16"


def store_at(place: Place) -> StorePath:
    if place.local:
        return StorePath(LocalStore(place.path, read_only=True))
    fs = place.fs if getattr(place.fs, "asynchronous", False) else AwaitableFileSystem(place.fs)
    return StorePath(FsspecStore(fs, read_only=True, path=place.path))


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
            metadata = _raw_metadata(path)
            with suppress(ValueError, KeyError, TypeError):
                if metadata.get("data_type", metadata.get("dtype")) == "bfloat16":
                    return as_words(metadata, path)
            fault = f"has Zarr metadata that cannot be used: {error}"
            raise UnreadableNodeError(name, fault, metadata.get("shape")) from error
        return None

    return retrying(attempt, name)


def _raw_metadata(path: StorePath) -> dict[str, Any]:
    for file in ("zarr.json", ".zarray"):
        with suppress(ValueError, TypeError):
            if (stored := sync((path / file).get())) is not None:
                return dict(json.loads(stored.to_bytes()))
    return {}


def as_words(metadata: dict[str, Any], path: StorePath) -> zarr.Array:
    """An array of bfloat16, a type that Zarr lacks, as 16-bit words with the attribute BFLOAT16."""
    fill = metadata["fill_value"]
    if isinstance(fill, str) and fill.startswith("0x"):
        fill = int(fill, 16)
    elif fill is not None:
        fill = int(np.float32(fill).view(np.uint32)) >> 16
    words = {"data_type": "uint16"} if metadata["zarr_format"] == 3 else {"dtype": "<u2"}
    attributes = dict(metadata.get("attributes") or {})
    if metadata["zarr_format"] == 2 and (stored := sync((path / ".zattrs").get())) is not None:
        attributes = json.loads(stored.to_bytes())
    changed: Any = {
        **metadata,
        **words,
        "fill_value": fill,
        "attributes": {**attributes, BFLOAT16: True},
    }
    return zarr.Array(zarr.AsyncArray(changed, path))


def open_array(place: Place) -> zarr.Array:
    array = open_node(store_at(place), place.name)
    if not isinstance(array, zarr.Array):
        raise DataError(f"{place} is missing from its store")
    refuse_pickled(array, place.name)
    return array


class UnreadableNodeError(DataError):
    """Metadata that is damaged, or describes a type or codec that Zarr does not know."""

    def __init__(self, name: str, fault: str = "", shape: Any = None) -> None:
        super().__init__(f"{name} {fault}".rstrip())
        self.fault = fault
        self.shape = tuple(shape) if isinstance(shape, list) else ()


Member = Node | UnreadableNodeError


def members(group: zarr.Group, name: str, likely: Iterable[str] = ()) -> dict[str, Member]:
    """A group's children. Where the store lists none, the `likely` names are tried."""
    found: dict[str, Member] = {}
    keys = retrying(lambda: sync(_keys(group.store_path)), name)
    for key in sorted(keys or {*likely, *mark_of(group).get("columns", ())}):
        try:
            if (node := open_node(group.store_path / key, f"{name}/{key}")) is not None:
                found[key] = node
        except UnreadableNodeError as error:  # It must not hide the others.
            found[key] = error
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
