"""HDF5 datasets, from a file's path or from the caller's open file."""

import posixpath
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa

from snstream.errors import DataError
from snstream.io.sources.arrays import anndata
from snstream.io.sources.arrays.archives import (
    ArchiveSource,
    Chosen,
    Entry,
    as_column,
    choose_arrays,
)
from snstream.io.sources.base import PIECE_BYTES, SIDE_ROWS, Rows, Source
from snstream.io.sources.pieces import split_block
from snstream.io.sources.stored import CONVERT, damage_named, identify, open_binary, require
from snstream.io.storage.places import Place
from snstream.io.storage.raw import size_and_stamp

_MAX_VISITS = 3
"""How many names of one group are followed. SecondChoices may lead in a circle. A safe guess."""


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
        entries = dict(_entries(group, name, {}))
        index = anndata.index_of(group["obs"].attrs, entries) if group.get("obs") else None
        chosen = choose_arrays(name, entries, column, id_column, index)
        node = group[chosen.vectors]
        source: Source
        if entries[chosen.vectors].sparse:
            arrays = [node[part][:] for part in anndata.SPARSE_ARRAYS]
            source = anndata.SparseGroup(name, node.attrs, arrays, chosen, file.read_column)
        else:
            source = Hdf5Source(name, file, node, chosen)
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


class Hdf5Source(ArchiveSource):
    def __init__(self, name: str, file: _File, dataset: Any, chosen: Chosen) -> None:
        self.name, self._file = name, file
        self.set_sides(chosen, file.read_column)
        self.n_rows, self.n_columns = dataset.shape[:: -1 if chosen.transposed else 1]
        self.dtype = dataset.dtype.newbyteorder("=")
        # Whole chunks are read together, so that none is inflated twice.
        chunk_rows = dataset.chunks[chosen.transposed] if dataset.chunks else 1
        self._step = chunk_rows * max(1, self.piece_rows // chunk_rows)
        self.read_bytes = int(2 * self._step * self.row_bytes) + 2 * PIECE_BYTES
        if dataset.chunks:
            self.cuts = np.append(np.arange(0, self.n_rows, self._step), self.n_rows)
        self._facts = {"format": "HDF5", **chosen.describe(), "chunks": dataset.chunks}
        if dataset.compression:
            cause = f"HDF5 inflates its {dataset.compression} chunks on one thread only"
            self._facts["advice"] = f"{cause}. {CONVERT}"

    def read(self, start: int, stop: int, *, reuse: bool = False) -> Iterator[Rows]:
        with self._file.open() as group:
            dataset = group[self.chosen.vectors].astype(self.dtype)
            for low in range(start - start % self._step, stop, self._step):
                rows = slice(max(low, start), min(low + self._step, stop))
                block = dataset[:, rows].T if self.chosen.transposed else dataset[rows]
                yield from split_block(block, self.piece_rows)

    def describe(self) -> dict[str, Any]:
        return self._facts


def _entries(
    group: Any, archive: str, visits: dict[Any, int], prefix: str = "", linked: bool = False
) -> Iterator[tuple[str, Entry]]:
    """Every name of every array. HDF5's own walk passes over links."""
    visits[group.id] = visits.get(group.id, 0) + 1
    for key in group:
        name = prefix + key
        node = _followed(group, key)
        link = linked or hasattr(group.get(key, getlink=True), "path")
        if node is None:
            yield name, Entry((), problem="is a link whose target cannot be opened")
        elif "pandas_type" in node.attrs:
            raise DataError(
                f"{archive} is a pandas store, which mixes ids with values. "
                "Load it with pandas.read_hdf and pass the frame, or save that as Parquet"
            )
        elif not hasattr(node, "keys"):
            # netCDF keeps an empty dataset for each axis that has no coordinates.
            if getattr(node, "shape", None) and "not a netCDF var" not in str(
                node.attrs.get("NAME")
            ):
                yield name, _dataset_entry(node)._replace(linked=link, identity=node.id)
        elif entry := anndata.group_entry(node.attrs, node):
            yield name, entry._replace(linked=link, identity=node.id)
        elif visits.get(node.id, 0) < _MAX_VISITS:
            yield from _entries(node, archive, visits, f"{name}/", link)


def _followed(group: Any, key: str) -> Any:
    import h5py

    # In a file that is read through Python, HDF5 would look for the target in that same file.
    foreign = isinstance(group.get(key, getlink=True), h5py.ExternalLink)
    try:
        return None if foreign and group.file.driver == "fileobj" else group.get(key)
    except (OSError, RuntimeError):  # SecondChoices that lead in a circle.
        return None


def _dataset_entry(dataset: Any) -> Entry:
    if isinstance((dataset.dtype.metadata or {}).get("vlen"), np.dtype):
        return Entry(dataset.shape, problem="holds lists of any length. Save it as a 2-D array")
    if dataset.is_scale and dataset.ndim == 1:
        return Entry(dataset.shape, dataset.dtype, axes=(posixpath.basename(dataset.name),))
    axes = tuple(map(_axis_name, dataset.dims))
    return Entry(dataset.shape, dataset.dtype, axes=axes if any(axes) else ())


def _axis_name(axis: Any) -> str:
    try:
        return axis.label or (posixpath.basename(axis[0].name or "") if len(axis) else "")
    except (OSError, RuntimeError, KeyError):  # Copying a dataset leaves its scales behind.
        return ""
