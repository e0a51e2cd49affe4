"""Telling, with little reading, that a source is as it was: for a stage, or before publishing."""

import hashlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from snstream.errors import DataError, MissingFileError
from snstream.io.sources.base import Rows, Source
from snstream.io.sources.whole_rows import serialized
from snstream.io.storage.raw import size_and_stamp
from snstream.io.storage.staging import size_and_checksum


class Watch:
    """Begun before sources are read, and checked before anything that follows is published.

    It looks at the vectors and the ids, or at all columns. Rows that are appended meanwhile to a
    store or a table are no change.
    """

    def __init__(self, *sources: Source, all_columns: bool = False) -> None:
        self._sources, self._all_columns = sources, all_columns
        self._parts = [part for source in sources for part in source.parts]
        self._states = [None if part.resident else self._state_of(part) for part in self._parts]

    def check(self) -> None:
        for file_system in {part.file.fs for part in self._parts if part.file}:
            file_system.invalidate_cache()
        for part, state in zip(self._parts, self._states, strict=True):
            if state is not None and not self._is_as_before(part, state):
                raise DataError(
                    f"{part.name} has changed since it was opened, so no result was kept: run again"
                )

    def identity(self) -> str | None:
        """A digest of what is watched. None if only a pass could tell."""
        digest = hashlib.sha256(
            repr([(s.id_column, s.side_columns) for s in self._sources]).encode()
        )
        for part, state in zip(self._parts, self._states, strict=True):
            if (state := self._state_of(part) if part.resident else state) is None:
                return None
            reading = part.shape, part.dtype.str, part.facts.get("column"), part.dimension_names
            digest.update(repr((state, part.location, reading)).encode())
        return digest.hexdigest()

    def _is_as_before(self, part: Source, state: object) -> bool:
        try:
            same_file = part.file is None or size_and_stamp(part.file)[1] == part.stamp
        except MissingFileError:
            return False
        return same_file and self._state_of(part) == state

    def _state_of(self, part: Source) -> object:
        """Its seal, and a checksum of the rows beyond that."""
        ids = [] if part.id_column is None else [part.id_column]
        columns = part.side_columns if self._all_columns else ids
        seal = part.seal(part.n_rows, columns)
        if not (seal.stamp or part.resident):
            return None
        checksum = 0
        for buffer in _buffers(part, seal.n_rows, columns) if seal.n_rows < part.n_rows else ():
            checksum = size_and_checksum([buffer], checksum)[1]
        return seal, checksum


def row_digest(row: Rows) -> str:
    arrays = [row] if isinstance(row, np.ndarray) else [row.indices, row.data]
    values = b"".join(np.asarray(array, "<f8").tobytes() for array in arrays)
    return hashlib.sha256(values).hexdigest()[:16]


def read_digest(source: Source, row: int) -> str:
    return row_digest(next(iter(source.read(row, row + 1))))


def row_buffers(source: Source, start: int = 0) -> Iterator[np.ndarray]:
    for rows in source.read(start, source.n_rows):
        for array in (rows.indptr, rows.indices, rows.data) if source.sparse else (rows,):
            yield np.ascontiguousarray(array).view(np.uint8)


def _buffers(part: Source, start: int, columns: Sequence[str]) -> Iterator[Any]:
    yield from row_buffers(part, start)
    for name in columns:
        for values in part.read_column(name, start, part.n_rows):
            yield serialized(pa.table({name: values}))
