"""Finding the vectors in a Zarr store, and the columns beside them."""

import os
import posixpath
from collections.abc import Sequence
from functools import partial

import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, WrapperStore, ZipStore

from snstream.errors import DataError, MissingFileError, NoColumnError
from snstream.io.sources.arrays.anndata import SPARSE_ARRAYS, load_sparse
from snstream.io.sources.arrays.archives import Matrix
from snstream.io.sources.base import Seal, Source, check_matrix, is_bfloat16
from snstream.io.sources.wrappers import widened
from snstream.io.sources.zarr.chunks import Chunks, TransposedChunks
from snstream.io.sources.zarr.groups import entry_of, is_sparse, lines_beside, matrix_in, parents_of
from snstream.io.sources.zarr.nodes import (
    BFLOAT16,
    Node,
    as_words,
    mark_of,
    open_node,
    refuse_pickled,
    store_at,
)
from snstream.io.sources.zarr.rows import ChunkFileSource, ZarrSource, read_side
from snstream.io.storage.marks import check_version
from snstream.io.storage.places import Place, without_credentials
from snstream.io.storage.raw import in_this_process
from snstream.io.storage.retry import retrying


def open_zarr(
    target: Place | Node, column: str | None = None, id_column: str | None = None
) -> Source:
    """Open an array, or the one in a group that `column` names or that alone can hold vectors."""
    top = node = _open_place(target) if isinstance(target, Place) else target
    place = target if isinstance(target, Place) else _place_of(node.store_path)
    name = place.name if place else f"the Zarr {type(node).__name__.lower()} {node.name}"
    key = ""
    if isinstance(node, zarr.Group) and not is_sparse(node):
        key, node = matrix_in(node, name, column)
        name = f"{name.rstrip('/')}/{key}"
        place = place and place.extended(f"/{key}")
    elif column not in (None, posixpath.basename(place.path if place else node.path)):
        raise NoColumnError(f"{name} is a single array, so it has no column {column!r}")
    parents = list(parents_of(node, place, name))
    arrays, index = lines_beside(parents, top, name, id_column)
    entries = {k: entry_of(array) for k, array in arrays.items()}
    if parents and (mark := mark_of(parents[0])).get("kind") == "embeddings":
        check_version(mark, name)
        # `convert` grows these columns before the vectors, which were opened first.
        rows = entry_of(node).shape[:1]
        entries = {k: entry._replace(shape=min(entry.shape, rows)) for k, entry in entries.items()}
    matrix = Matrix("", {**entries, "": entry_of(node)}, index)
    source = _located(_rows_of(node, name, matrix.transposed), node, place)
    lines = {k: Chunks(pinned(array), f"{name}, column {k!r}") for k, array in arrays.items()}
    matrix.add_sides(source, partial(read_side, lines, {"id", id_column, index}))
    if key:
        source.facts = {**source.facts, "column": key}
    if not any(matrix.entries[""].axes):  # Other arrays in a plain group may belong to anything.
        source.id_names = {"id": "id"}
    if isinstance(source, ZarrSource):
        source.seal = partial(_seal, source.chunks, lines)  # type: ignore[method-assign]
    return widened(source, isinstance(source, ZarrSource) and BFLOAT16 in source.chunks.array.attrs)


def _seal(vectors: Chunks, lines: dict[str, Chunks], n_rows: int, columns: Sequence[str]) -> Seal:
    found = []
    for chunks in (vectors, *(lines[name] for name in columns if name in lines)):
        folder = _place_of(chunks.array.store_path)
        if folder is None or folder.on_web or getattr(folder.fs, "asynchronous", False):
            return Seal()
        try:
            found.append(chunks.stamps(folder, n_rows))
        except DataError:  # The right to read a store need not include that to list it.
            return Seal()
    return Seal.of(found, min(count for _, count in found))


def _rows_of(node: Node, name: str, transposed: bool) -> Source:
    if isinstance(node, zarr.Group):
        return load_sparse(
            name, node.attrs, [_whole(node, x, f"{name}/{x}") for x in SPARSE_ARRAYS]
        )
    check_matrix(name, node.shape, node.dtype)
    refuse_pickled(node, name)
    array = pinned(node)
    if transposed:
        return ZarrSource(TransposedChunks(array, name))
    return (ChunkFileSource if ChunkFileSource.suits(array) else ZarrSource)(Chunks(array, name))


def _located(source: Source, node: Node, place: Place | None) -> Source:
    if place is not None:
        source.location = place.location
        in_reach = not in_this_process(place)
    else:
        source.location = without_credentials(str(node.store_path))
        in_reach = not isinstance(_innermost(node.store), MemoryStore | ZipStore)
    source.portable = in_reach and not source.resident
    source.remote = source.portable and not (place and place.local)
    return source


def pinned(array: zarr.Array) -> zarr.Array:
    """A copy, which keeps its shape when the caller appends through the original."""
    path, metadata = array.store_path, array.metadata
    if type(path.store) is LocalStore:  # A relative path would mean another folder on a worker.
        path = StorePath(LocalStore(path.store.root.absolute(), read_only=True), path.path)
    elif type(path.store) is FsspecStore and hasattr(path.store.fs, "sync_fs"):
        path = store_at(Place(path.store.fs.sync_fs, path.store.path, "")) / path.path
    if is_bfloat16(array.dtype):
        word = int.from_bytes(
            b"" if array.fill_value is None else array.fill_value.tobytes(), "little"
        )
        return as_words({**metadata.to_dict(), "fill_value": hex(word)}, path)
    return zarr.Array(zarr.AsyncArray(metadata, path))


def _whole(group: zarr.Group, key: str, name: str) -> np.ndarray:
    array = open_node(group.store_path / key, name)
    if not isinstance(array, zarr.Array) or array.ndim != 1:
        raise DataError(f"{name} is missing from its sparse matrix")
    refuse_pickled(array, name)
    chunks = Chunks(array, name)
    last = max(array.shape[0] - 1, 0)
    # Zarr omits a chunk of zeros, as the last one is if it holds a lone index 0.
    head = [chunks.read((slice(0, last),))] if last else []
    return np.concatenate([*head, chunks.read_filled((slice(last, array.shape[0]),))])


def _open_place(place: Place) -> Node:
    node = open_node(store_at(place), place.name)
    if node is not None:
        return node
    # A web server may know no folders, and a refusal of the metadata should be named.
    if not retrying((place.extended("/zarr.json") if place.on_web else place).exists, place):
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
