"""The arrays of a Zarr group, as the entries of an archive."""

import posixpath
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import zarr
from zarr.storage import FsspecStore, LocalStore, StorePath

from snstream.errors import DataError
from snstream.io.sources.arrays import anndata
from snstream.io.sources.arrays.archives import Entry, Matrix
from snstream.io.sources.zarr.nodes import (
    Member,
    Node,
    UnreadableNodeError,
    is_pickled,
    members,
    open_node,
    store_at,
)
from snstream.io.storage.places import Place


def matrix_in(group: zarr.Group, name: str, column: str | None) -> tuple[str, Node]:
    """One that is named is opened without a listing, which a web server may not give."""
    node = open_node(group.store_path / column.strip("/"), f"{name}/{column}") if column else None
    if column and node is not None and (isinstance(node, zarr.Array) or is_sparse(node)):
        return column.strip("/"), node
    if not (nodes := dict(_arrays(group, name))):
        raise DataError(f"{name} holds no array, or its store lists none: name it with --column")
    key = Matrix.choose(name, {key: entry_of(node) for key, node in nodes.items()}, column).name
    return key, nodes[key]  # type: ignore[return-value]


def entry_of(node: Member) -> Entry:
    if isinstance(node, UnreadableNodeError):
        return Entry(node.shape, fault=node.fault)
    if isinstance(node, zarr.Group):
        return anndata.group_entry(node.attrs, anndata.SPARSE_ARRAYS) or Entry(())
    axes = getattr(node.metadata, "dimension_names", None) or node.attrs.get("_ARRAY_DIMENSIONS")
    if not isinstance(axes, list | tuple) or len(axes) != node.ndim:
        return Entry(node.shape, node.dtype)
    return Entry(node.shape, node.dtype, axes=tuple(str(axis or "") for axis in axes))


def is_sparse(node: Member) -> bool:
    return isinstance(node, zarr.Group) and not (entry := entry_of(node)).fault and entry.sparse


def parents_of(node: Node, place: Place | None, name: str) -> Iterator[zarr.Group]:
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
            yield from parents_of(parent, above, name)


def lines_beside(
    parents: list[zarr.Group], top: Node, name: str, id_column: str | None
) -> tuple[dict[str, zarr.Array], str | None]:
    """The 1-D arrays of a matrix's group and of AnnData's `obs`, and the latter's index.

    The ids may also be given by their path from the `top`.
    """
    found: dict[str, Any] = {}
    index = None
    if parents:
        found = members(parents[0], name, likely=filter(None, ("id", "ids", id_column)))
    if parents and parents[-1].attrs.get("encoding-type") == "anndata":
        obs = open_node(parents[-1].store_path / "obs", name)
        if isinstance(obs, zarr.Group):
            found |= {f"obs/{key}": node for key, node in _arrays(obs, name)}
            index = anndata.index_of(obs.attrs, found)
    if id_column and id_column not in found and isinstance(top, zarr.Group):
        with suppress(ValueError):
            found[id_column] = open_node(top.store_path / id_column, name)
    arrays = {key: node for key, node in found.items() if isinstance(node, zarr.Array)}
    lines = {k: x for k, x in arrays.items() if x.ndim == 1 and x.dtype.kind in "fiubSUTOM"}
    return {key: array for key, array in lines.items() if not is_pickled(array)}, index


def _arrays(group: zarr.Group, name: str) -> Iterator[tuple[str, Member]]:
    """All that lies below a group, with each sparse matrix as one."""
    for key, node in members(group, name).items():
        if isinstance(node, zarr.Group) and not is_sparse(node):
            inner = dict(_arrays(node, f"{name}/{key}"))
            if anndata.group_entry(node.attrs, inner) is None:
                yield from ((f"{key}/{k}", member) for k, member in inner.items())
                continue
        yield key, node
