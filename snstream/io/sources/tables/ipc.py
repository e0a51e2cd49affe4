"""Arrow IPC: the file form (Feather), and the stream form that Hugging Face datasets saves."""

import mmap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any

import pyarrow as pa

from snstream.io.sources.base import PIECE_BYTES, overlaps
from snstream.io.sources.stored import NoRowsError, advise_converting, damage_named, identify
from snstream.io.sources.tables.base import Batches, TableSource
from snstream.io.storage.places import Place
from snstream.io.storage.raw import open_binary


class IpcSource(TableSource):
    def __init__(self, place: Place, column: str | None, id_column: str | None) -> None:
        self.place = place
        self._size = identify(self, place)
        with self._open() as (file, release):
            self._stream = file.read(6) != b"ARROW1"
            self._mapped = False
            reader = self._reader(file)
            self.schema = reader.schema
            self._mapped = place.local and all(map(_lies_mapped, islice(self._all(reader), 1)))
            self._index(file, release)
        form = "Arrow IPC stream" if self._stream else "Arrow IPC file"
        self.facts = {"format": form, "batches": len(self._starts) - 1}
        self.find_vectors(self.schema, column, id_column)
        if self._mapped:
            self.cuts, self.read_bytes = None, 3 * PIECE_BYTES
        else:
            self.read_bytes += 2 * self._group_bytes
            advise_converting(self, "each pass decodes whole batches")

    def batches(self, names: Sequence[str], start: int, size: int) -> Batches:
        groups = [group for group, _, _ in overlaps(self._starts, start, self.n_rows)]
        with self._open() as (file, release):
            for group, whole in self._decode(file, names, groups):
                first = int(self._starts[group])
                for low in range(max(start - first, 0), len(whole), size):
                    yield first + low, whole.select(names).slice(low, size)
                    release()

    def _index(self, file: Any, release: Callable[[], None]) -> None:
        """Find each batch's first row and, in a stream, its first byte."""
        if not self.schema:
            raise NoRowsError(self.name)
        # Lengths come only with a decoded batch, so decode the column that is likely the least.
        least = min(self.schema, key=lambda field: field.type.num_fields)
        reader = self._reader(file, [least.name])
        sizes = []
        self._offsets = [file.tell()]
        for batch in self._all(reader):
            sizes.append(len(batch))
            self._offsets.append(file.tell())
            release()
        self.set_groups(sizes)

    def _decode(
        self, file: Any, names: Sequence[str], groups: list[int]
    ) -> Iterator[tuple[int, pa.RecordBatch]]:
        reader = self._reader(file, names)
        if not self._stream:
            return ((group, reader.get_batch(group)) for group in groups)
        # A stream can be entered at any batch, unless dictionaries lie in what comes before.
        if "dictionary" in str(self.schema.types):
            return enumerate(reader)
        file.seek(self._offsets[groups[0]])
        return enumerate(reader, groups[0])

    def _reader(self, file: Any, names: Sequence[str] = ()) -> Any:
        # Asked for only some fields, Arrow copies them even out of a map.
        fields = None if self._mapped else [self.schema.get_field_index(name) for name in names]
        options = pa.ipc.IpcReadOptions(included_fields=fields, use_threads=False)
        file.seek(0)
        return (pa.ipc.open_stream if self._stream else pa.ipc.open_file)(file, options=options)

    def _all(self, reader: Any) -> Iterator[pa.RecordBatch]:
        return reader if self._stream else map(reader.get_batch, range(reader.num_record_batches))

    @contextmanager
    def _open(self) -> Iterator[tuple[Any, Callable[[], None]]]:
        """The file, and a function that gives back the memory of the pages read so far."""
        with (
            damage_named(self.place, "Arrow IPC", pa.ArrowException),
            open_binary(self.place, self._size) as file,
        ):
            if not (self.place.local and self._size):
                yield file, lambda: None
                return
            # The map stays open for as long as any piece refers to it.
            mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
            yield pa.BufferReader(pa.py_buffer(mapped)), lambda: _release(mapped)


def _lies_mapped(batch: pa.RecordBatch) -> bool:
    """Whether a batch is used where it lies. What Arrow has inflated is writable."""
    buffers = [buffer for column in batch.columns for buffer in column.buffers() if buffer]
    return bool(buffers) and not any(buffer.is_mutable for buffer in buffers)


def _release(mapped: mmap.mmap) -> None:
    # Mapped pages count as resident memory. Dropped ones are read again if they are touched.
    if hasattr(mmap, "MADV_DONTNEED"):
        mapped.madvise(mmap.MADV_DONTNEED)
