"""HDF5 datasets, from a file's path or from the caller's open file."""

import posixpath
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa

from snstream.errors import DataError
from snstream.io.sources.arrays import anndata
from snstream.io.sources.arrays.archives import Entry, Matrix, as_column
from snstream.io.sources.base import PIECE_BYTES, SIDE_ROWS, Rows, Source
from snstream.io.sources.pieces import split_block
from snstream.io.sources.stored import advise_converting, damage_named, identify, require
from snstream.io.storage.places import Place
from snstream.io.storage.raw import open_binary, size_and_stamp


def open_hdf5(target: Any, column: str | None, id_column: str | None) -> Source:
    if isinstance(target, Place):
        name = target.name
    elif not target:
        raise DataError("X belongs to an HDF5 file that is closed")
    else:
        name = f"{target.file.filename} ({target.name})"
        if hasattr(target, "shape"):
            column = column or posixpath.basename(target.name)
            target = target.parent
    file = _File(target)
    with file.open() as group:
        entries = dict(_entries(group, name, {group.id}))
        for path in {column, id_column} - {None, *entries}:  # It may lead through a linked group.
            if hasattr(node := group.get(path), "shape"):
                entries[str(path).strip("/")] = _dataset_entry(node)
        index = anndata.index_of(group["obs"].attrs, entries) if group.get("obs") else None
        matrix = Matrix.choose(name, entries, column, index)
        node = group[matrix.name]
        if entries[matrix.name].sparse:
            source = anndata.load_sparse(
                name, node.attrs, [node[x][:] for x in anndata.SPARSE_ARRAYS]
            )
        else:
            source = Hdf5Source(name, file, node, matrix.name, matrix.transposed)
    matrix.add_sides(source, file.read_column)
    if isinstance(target, Place):
        identify(source, target)
    return source


class _File:
    """A file that is given by its path is open only during a read, so others can write to it."""

    def __init__(self, target: Any) -> None:
        self._target = target
        self._size = size_and_stamp(target)[0] if isinstance(target, Place) else None

    def read_column(self, name: str, start: int, stop: int) -> Iterator[pa.Array]:
        with self.open() as group:
            for low in range(start, stop, SIDE_ROWS):
                yield as_column(group[name][low : min(low + SIDE_ROWS, stop)])

    @contextmanager
    def open(self) -> Iterator[Any]:
        if not isinstance(place := self._target, Place):
            yield self._target
            return
        h5py = require("h5py", "hdf5", place)
        with (
            damage_named(place, "HDF5"),
            open_binary(place, self._size) as raw,
            h5py.File(place.path if place.local else raw, "r") as file,
        ):
            yield file


class Hdf5Source(Source):
    def __init__(self, name: str, file: _File, dataset: Any, path: str, transposed: bool) -> None:
        self.name, self._file, self._path, self._transposed = name, file, path, transposed
        self.n_rows, self.n_columns = dataset.shape[:: -1 if transposed else 1]
        self.dtype = dataset.dtype.newbyteorder("=")
        # Whole chunks are read together, so that none is inflated twice.
        chunk_rows = dataset.chunks[transposed] if dataset.chunks else 1
        self._step = chunk_rows * max(1, self.piece_rows // chunk_rows)
        self.read_bytes = int(2 * self._step * self.row_bytes) + 2 * PIECE_BYTES
        if dataset.chunks:
            self.cuts = np.append(np.arange(0, self.n_rows, self._step), self.n_rows)
        self.facts = {"format": "HDF5", "chunks": dataset.chunks}
        if dataset.compression:
            advise_converting(self, "HDF5 inflates its chunks on one thread only")

    def read(self, start: int, stop: int, *, reuse: bool = False) -> Iterator[Rows]:
        with self._file.open() as group:
            dataset = group[self._path].astype(self.dtype)
            for low in range(start - start % self._step, stop, self._step):
                rows = slice(max(low, start), min(low + self._step, stop))
                block = dataset[:, rows].T if self._transposed else dataset[rows]
                yield from split_block(block, self.piece_rows)


def _entries(
    group: Any, archive: str, seen: set[Any], prefix: str = ""
) -> Iterator[tuple[str, Entry]]:
    """Every array, and each group once. HDF5's own walk passes over links."""
    # An array's own name comes before the links to it.
    for key in sorted(group, key=lambda key: hasattr(group.get(key, getlink=True), "path")):
        name, node = prefix + key, _followed(group, key)
        if node is None:
            yield name, Entry((), fault="is a link whose target cannot be opened")
            continue
        if "pandas_type" in node.attrs:
            raise DataError(
                f"{archive} is a pandas store, which mixes ids with values. "
                "Load it with pandas.read_hdf and pass the frame, or save that as Parquet"
            )
        alias = node.id in seen
        seen.add(node.id)
        if not hasattr(node, "keys"):
            # netCDF keeps an empty dataset for each axis that has no coordinates.
            is_axis = "not a netCDF var" in str(node.attrs.get("NAME"))
            if getattr(node, "shape", None) and not is_axis:
                yield name, _dataset_entry(node)._replace(alias=alias)
        elif entry := anndata.group_entry(node.attrs, node):
            yield name, entry._replace(alias=alias)
        elif not alias:
            yield from _entries(node, archive, seen, f"{name}/")


def _followed(group: Any, key: str) -> Any:
    import h5py

    # In a file that is read through Python, HDF5 would look for the target in that same file.
    foreign = isinstance(group.get(key, getlink=True), h5py.ExternalLink)
    try:
        return None if foreign and group.file.driver == "fileobj" else group.get(key)
    except (OSError, RuntimeError):  # Links that lead in a circle.
        return None


def _dataset_entry(dataset: Any) -> Entry:
    if isinstance((dataset.dtype.metadata or {}).get("vlen"), np.dtype):
        return Entry(dataset.shape, fault="holds lists of any length. Save it as a 2-D array")
    if dataset.is_scale and dataset.ndim == 1:
        return Entry(dataset.shape, dataset.dtype, axes=(posixpath.basename(dataset.name),))
    axes = tuple(map(_axis_name, dataset.dims))
    return Entry(dataset.shape, dataset.dtype, axes=axes if any(axes) else ())


def _axis_name(axis: Any) -> str:
    try:
        return axis.label or (posixpath.basename(axis[0].name or "") if len(axis) else "")
    except (OSError, RuntimeError, KeyError):  # Copying a dataset leaves its scales behind.
        return ""
