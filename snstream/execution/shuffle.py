"""Bringing together the rows of each group, through the files of a stage.

A task *spills* some tens of MB of rows as one file, in which they lie bucket after bucket. A
bucket is a range of groups, and is read back from all files in the order of the rows. A file is
cut at most 64 ways, so that no request is small. Buckets that are then still too large are spilled
again, in a further round. So the requests and the bytes of a round grow in step with the data.

Every file always holds the same, whoever writes it. A rerun goes on from those that are whole.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from snstream.execution.executor import Executor, RowsOf
from snstream.execution.plan import Span, rows_of_spans
from snstream.execution.resources import Resources
from snstream.io.storage.places import Place
from snstream.io.storage.raw import read_ranges
from snstream.io.storage.staging import Put, Receipt, Stage, tidy_away

FILE_BYTES = 64 << 20
"""What a file and a bucket aim at. A task holds a few times that, and stays below 1 GB."""
ONE_THREAD = Resources(2 * FILE_BYTES, 1)
"""What a task has for a search among its own rows."""
MOST_WAYS = 64
"""So a request fetches 1 MiB or more, and two rounds serve 275 GB."""
LEAST_FILE_BYTES, _LEAST_FILES = 4 << 20, 16
"""Less data gets smaller files, so that there is still work for several threads."""
_LEEWAY = 1.5
"""How far a file or a bucket may exceed its aim, since groups and spans are uneven."""
_BEFORE_ANOTHER_ROUND = 1.2
"""How much of that leeway is planned for. The rest is left for chance."""
_COPIES_HELD = 3
"""Of a file, as it is spilled: as placed, joined, and sorted."""
_FILES_PER_THREAD = 8
"""In a later round, so much is spilled at a time. It is soon removed, often unwritten."""


def file_bytes_for(n_bytes: float) -> int:
    return int(min(max(n_bytes / _LEAST_FILES, LEAST_FILE_BYTES), FILE_BYTES))


def most_bytes_for(n_bytes: float) -> int:
    return int(_LEEWAY * file_bytes_for(n_bytes))


class Placed(NamedTuple):
    table: pa.Table
    """Its last column is each row's group. A row may stand there several times, or not at all."""
    tally: Any = 0
    """Numbers that are summed over all rows."""


class Bucket(NamedTuple):
    groups: range
    folder: Place
    files: np.ndarray
    ranges: np.ndarray
    """(files, 2): its bytes in each."""
    sizes: np.ndarray
    """What those count for."""

    @property
    def n_bytes(self) -> int:
        return int(self.sizes.sum())

    def blocks(self, n_bytes: float) -> list[Self]:
        """Even stretches of it, in order, each of up to about `n_bytes`."""
        if not self.n_bytes:
            return []
        ends = np.cumsum(self.sizes)
        count = math.ceil(self.n_bytes / n_bytes)
        stops = np.searchsorted(ends, np.arange(1, count) * self.n_bytes / count) + 1
        cuts = np.unique([0, *stops, len(ends)])
        return [
            self._replace(files=self.files[a:b], ranges=self.ranges[a:b], sizes=self.sizes[a:b])
            for a, b in pairwise(cuts)
        ]

    def read(self) -> pa.Table:
        """Within each group, the rows keep the order in which they were placed."""
        contents = read_ranges(self.folder, self.files.tolist(), self.ranges.tolist())
        return pa.concat_tables(pa.ipc.open_stream(each).read_all() for each in contents)


class Spilled:
    """What the driver keeps of a round: the sum of the tallies, and a file's offsets."""

    def __init__(self, parts: Iterable[Receipt] = ()) -> None:
        self.tally = np.zeros(1)
        self._offsets: dict[tuple[int, ...], dict[str, np.ndarray]] = {}
        for part in parts:
            self.add(part)

    def add(self, part: Receipt) -> None:
        self.tally = self.tally + part.facts["tally"]
        alike = self._offsets.setdefault(tuple(part.facts["cuts"]), {})
        for file, offsets in part.facts["offsets"].items():
            alike[file] = np.array(offsets)

    def buckets(self, stage: Stage) -> list[Bucket]:
        buckets = []
        for cuts, alike in self._offsets.items():
            files = np.array(list(alike), object)
            offsets, counted = np.reshape(list(alike.values()), (-1, 2, len(cuts))).swapaxes(0, 1)
            for way, ends in enumerate(pairwise(cuts)):
                filled = offsets[:, way] < offsets[:, way + 1]
                ranges = offsets[filled, way : way + 2]
                sizes = counted[filled, way + 1] - counted[filled, way]
                buckets.append(Bucket(range(*ends), stage.folder, files[filled], ranges, sizes))
        return buckets


