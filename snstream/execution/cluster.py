"""A pass on the workers of a Dask cluster. They read their own rows; only results travel."""

import asyncio
import copy
import itertools
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, Generic, NamedTuple, TypeVar

import cloudpickle
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

from snstream.execution.executor import Executor, RowsOf
from snstream.execution.job import Dataset, Job, read_ahead, run_span
from snstream.execution.plan import FAN_IN, Span, fold_tree, rows_of_spans
from snstream.execution.resources import Resources
from snstream.io.sources.dask.blocks import lending
from snstream.io.sources.dask.clients import within_task

T = TypeVar("T")

_TASKS_PER_THREAD = 6
"""More would even out slow workers, and fewer would spare the scheduler."""
_THREADS_TO_COME = 16
"""For a cluster without workers. An adaptive one grows only as far as there are tasks."""
_MOST_SPANS_PER_TASK = FAN_IN**2


class PassGraph(NamedTuple):
    graph: HighLevelGraph
    tasks: list[tuple[Any, int]]
    """The key of each task that reads rows, and how many it reads."""
    root: Any


@dataclass(frozen=True)
class _Shared(Generic[T]):
    """What all tasks of a graph need. Dask places and spills it by its size."""

    content: T
    n_bytes: int

    def __sizeof__(self) -> int:
        return self.n_bytes


class _Tasks:
    """A graph in the making, whose tasks each get one shared object.

    That is a task's result, not scattered data: so each worker fetches it once, and the scheduler
    can make it again when the worker that holds it dies.
    """

    def __init__(self, shared: object, data: Dataset) -> None:
        self.data, self.token = data, uuid.uuid4().hex
        self.shared = f"snstream-job-{self.token}"
        self.layer: dict[Any, Any] = {self.shared: (_unpacked, cloudpickle.dumps(shared))}
        self.first_blocks: dict[Any, Any] = {}
        self.ranks: dict[Any, int] = {}

    def add(self, kind: str, run: Callable[[Any], Any], rows: range = range(0)) -> Any:
        """A task that is lent the Dask blocks of these rows. Earlier ones run first."""
        key = f"snstream-{kind}-{self.token}", len(self.ranks)
        blocks = self.data.block_keys(rows.start, rows.stop) if rows else []
        self.layer[key] = partial(_run_with, run, blocks), self.shared, blocks
        self.first_blocks[key], self.ranks[key] = next(iter(blocks), None), len(self.ranks)
        return key

    def add_sum(self, keys: list[Any]) -> Any:
        key = f"snstream-sum-{self.token}", len(self.layer)
        self.layer[key] = _sum, self.shared, keys
        return key

    def graph(self, client: Any) -> HighLevelGraph:
        inputs = self.data.blocks if any(self.first_blocks.values()) else []
        below = HighLevelGraph.merge(*(each.graph for each in inputs))
        notes: dict[str, Any] = {"priority": self._priority}
        if any(each.holder for each in inputs):
            # Left to itself, the scheduler would copy persisted blocks to the shortest queue.
            holders = client.who_has()
            homes = {key: holders.get(block) or None for key, block in self.first_blocks.items()}
            notes |= {"workers": homes.get, "allow_other_workers": True}
        layers = {**below.layers, self.token: MaterializedLayer(self.layer, notes)}
        return HighLevelGraph(layers, {**below.dependencies, self.token: set(below.layers)})

    @property
    def _priority(self) -> Callable[[Any], int]:
        """Sums go before all, since they free memory."""
        count = len(self.ranks)
        return {key: count - self.ranks.get(key, -1) for key in self.layer}.__getitem__


