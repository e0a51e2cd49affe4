"""Bringing together the rows of each group, through files beside an output.

Each segment of a source becomes one file, in which its rows lie bucket after bucket. A bucket is a
range of groups, and is read back from all files in the order of the rows. Every file appears in
one step and always holds the same, so a rerun or a second worker needs only to look for it.
"""

import hashlib
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from snstream.errors import DataError
from snstream.execution.executor import Executor
from snstream.execution.job import Dataset, Piece, segments_of
from snstream.execution.local import LocalExecutor
from snstream.execution.plan import Span
from snstream.io.storage import folders
from snstream.io.storage.places import Place
from snstream.io.storage.retry import retrying
from snstream.io.storage.temporary import scratch_folder

BUCKET_BYTES, _MOST_BUCKETS = 32 << 20, 2048
_SPILL_COPIES = 3
_RESUMABLE = "/resumable"


class Placed(NamedTuple):
    """A segment's rows for the shuffle. A row may stand there several times, or not at all."""

    table: pa.Table
    groups: np.ndarray
    """For each row of the table, rising."""


Placing = Callable[[Dataset, Span], Iterator[Placed]]
"""Gives one result for each segment of a span."""


def pieces_by_segment(data: Dataset, span: Span) -> Iterator[Iterator[Piece]]:
    return segments_of(data, span, data.source.read(span.start, span.stop, reuse=True))


class Bucket(NamedTuple):
    number: int
    groups: range
    folder: Place
    names: list[str]
    ranges: np.ndarray
    """(files, 2): its bytes in each."""

    @property
    def n_bytes(self) -> int:
        return int(np.diff(self.ranges).sum())

    def blocks(self, n_bytes: int) -> Iterator[pa.Table]:
        """Its rows, about `n_bytes` at a time. Within each group they keep the source's order."""
        tables, held = [], 0
        for name, (start, stop) in zip(self.names, self.ranges.tolist(), strict=True):
            if start < stop:
                data = _read(self.folder.extended(f"/{name}"), start, stop)
                tables.append(pa.ipc.open_stream(data).read_all())
                held += stop - start
            if held >= n_bytes:
                yield pa.concat_tables(tables)
                tables, held = [], 0
        if tables:
            yield pa.concat_tables(tables)