@dataclass(frozen=True)
class Shuffle:
    stage: Stage
    name: str
    n_groups: int
    n_bytes: float
    """An estimate of all that is spilled."""
    row_bytes: int = 0
    """What a row counts for, in place of its bytes in a file. Rows that leave their vectors in
    memory are then cut into the same files, buckets and blocks as rows that bring them along."""

    @property
    def file_bytes(self) -> int:
        return file_bytes_for(self.n_bytes)

    @property
    def most_bytes(self) -> int:
        """Only the bucket of a single group is larger."""
        return most_bytes_for(self.n_bytes)

    def spill_rows(
        self,
        executor: Executor,
        placing: Callable[[Sequence[Span]], Iterable[Placed]],
        name: str,
        n_bytes: float,
        spilled: Spilled,
    ) -> None:
        """Spill the executor's rows, about `n_bytes` in all, in runs of spans that fill a file."""
        spans = executor.spans
        rows_per_file = executor.source.n_rows * self.file_bytes / max(n_bytes, 1)
        files = [int((span.start + span.stop) / 2 / rows_per_file) for span in spans]
        cuts = [*np.unique(files, return_index=True)[1], len(spans)]
        runs = {f"{name}-{spans[low].start}": spans[low:high] for low, high in pairwise(cuts)}
        parts = self.spill(executor, placing, runs, executor.source.read_bytes, rows_of_spans)
        with executor.showing("regrouping") as advance:
            for part, run in zip(parts, runs.values(), strict=True):
                spilled.add(part)
                advance(run[-1].stop - run[0].start)

    def spill(
        self,
        executor: Executor,
        placing: Callable[[Any], Iterable[Placed]],
        items: Mapping[str, Any],
        footprint: int,
        rows: RowsOf = None,
    ) -> Iterator[Receipt]:
        """The first round: a part for each named item, with the rows that `placing` gives for it.

        `footprint` is what `placing` itself holds, and `rows` what it reads of the source.
        """
        cuts = self._cuts(range(self.n_groups), self.n_bytes)
        tasks = [(f"{self.name}/{name}", item, cuts) for name, item in items.items()]
        reads = rows and (lambda task: rows(task[1]))
        footprint += _COPIES_HELD * self.file_bytes
        return executor.map(partial(self._spill, placing), tasks, footprint, reads)

    def buckets(self, executor: Executor, spilled: Spilled) -> Iterator[list[Bucket]]:
        """All buckets, some at a time and in no order. They last until the next are asked for."""
        buckets = spilled.buckets(self.stage)
        if ready := [bucket for bucket in buckets if not self._is_crowded(bucket)]:
            yield ready
        crowded = [bucket for bucket in buckets if self._is_crowded(bucket)]
        while crowded:
            enough = _FILES_PER_THREAD * executor.n_threads * self.file_bytes
            count = np.searchsorted(np.cumsum([each.n_bytes for each in crowded]), enough) + 1
            wave, crowded = crowded[:count], crowded[count:]
            yield from self.buckets(executor, self._spill_again(executor, wave))
            for bucket in wave:
                tidy_away(self.stage.place(self._folder_of(bucket)))

    def _is_crowded(self, bucket: Bucket) -> bool:
        return len(bucket.groups) > 1 and bucket.n_bytes > self.most_bytes

    def _spill_again(self, executor: Executor, wave: list[Bucket]) -> Spilled:
        tasks = [
            (f"{self._folder_of(bucket)}/{index}", block, self._cuts(bucket.groups, bucket.n_bytes))
            for bucket in wave
            for index, block in enumerate(bucket.blocks(self.file_bytes))
        ]
        work = partial(self._spill, _as_it_lies)
        return Spilled(executor.map(work, tasks, _COPIES_HELD * self.file_bytes))

    def _folder_of(self, bucket: Bucket) -> str:
        return f"{self.name}/groups-{bucket.groups.start}-{bucket.groups.stop}"

    def _cuts(self, groups: range, n_bytes: float) -> list[int]:
        """As few rounds as will do, each with as few ways."""
        wanted = min(n_bytes / self.file_bytes, len(groups))
        n_rounds = 1
        while _BEFORE_ANOTHER_ROUND * MOST_WAYS**n_rounds < wanted:
            n_rounds += 1
        ways = min(max(math.ceil(wanted ** (1 / n_rounds)), 1), MOST_WAYS)
        return [groups.start + -(-way * len(groups) // ways) for way in range(ways + 1)]

    def _spill(
        self, placing: Callable[[Any], Iterable[Placed]], task: tuple[str, Any, list[int]]
    ) -> Receipt:
        name, item, cuts = task

        def fill(put: Put) -> dict[str, Any]:
            offsets: dict[str, list[list[int]]] = {}
            tally = np.zeros(1)
            held: list[pa.Table] = []

            def flush() -> None:
                file = f"{name}-{len(offsets)}"
                offsets[file] = self._put_sorted(put, file, held, cuts)

            n_held = 0
            for placed in placing(item):
                if n_held > self.most_bytes:
                    flush()
                    n_held = 0
                held.append(placed.table)
                n_held += self.row_bytes * len(placed.table) or placed.table.nbytes
                tally = tally + placed.tally
                del placed
            if held:
                flush()
            return {"cuts": cuts, "offsets": offsets, "tally": tally.tolist()}

        return self.stage.once(name, fill)

    def _put_sorted(
        self, put: Put, file: str, tables: list[pa.Table], cuts: list[int]
    ) -> list[list[int]]:
        """Write the rows bucket by bucket. `tables` is emptied, for room.

        Returns the buckets' offsets: in the file, and in the bytes that the rows count for.
        """
        table = pa.concat_tables(tables).combine_chunks()
        tables.clear()
        ways = np.searchsorted(cuts, table.column(table.num_columns - 1).to_numpy(), "right") - 1
        order = np.argsort(ways.astype(np.int16), kind="stable")
        edges = np.searchsorted(ways[order], range(len(cuts)))
        table, sink, offsets = table.take(order), _Buffers(), [0]
        for low, high in pairwise(edges):
            if low < high:
                with pa.ipc.new_stream(sink, table.schema) as writer:
                    writer.write_table(table.slice(low, high - low))
            offsets.append(sink.n_bytes)
        put(file, sink.buffers)
        return [offsets, (self.row_bytes * edges).tolist() if self.row_bytes else offsets]


class _Buffers:
    """A file to which Arrow hands its columns without copying them."""

    closed = False

    def __init__(self) -> None:
        self.buffers: list[Any] = []
        self.n_bytes = 0

    def write(self, buffer: Any) -> None:
        self.buffers.append(buffer)
        self.n_bytes += len(buffer)


def _as_it_lies(block: Bucket) -> Iterator[Placed]:
    yield Placed(block.read())