class ClusterExecutor(Executor):
    def __init__(
        self, data: Dataset, resources: Resources, verbose: bool = False, *, client: Any
    ) -> None:
        super().__init__(data, resources, verbose)
        self.client = client

    def reduce(self, job: Job[T], stage: str = "") -> T:
        from distributed import as_completed

        graph, tasks, root = self.build_graph(job)
        # Waiting on a task itself would hold its K x d result, so progress waits on a marker.
        sizes = {_marker(key): n_rows for key, n_rows in tasks if self.verbose}
        with self.showing(stage) as advance, self._running(graph, [root, *sizes]) as futures:
            for future in as_completed(futures[1:], loop=self.client.loop):
                if future.status == "error":
                    break
                advance(sizes[future.key])
            return job.finish(futures[0].result())

    def stream(self, job: Job[T], stage: str = "") -> Iterator[T]:
        graph, tasks, _ = self.build_graph(job)
        keys = [key for key, _ in tasks]
        with self.showing(stage) as advance, self._running(graph, keys) as futures:
            for future, (_, n_rows) in zip(futures, tasks, strict=True):
                yield future.result()
                future.release()
                advance(n_rows)

    def map(
        self, work: Callable[[Any], T], items: Sequence[Any], footprint: int, rows: RowsOf = None
    ) -> Iterator[T]:
        tasks = _Tasks(work, self.data)
        keys = [
            tasks.add("map", partial(_applied, item), rows(item) if rows else range(0))
            for item in items
        ]
        with self._running(tasks.graph(self.client), keys) as futures:
            for future in futures:
                yield future.result()
                future.release()

    @property
    def n_threads(self) -> int:
        return sum(self.client.nthreads().values()) or _THREADS_TO_COME

    def everywhere(self, check: Callable[[], bool]) -> bool:
        if not self.client.nthreads():  # The task makes an adaptive cluster start a worker.
            list(self.map(bool, [0], 0))
        # A worker that dies meanwhile gives an error in place of its answer.
        return False not in self.client.run(_off_the_loop, check, on_error="return").values()

    def build_graph(self, job: Job[T]) -> PassGraph:
        """The tasks of one pass: each sums a subtree of the fixed order, and more sum those."""
        tasks, reading, n_threads = _Tasks((job, self.data), self.data), [], self.n_threads

        def add_subtree(low: int, size: int) -> Any:
            if size > 1 and not self._is_one_task(low, size, n_threads):
                lows = range(low, min(low + size, len(self.spans)), size // FAN_IN)
                keys = [add_subtree(first, size // FAN_IN) for first in lows]
                return tasks.add_sum(keys) if keys[1:] else keys[0]
            spans = self.spans[low : low + size]
            key = tasks.add("read", partial(_read_and_run, spans), rows_of_spans(spans))
            tasks.layer[_marker(key)] = bool, [key]
            reading.append((key, sum(span.n_rows for span in spans)))
            return key

        sizes = (FAN_IN**level for level in itertools.count())
        root = add_subtree(0, next(size for size in sizes if size >= len(self.spans)))
        return PassGraph(tasks.graph(self.client), reading, root)

    def _is_one_task(self, low: int, size: int, n_threads: int) -> bool:
        """A long one must leave the other threads as much to do, so that all end together."""
        if size > _MOST_SPANS_PER_TASK or self.data.blocks:  # A task holds all its blocks at once.
            return False
        are_many = len(self.spans) >= _TASKS_PER_THREAD * n_threads * size
        return are_many or len(self.spans) - low >= (n_threads + 1) * size

    @contextmanager
    def _running(self, graph: HighLevelGraph, keys: list[Any]) -> Iterator[list[Any]]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # the means, on purpose
            futures = self.client.get(graph.cull(set(keys)), keys, sync=False)
        try:
            with _stepping_aside():
                yield futures
        finally:
            for future in futures:
                future.release()


@contextmanager
def _stepping_aside() -> Iterator[None]:
    """Within a task, leave its thread's place to the tasks that it waits for."""
    from distributed import rejoin, secede

    with ExitStack() as afterwards:
        if within_task():
            with suppress(KeyError):  # the caller has seceded already
                secede()
                afterwards.callback(rejoin)
        yield


async def _off_the_loop(check: Callable[[], bool]) -> bool:
    """A slow disk or store must not stop a worker's heartbeat."""
    return await asyncio.to_thread(check)


def _marker(key: tuple[str, int]) -> tuple[str, int]:
    return key[0].replace("read", "done", 1), key[1]


def _unpacked(pickled: bytes) -> _Shared[Any]:
    return _Shared(cloudpickle.loads(pickled), len(pickled))


def _run_with(run: Callable[[Any], T], keys: list[Any], shared: _Shared[Any], blocks: Any) -> T:
    with lending(dict(zip(keys, blocks, strict=True))):
        return run(shared.content)


def _applied(item: Any, work: Callable[[Any], T]) -> T:
    return work(item)


def _read_and_run(spans: Sequence[Span], work: tuple[Job[T], Dataset]) -> T:
    job, data = work

    def run(index: int, span: Span) -> T:
        read_ahead(data.source, spans, index)
        return run_span(job, data, span, data.source.read(span.start, span.stop, reuse=True))

    return fold_tree(itertools.starmap(run, enumerate(spans)), job.absorb)


def _sum(shared: _Shared[tuple[Job[T], Dataset]], results: list[T]) -> T:
    # A task may run again after a failure, so it must leave its inputs as they are.
    return reduce(shared.content[0].combine, results[1:], copy.deepcopy(results[0]))
