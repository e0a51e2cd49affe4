"""Finding the vectors in a Zarr store, and the columns beside them."""

from __future__ import annotations

import os
import posixpath
from collections.abc import Iterator
from contextlib import suppress

import zarr
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, WrapperStore, ZipStore

from snstream.errors import DataError, MissingFileError
from snstream.io.sources.base import Source
from snstream.io.sources.limits import check_matrix
from snstream.io.sources.zarr.nodes import (
    Node,
    is_pickled,
    mark_of,
    members,
    open_node,
    refuse_pickled,
    store_at,
)
from snstream.io.sources.zarr.rows import ChunkFileSource, ZarrSource
from snstream.io.storage.folders import check_version
from snstream.io.storage.places import Place, without_credentials
from snstream.io.storage.raw import in_this_process


def open_zarr(
    target: Place | Node, column: str | None = None, id_column: str | None = None
) -> Source:
    """Open an array, or the one in a group that `column` names or that alone can hold vectors."""
    node = _open_place(target) if isinstance(target, Place) else target
    place = target if isinstance(target, Place) else _place_of(node.store_path)
    name = place.name if place else f"the Zarr {type(node).__name__.lower()} {node.name}"
    if isinstance(node, zarr.Group):
        key, array = _choose(node, name, column)
        name, place = f"{name.rstrip('/')}/{key}", place and place.extended(f"/{key}")
    elif column is None or column == posixpath.basename(place.path if place else node.path):
        array = node
    else:
        raise DataError(f"{name} is a single array, so it has no column {column!r}")
    source = _source_of(array, name, _side_arrays(array, place, name))
    source.id_column = _choose_id(source, id_column)
    if place is not None:
        source.location = place.location
        source.portable = not in_this_process(place)
        source.remote = source.portable and not place.local
    else:
        source.location = without_credentials(str(array.store_path))
        in_reach = not isinstance(_innermost(array.store), MemoryStore | ZipStore)
        source.portable = source.remote = in_reach
    return source


def _source_of(array: zarr.Array, name: str, sides: dict[str, zarr.Array]) -> Source:
    check_matrix(name, array.shape, array.dtype)
    refuse_pickled(array, name)
    # A copy keeps its shape when the caller appends through the original, and a relative path
    # would mean another folder on a worker.
    path = array.store_path
    if type(path.store) is LocalStore:
        path = StorePath(LocalStore(path.store.root.absolute(), read_only=True), path.path)
    array = zarr.Array(zarr.AsyncArray(array.metadata, path))
    return (ChunkFileSource if ChunkFileSource.suits(array) else ZarrSource)(array, name, sides)


def _open_place(place: Place) -> Node:
    node = open_node(store_at(place), place.name)
    if node is not None:
        return node
    if not place.exists():
        raise MissingFileError(f"{place} does not exist")
    raise DataError(f"{place} has no Zarr metadata: it is no Zarr store, or an unfinished one")


def _innermost(store: Store) -> Store:
    while isinstance(store, WrapperStore):
        store = store._store  # Despite its name, this is the documented way in.
    return store


def _place_of(path: StorePath) -> Place | None:
    """Names the place of an open array. Nothing is read through it unless it is local."""
    store = _innermost(path.store)
    if isinstance(store, LocalStore):
        return Place.of(os.path.abspath(store.root / path.path))
    if isinstance(store, FsspecStore):
        fs = getattr(store.fs, "sync_fs", store.fs)
        full = posixpath.join(store.path, path.path).rstrip("/")
        return Place(fs, full, without_credentials(fs.unstrip_protocol(full)))
    return None


def _choose(group: zarr.Group, name: str, column: str | None) -> tuple[str, zarr.Array]:
    if column is not None:
        key = column.strip("/")
        if isinstance(node := open_node(group.store_path / key, f"{name}/{key}"), zarr.Array):
            return key, node
    matrices = dict(_matrices(group, name))
    if column is None and len(matrices) == 1:
        return matrices.popitem()
    choices = ", ".join(f"{key} {array.shape}" for key, array in matrices.items())
    if column is not None:
        raise DataError(f"{name} has no array {column!r}; its 2-D arrays are: {choices or 'none'}")
    if not matrices:
        raise DataError(f"{name} holds no 2-D array of numbers")
    raise DataError(f"{name} holds several 2-D arrays; name one as the column: {choices}")


def _matrices(group: zarr.Group, name: str) -> Iterator[tuple[str, zarr.Array]]:
    for key, node in members(group, name).items():
        if isinstance(node, zarr.Group):
            yield from ((f"{key}/{k}", array) for k, array in _matrices(node, f"{name}/{key}"))
        elif node.ndim == 2 and node.dtype.kind in "fiub":
            yield key, node


def _side_arrays(array: zarr.Array, place: Place | None, name: str) -> dict[str, zarr.Array]:
    group = _parent(array, place, name)
    if group is None:
        return {}
    mark = mark_of(group)
    converted = mark.get("kind") == "embeddings"
    if converted:
        check_version(mark, name)
    n_rows = array.shape[0]
    # `convert` grows these columns before the vectors, which were opened first.
    return {
        key: node
        for key, node in members(group, name).items()
        if isinstance(node, zarr.Array) and node.ndim == 1 and node.dtype.kind in "fiubSUTOM"
        if node.shape[0] == n_rows or (converted and node.shape[0] > n_rows)
        if not is_pickled(node)
    }


def _parent(array: zarr.Array, place: Place | None, name: str) -> zarr.Group | None:
    node = None
    if array.path:
        node = open_node(StorePath(array.store, posixpath.dirname(array.path)), name)
    elif place is not None and type(array.store) in (LocalStore, FsspecStore):
        above = Place(place.fs, posixpath.dirname(place.path), name)
        with suppress(DataError):  # The right to read a store need not reach above it.
            node = open_node(store_at(above), name)
    return node if isinstance(node, zarr.Group) else None


def _choose_id(source: Source, id_column: str | None) -> str | None:
    if id_column is None:
        return "id" if "id" in source.side_columns else None
    if id_column not in source.side_columns:
        choices = ", ".join(source.side_columns) or "none"
        raise DataError(
            f"{source.name} has no 1-D array {id_column!r} of {source.n_rows:,} rows beside it; "
            f"the choices are: {choices}"
        )
    return id_column
