"""HDF5 datasets, from a file's path or from the caller's open file."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa

from snstream.errors import DataError
from snstream.io.sources.arrays.archives import as_column, choose_arrays
from snstream.io.sources.base import PIECE_BYTES, Rows, Source
from snstream.io.sources.pieces import split_block
from snstream.io.sources.stored import CONVERT, damage_named, identify, open_binary
from snstream.io.storage.places import Place

_SIDE_ROWS = 8192


class Hdf5Source(Source):
    """A file that is given by its path is open only during a read, so others can write to it."""

    def __init__(self, target: Any, column: str | None, id_column: str | None) -> None:
        if isinstance(target, Place):
            self._size = identify(self, target)
        elif not target:
            raise DataError("X belongs to an HDF5 file that is closed")
        else:
            self.name = f"{target.file.filename} ({target.name})"
            if hasattr(target, "shape"):
                target, column = target.parent, column or target.name.rpartition("/")[2]
        self._target = target
        with self._open() as group:
            chosen = choose_arrays(self.name, self._datasets(group), column, id_column)
            self._path, self.id_column, self.side_columns = chosen
            self._measure(group[self._path])

    def read(self, start: int, stop: int, *, reuse: bool = False) -> Iterator[Rows]:
        with self._open() as group:
            dataset = group[self._path].astype(self.dtype)
            for low in range(start - start % self._step, stop, self._step):
                block = dataset[max(low, start) : min(low + self._step, stop)]
                yield from split_block(block, self.piece_rows)

    def read_column(self, name: str, start: int, stop: int) -> Iterator[pa.Array]:
        if name not in self.side_columns:
            yield from super().read_column(name, start, stop)
        with self._open() as group:
            for low in range(start, stop, _SIDE_ROWS):
                yield as_column(group[name][low : min(low + _SIDE_ROWS, stop)])

    def describe(self) -> dict[str, Any]:
        return self._facts

    def _measure(self, dataset: Any) -> None:
        (self.n_rows, self.n_columns), self.dtype = dataset.shape, dataset.dtype.newbyteorder("=")
        # Whole chunks are read together, so that none is inflated twice.
        chunk_rows = dataset.chunks[0] if dataset.chunks else 1
        self._step = chunk_rows * max(1, self.piece_rows // chunk_rows)
        self.read_bytes = int(2 * self._step * self.row_bytes) + 2 * PIECE_BYTES
        if dataset.chunks:
            self.cuts = np.append(np.arange(0, self.n_rows, self._step), self.n_rows)
        self._facts = {"format": "HDF5", "column": self._path, "chunks": dataset.chunks}
        if dataset.compression:
            cause = f"HDF5 inflates its {dataset.compression} chunks on one thread only"
            self._facts["advice"] = f"{cause}. {CONVERT}"

    def _datasets(self, group: Any) -> dict[str, Any]:
        found: dict[str, Any] = {}
        group.visititems(found.__setitem__)
        if any("pandas_type" in node.attrs for node in found.values()):
            raise DataError(
                f"{self.name} is a pandas store, which mixes ids with values. "
                "Load it with pandas.read_hdf and pass the frame, or save that as Parquet"
            )
        return {name: node for name, node in found.items() if getattr(node, "shape", None)}

    @contextmanager
    def _open(self) -> Iterator[Any]:
        if not isinstance(place := self._target, Place):
            yield self._target
            return
        try:
            import h5py
        except ImportError as error:
            raise DataError(f"cannot read {place}: install snstream's `hdf5` extra") from error
        with (
            damage_named(place, "HDF5"),
            open_binary(place, self._size) as raw,
            h5py.File(place.path if place.local else raw, "r") as file,
        ):
            yield file
