"""A pass on this process's threads, within a memory budget."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial, reduce
from itertools import islice
from typing import Any, TypeVar

from snstream.execution.executor import Executor, RowsOf
from snstream.execution.job import Dataset, Job, read_ahead, run_segment, run_span, segments_of
from snstream.execution.plan import Span, fold_tree
from snstream.execution.resources import MODEL_COPIES, Resources
from snstream.io.sources.base import Rows

T = TypeVar("T")

_FAR_AHEAD = 2
"""Spans for each thread that may run ahead of a slow one. Each holds a result in memory."""
_READERS_PER_CORE = 4
"""On an object store, threads spend most of their time waiting."""

_callers = threading.local()


class LocalExecutor(Executor):
    """Keeps the first spans that it reads, as far as the budget allows, for later passes."""

    def __init__(
        self, data: Dataset, resources: Resources, verbose: bool = False, keep: bool = False
    ) -> None:
        super().__init__(data, resources, verbose)
        # The system's own cache holds a plain local file, and a copy costs more than it saves.
        source = data.source
        self.keep = keep and not source.resident and (source.remote or source.cuts is not None)
        self._kept: dict[Span, list[Rows]] = {}

    def reduce(self, job: Job[T], stage: str = "") -> T:
        return job.finish(fold_tree(self.stream(job, stage), job.absorb))

    def stream(self, job: Job[T], stage: str = "") -> Iterator[T]:
        n_threads, shared = self._choose_threads(job)
        keep_until = self._make_room(job, n_threads)
        results: Iterator[T]
        if shared:
            results = (self._share(job, span, n_threads, keep_until) for span in self.spans)
        else:
            run = partial(self._run, job, n_threads, keep_until)
            tasks = (partial(run, index) for index in range(len(self.spans)))
            # A thread that is held up stalls the others unless they may run ahead of it.
            far = _FAR_AHEAD * n_threads
            room = min(self.resources.memory // 16, 1 << 27)
            ahead = far if 0 < far * job.footprint <= room else 1
            results = in_order(tasks, n_threads if len(self.spans) > 1 else 1, ahead)
        with self.showing(stage) as advance:
            for span in self.spans:
                yield next(results)
                advance(span.n_rows)

    def map(
        self, work: Callable[[Any], T], items: Sequence[Any], footprint: int, rows: RowsOf = None
    ) -> Iterator[T]:
        affordable = (self.resources.memory - self.reserved) // max(footprint, 1)
        n_threads = max(min(self.resources.n_threads, affordable, len(items)), 1)
        return in_order((partial(work, item) for item in items), n_threads, 4 * n_threads)

    def _run(self, job: Job[T], n_threads: int, keep_until: int, index: int) -> T:
        if (span := self.spans[index]) not in self._kept:
            read_ahead(self.source, self.spans, index, n_threads)
        return run_span(job, self.data, span, self._blocks(span, keep_until, reuse=True))

    def _share(self, job: Job[T], span: Span, n_threads: int, keep_until: int) -> T:
        """Read a large span here, and hand its segments to the threads."""
        segments = segments_of(self.data, span, self._blocks(span, keep_until, reuse=False))
        tasks = (partial(run_segment, job, list(pieces)) for pieces in segments)
        return reduce(job.absorb, in_order(tasks, n_threads))

    def _blocks(self, span: Span, keep_until: int, reuse: bool) -> Iterable[Rows]:
        if span.stop > keep_until:
            return self.data.read(span.start, span.stop, reuse)
        if span not in self._kept:
            self._kept[span] = list(self.data.read(span.start, span.stop))
        return self._kept[span]

    def _choose_threads(self, job: Job[T]) -> tuple[int, bool]:
        """The number of threads, and whether they share each span rather than take one each."""
        source, cores = self.source, self.resources.n_threads
        room = max(self.resources.memory - self.reserved - MODEL_COPIES * job.footprint, 32 << 20)
        wanted = cores * _READERS_PER_CORE if source.remote else cores
        reading = 0 if source.resident else source.read_bytes
        readers = max(min(wanted, room // max(reading + job.footprint, 1)), 1)
        largest = max((span.n_segments for span in self.spans), default=1)
        if largest >= 2 and (readers < cores or len(self.spans) < min(4 * cores, 2 * largest)):
            segment = self.spans[0].n_rows // self.spans[0].n_segments * source.row_bytes
            return max(min(cores, int(room // max(segment + job.footprint, 1)) - 1), 1), True
        return readers, False

    def _make_room(self, job: Job[T], n_threads: int) -> int:
        """The row up to which spans are kept during this pass. Those beyond it are let go."""
        if not self.keep:
            return 0
        free = self.resources.memory - self.reserved
        free -= (MODEL_COPIES + n_threads + 2) * job.footprint
        if free < self.source.n_rows * self.source.row_bytes:
            # Keeping a part saves only that part of the reading, so it is not worth a close call:
            # decoders and the allocator hold on to more than is being read.
            free = (free - 2 * (n_threads + 1) * self.source.read_bytes) // 2
        keep_until = int(free / self.source.row_bytes)
        self._kept = {span: rows for span, rows in self._kept.items() if span.stop <= keep_until}
        return keep_until


def in_order(tasks: Iterable[Callable[[], T]], n_threads: int, ahead: int = 1) -> Iterator[T]:
    """Run the tasks on threads and yield their results in order. Up to `ahead` of them wait."""
    if n_threads == 1:
        yield from (task() for task in tasks)
        return
    pool = _pool(n_threads)
    waiting = iter(tasks)
    flying: deque[Future[T]] = deque(map(pool.submit, islice(waiting, n_threads + ahead)))
    try:
        while flying:
            yield flying.popleft().result()
            flying.extend(map(pool.submit, islice(waiting, 1)))
    finally:
        for future in flying:
            if not future.cancel():
                future.exception()  # waits, so that nothing writes after an error is reported


def meanwhile(task: Callable[[], T], n_threads: int) -> Callable[[], T]:
    """Start a task on a further thread, if there may be one. Returns what gets its result."""
    if n_threads == 1:
        return task
    pool = ThreadPoolExecutor(1, "snstream")
    future = pool.submit(task)
    pool.shutdown(wait=False)
    return future.result


def _pool(n_threads: int) -> ThreadPoolExecutor:
    """The calling thread's pool. It lasts from pass to pass, as does its threads' scratch space."""
    key = n_threads, threading.get_native_id()  # a forked child must not use its parent's
    if getattr(_callers, "key", None) != key:
        _callers.key, _callers.pool = key, ThreadPoolExecutor(n_threads, "snstream")
    return _callers.pool
