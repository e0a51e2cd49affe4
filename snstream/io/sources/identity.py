"""Telling, with little reading, whether a source is the one that earlier work was done on."""

import hashlib
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from snstream.errors import DataError
from snstream.io.sources.base import Source
from snstream.io.sources.whole_rows import serialized
from snstream.io.storage import files
from snstream.io.storage.raw import stamp_in
from snstream.io.storage.staging import size_and_checksum


def identity_of(source: Source, all_columns: bool = False) -> str | None:
    """A digest of the vectors and the ids, or of all columns. None if only a pass could tell."""
    digest = hashlib.sha256(repr((source.id_column, source.side_columns)).encode())
    for part in source.parts:
        if (content := _content_of(part, all_columns)) is None:
            return None
        reading = part.shape, part.dtype.str, part.id_column, part.facts.get("column")
        digest.update(repr((content, reading, part.dimension_names)).encode())
    return digest.hexdigest()


def row_buffers(source: Source) -> Iterator[np.ndarray]:
    """The bytes of all rows, for a checksum. Checkpoints depend on their order."""
    for rows in source.read(0, source.n_rows):
        for array in (rows.indptr, rows.indices, rows.data) if source.sparse else (rows,):
            yield np.ascontiguousarray(array).view(np.uint8)


def _content_of(part: Source, all_columns: bool) -> object:
    if part.resident:
        checksum = 0
        for buffer in _buffers(part, all_columns):
            checksum = size_and_checksum([buffer], checksum)[1]
        return checksum
    if part.stamp is not None:
        # A copy can keep a file's size and time, but not the time at which its entry changed.
        is_file = part.location is not None and os.path.isfile(part.location)
        return part.location, part.stamp, is_file and os.stat(str(part.location)).st_ctime_ns
    if any(folder.on_web or getattr(folder.fs, "asynchronous", False) for folder in part.folders):
        return None
    try:
        listings = [sorted(files.listing(folder).items()) for folder in part.folders]
    except DataError:  # The right to read a store need not include that to list it.
        return None
    stamps = [(name, stamp_in(info)) for listing in listings for name, info in listing]
    return (part.location, stamps) if stamps and all(stamp for _, stamp in stamps) else None


def _buffers(part: Source, all_columns: bool) -> Iterator[Any]:
    if all_columns:
        for table in part.read_table(0, part.n_rows, part.piece_rows):
            yield serialized(table)
        return
    yield from row_buffers(part)
    if part.id_column is not None:
        for ids in part.read_column(part.id_column, 0, part.n_rows):
            yield serialized(pa.table({"id": ids}))