@dataclass(frozen=True)
class Shuffle:
    folder: Place
    n_groups: int
    n_buckets: int

    @classmethod
    def of(cls, folder: Place, n_groups: int, n_bytes: float, also_needed: float = 0) -> "Shuffle":
        """For about `n_bytes` of rows. A disk without room for them is refused at once."""
        if lack := lack_of_room(folder, n_bytes + also_needed):
            raise DataError(f"regrouping the rows {lack}. Name an output on a larger disk")
        return cls(folder, n_groups, bucket_count(n_groups, n_bytes))

    def spill(self, executor: Executor, placing: Placing, name: str, row_bytes: float) -> list[str]:
        """Write the files of the executor's rows that are not yet there, and return all names."""
        present = self.whole_files(name)
        spans = [span for span in executor.spans if not present.issuperset(_names(name, span))]
        longest = max((span.n_rows // span.n_segments for span in spans), default=0)
        footprint = executor.source.read_bytes + int(_SPILL_COPIES * longest * row_bytes)
        work = partial(self._spill_span, executor.data, placing, name)
        with executor.showing("regrouping", sum(span.n_rows for span in spans)) as advance:
            for n_rows in executor.map(work, spans, footprint):
                advance(n_rows)
        return [each for span in executor.spans for each in _names(name, span)]

    def write(self, name: str, placed: Placed) -> None:
        edges = np.searchsorted(placed.groups, self._first_groups).tolist()
        parts = [_serialized(placed.table[a:b]) if a < b else b"" for a, b in pairwise(edges)]
        offsets = np.cumsum([8 * len(edges), *map(len, parts)]).astype("<i8")
        folders.put(self.folder.extended(f"/{name}"), [offsets.tobytes(), *parts])

    def buckets(self, names: list[str]) -> list[Bucket]:
        offsets = np.array([self._offsets(name) for name in names])
        return [
            Bucket(i, range(*ends), self.folder, names, offsets[:, i : i + 2])
            for i, ends in enumerate(pairwise(self._first_groups))
        ]

    @property
    def _first_groups(self) -> list[int]:
        return [-(-i * self.n_groups // self.n_buckets) for i in range(self.n_buckets + 1)]

    def _offsets(self, name: str) -> np.ndarray:
        head = _read(self.folder.extended(f"/{name}"), 0, 8 * (self.n_buckets + 1))
        return np.frombuffer(head, "<i8")

    def whole_files(self, prefix: str) -> set[str]:
        """After a power cut a file may be there, yet short."""
        sizes, least = folders.files_in(self.folder), 8 * (self.n_buckets + 1)
        own = (
            name for name, size in sizes.items() if name.startswith(f"{prefix}-") and size >= least
        )
        return {name for name in own if self._offsets(name)[-1] == sizes[name]}

    def _spill_span(self, data: Dataset, placing: Placing, prefix: str, span: Span) -> int:
        for name, placed in zip(_names(prefix, span), placing(data, span), strict=True):
            self.write(name, placed)
        return span.n_rows


def bucket_count(n_groups: int, n_bytes: float) -> int:
    return int(np.clip(n_bytes / BUCKET_BYTES, 1, min(n_groups, _MOST_BUCKETS)))


def lack_of_room(folder: Place, n_bytes: float) -> str | None:
    """What to say if a workspace cannot grow to that size."""
    needed = 1.1 * n_bytes - sum(folders.files_in(folder).values())
    if not folder.local or needed <= (free := shutil.disk_usage(folder.path).free):
        return None
    return (
        f"needs about {needed / 1e9:,.1f} GB in {folder.parent.parent.path}, but "
        f"{free / 1e9:,.1f} GB are free"
    )


def _names(prefix: str, span: Span) -> list[str]:
    return [f"{prefix}-{stop}" for stop in span.segment_stops]


def as_table(*arrays: np.ndarray) -> pa.Table:
    """Vectors and matrices of numbers, without a copy."""
    columns = [
        pa.FixedSizeListArray.from_arrays(each.ravel(), each.shape[1]) if each.ndim > 1 else each
        for each in arrays
    ]
    return pa.table(columns, list(map(str, range(len(arrays)))))


def as_arrays(table: pa.Table) -> list[np.ndarray]:
    return [
        column.flatten().to_numpy().reshape(len(table), -1)
        if pa.types.is_nested(column.type)
        else column.to_numpy()
        for column in (each.combine_chunks() for each in table.columns)
    ]


def _serialized(table: pa.Table) -> pa.Buffer:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue()


def _read(place: Place, start: int, stop: int) -> bytes:
    data = retrying(partial(place.fs.cat_file, place.path, start=start, end=stop), place)
    if len(data) != stop - start:
        raise DataError(f"{place} was cut short while it was in use")
    return data


def reaching(executors: list[Executor], shared_folder: bool = True) -> list[Executor]:
    """The executors, if their workers can read all rows and the folder; and else this process."""
    if shared_folder and all(each.source.portable for each in executors):
        return executors
    return list(map(on_threads, executors))


def on_threads(executor: Executor) -> Executor:
    return LocalExecutor(executor.data, executor.resources, executor.verbose)


@contextmanager
def workspace(output: Place | None, *identity: object) -> Iterator[Place]:
    """A hidden folder beside the output, or else a temporary one. Only a run that is killed or
    interrupted leaves it, and the next one with the same output and identity goes on in it."""
    if output is None:
        with scratch_folder() as scratch, workspace(scratch.extended("/work")) as folder:
            yield folder
        return
    digest = hashlib.sha256(repr(identity).encode()).hexdigest()[:24]
    folder = folders.staging_of(output).extended(f"/{digest}")
    folders.restore(output)
    if not folder.extended(_RESUMABLE).exists():
        folders.clear_staging(output)
        folders.make_folder(folder)
        folders.put(folder.extended(_RESUMABLE), b"")
    try:
        yield folder
    except Exception:
        _discard(folder, output)
        raise
    _discard(folder, output)


def close(folder: Place) -> None:
    """Call it before anything leaves a workspace, so that no run goes on from what is left."""
    folders.remove(folder.extended(_RESUMABLE))


def _discard(folder: Place, output: Place) -> None:
    close(folder)
    folders.clear_staging(output)
