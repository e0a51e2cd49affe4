"""What a Zarr group holds: the arrays that could be the vectors, and the columns beside them."""

import posixpath
from collections.abc import Iterator
from contextlib import suppress

import zarr
from zarr.storage import FsspecStore, LocalStore, StorePath

from snstream.errors import DataError
from snstream.io.sources.arrays import anndata
from snstream.io.sources.arrays.archives import Chosen, Entry, candidates, unread, with_sides
from snstream.io.sources.zarr.nodes import (
    Member,
    Node,
    UnreadableNodeError,
    is_pickled,
    mark_of,
    members,
    open_node,
    store_at,
)
from snstream.io.storage.marks import check_version
from snstream.io.storage.places import Place


def choose_vectors(group: zarr.Group, name: str, column: str | None) -> tuple[str, Node]:
    if column is not None:
        key = column.strip("/")
        node = open_node(group.store_path / key, f"{name}/{key}")
        if node is not None and (isinstance(node, zarr.Array) or is_sparse(node)):
            return key, node
    nodes = dict(_arrays(group, name))
    entries = {key: entry_of(node) for key, node in nodes.items()}
    keys = [k for k in entries if entries[k].is_matrix] if column else candidates(name, entries)
    if column is None and len(keys) == 1 and isinstance(found := nodes[keys[0]], Node):
        return keys[0], found
    choices = ", ".join(f"{key} {entries[key].shape}" for key in keys)
    if column is not None:
        raise DataError(f"{name} has no array {column!r}; its 2-D arrays are: {choices or 'none'}")
    if not keys:
        hint = unread(entries) if nodes else ", or its store lists none: name it with --column"
        raise DataError(f"{name} holds no 2-D array of numbers{hint}")
    raise DataError(f"{name} holds several 2-D arrays; name one as the column: {choices}")


def is_sparse(node: Member) -> bool:
    return isinstance(node, zarr.Group) and entry_of(node).is_matrix


def entry_of(node: Member) -> Entry:
    if isinstance(node, UnreadableNodeError):
        return Entry(node.shape, problem=node.fault)
    if isinstance(node, zarr.Group):
        return anndata.group_entry(node.attrs, anndata.SPARSE_ARRAYS) or Entry(())
    axes = getattr(node.metadata, "dimension_names", None) or node.attrs.get("_ARRAY_DIMENSIONS")
    if not isinstance(axes, list | tuple) or len(axes) != node.ndim:
        return Entry(node.shape, node.dtype)
    return Entry(node.shape, node.dtype, axes=tuple(str(axis or "") for axis in axes))


def choose_sides(
    node: Node, key: str, place: Place | None, name: str, id_column: str | None, top: Node
) -> tuple[Chosen, dict[str, zarr.Array]]:
    """The columns of the matrix `node`, which lies at `key` in the group `top`, or is `top`."""
    parents = list(_parents(node, place, name))
    arrays = _lines(parents[0], name, id_column) if parents else {}
    mark = mark_of(parents[0]) if parents else {}
    index = _add_observations(arrays, parents[-1], name) if parents else None
    if id_column and id_column not in arrays and isinstance(top, zarr.Group):
        with suppress(ValueError):
            if _is_line(found := open_node(top.store_path / id_column, name)):
                arrays[id_column] = found  # type: ignore[assignment]
    matrix = entry_of(node)
    entries = {k: entry_of(array) for k, array in arrays.items()}
    if converted := mark.get("kind") == "embeddings":
        check_version(mark, name)
        # `convert` grows these columns before the vectors, which were opened first.
        entries = {k: e._replace(shape=min(e.shape, matrix.shape[:1])) for k, e in entries.items()}
    chosen = with_sides({**entries, "": matrix}, "", id_column, index)._replace(vectors=key)
    # Other arrays in a plain group may belong to anything, whatever they are called.
    marked = ("id",) if converted else ("id", index)
    if id_column is None and chosen.id_column not in marked and not any(matrix.axes):
        chosen = chosen._replace(id_column=None)
    if id_column is not None and id_column not in chosen.side_columns:
        raise DataError(
            f"{name} has no 1-D array {id_column!r} of {matrix.shape[chosen.transposed]:,} rows "
            f"beside it; the choices are: {', '.join(chosen.side_columns) or 'none'}"
        )
    return chosen, {k: arrays[k] for k in chosen.side_columns}


def _arrays(group: zarr.Group, name: str) -> Iterator[tuple[str, Member]]:
    """All that lies below a group, with each sparse matrix as one."""
    for key, node in members(group, name).items():
        if isinstance(node, zarr.Group) and not is_sparse(node):
            inner = dict(_arrays(node, f"{name}/{key}"))
            if anndata.group_entry(node.attrs, inner) is None:
                yield from ((f"{key}/{k}", member) for k, member in inner.items())
                continue
        yield key, node


def _is_line(node: Member | None) -> bool:
    if not isinstance(node, zarr.Array):
        return False
    return node.ndim == 1 and node.dtype.kind in "fiubSUTOM" and not is_pickled(node)


def _lines(group: zarr.Group, name: str, id_column: str | None) -> dict[str, zarr.Array]:
    found = members(group, name, likely=filter(None, ("id", "ids", id_column)))
    return {k: node for k, node in found.items() if isinstance(node, zarr.Array) and _is_line(node)}


def _add_observations(arrays: dict[str, zarr.Array], root: zarr.Group, name: str) -> str | None:
    """Add the columns of AnnData's `obs`, and return the name of its index."""
    if root.attrs.get("encoding-type") != "anndata":
        return None
    if not isinstance(obs := open_node(root.store_path / "obs", name), zarr.Group):
        return None
    for key, node in _arrays(obs, name):
        if isinstance(node, zarr.Array) and _is_line(node):
            arrays[f"obs/{key}"] = node
    return anndata.index_of(obs.attrs, arrays)


def _parents(node: Node, place: Place | None, name: str) -> Iterator[zarr.Group]:
    """The group that holds a node, and the one above it if that is AnnData's `obsm` or the like."""
    above = place and place.parent
    parent = None
    if node.path:
        parent = open_node(StorePath(node.store, posixpath.dirname(node.path)), name)
    elif above is not None and type(node.store) in (LocalStore, FsspecStore):
        with suppress(DataError):  # The right to read a store need not reach above it.
            parent = open_node(store_at(above), name)
    if isinstance(parent, zarr.Group):
        yield parent
        if posixpath.basename(above.path if above else parent.path) in ("obsm", "layers", "raw"):
            yield from _parents(parent, above, name)
