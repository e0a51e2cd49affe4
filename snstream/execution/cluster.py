"""A pass on the workers of a Dask cluster. They read their own rows; only results travel."""

import copy
import itertools
import math
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, Generic, NamedTuple, TypeVar

import cloudpickle
import numpy as np
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

from snstream.execution.executor import Executor
from snstream.execution.job import Dataset, Job, read_ahead, run_span
from snstream.execution.plan import FAN_IN, Span, fold_tree
from snstream.execution.resources import Resources
from snstream.io.sources.arrays.dask_array import DaskSource, checked_block
from snstream.io.sources.base import Rows, Source
from snstream.io.sources.pieces import split_block
from snstream.io.sources.weights import DaskWeights
from snstream.io.sources.wrappers import RowRange
from snstream.io.storage.places import Place
from snstream.io.storage.raw import in_this_process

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
class _Work(Generic[T]):
    """What all tasks of a pass need. Dask places and spills it by its size."""

    job: Job[T]
    data: Dataset
    n_bytes: int

    def __sizeof__(self) -> int:
        return self.n_bytes


class ClusterExecutor(Executor):
    def __init__(
        self, data: Dataset, resources: Resources, verbose: bool = False, *, client: Any
    ) -> None:
        super().__init__(data, resources, verbose)
        self.client = client

    def reduce(self, job: Job[T], stage: str = "") -> T:
        from distributed import as_completed

        plan = self.build_graph(job)
        # Waiting on a task itself would hold its K x d result, so progress waits on a marker.
        markers = [_marker(key) for key, _ in plan.tasks] if self.verbose else []
        with self.showing(stage) as advance, self._running(plan, [plan.root, *markers]) as futures:
            sizes = {f.key: size for f, (_, size) in zip(futures[1:], plan.tasks, strict=False)}
            for future in as_completed(futures[1:], loop=self.client.loop):
                if future.status == "error":
                    break
                advance(sizes[future.key])
            return job.finish(futures[0].result())

    def stream(self, job: Job[T], stage: str = "") -> Iterator[T]:
        plan = self.build_graph(job)
        keys = [key for key, _ in plan.tasks]
        with self.showing(stage) as advance, self._running(plan, keys) as futures:
            for future, (_, n_rows) in zip(futures, plan.tasks, strict=True):
                yield future.result()
                future.release()
                advance(n_rows)

    def map(self, work: Callable[[Any], T], items: Sequence[Any], footprint: int) -> Iterator[T]:
        token = uuid.uuid4().hex
        shared = f"snstream-job-{token}"
        keys = [(f"snstream-map-{token}", index) for index in range(len(items))]
        layer: dict[Any, Any] = {shared: (cloudpickle.loads, cloudpickle.dumps(work))}
        layer |= {
            key: (partial(_applied, item), shared) for key, item in zip(keys, items, strict=True)
        }
        graph = HighLevelGraph.from_collections(token, MaterializedLayer(layer), [])
        with self._running(PassGraph(graph, [], None), keys) as futures:
            for future in futures:
                yield future.result()
                future.release()

    @property
    def n_threads(self) -> int:
        return sum(self.client.nthreads().values()) or _THREADS_TO_COME

    def sees(self, place: Place) -> bool:
        if not (place.local or in_this_process(place)):
            return True
        # The task makes an adaptive cluster start a worker.
        return all(self.map(Place.exists, [place], 0)) and all(
            self.client.run(place.exists).values()
        )

    def build_graph(self, job: Job[T]) -> PassGraph:
        """The tasks of one pass: each sums a subtree of the fixed order, and more sum those.

        The job is a task's result, not scattered data: so each worker fetches it once, and the
        scheduler can make it again when the worker that holds it dies.
        """
        token = uuid.uuid4().hex
        blocks, offset = dask_source_of(self.source)
        data = self.data if blocks is None else replace(self.data, source=_Absent(self.source))
        weights = data.weights if isinstance(data.weights, DaskWeights) else None
        data = data if weights is None else replace(data, weights=weights.holding({}))
        work = f"snstream-job-{token}"
        reads = (
            self._store_tasks(work) if blocks is None else self._block_tasks(work, blocks, offset)
        )
        layer: dict[Any, Any] = {work: (_unpacked, cloudpickle.dumps((job, data)))}
        tasks = []
        for index, ((run, *arguments), spans) in enumerate(reads):
            key = f"snstream-read-{token}", index
            if weights is not None:
                arguments[0] = _weighted_task(work, weights, spans)
            layer[key] = run, *arguments
            layer[_marker(key)] = bool, [key]
            tasks.append((key, sum(span.n_rows for span in spans)))
        keys = [key for key, _ in tasks]
        root = _add_sums(layer, keys, work, f"snstream-sum-{token}")
        placed = self._placement(layer, keys, blocks) if blocks and blocks.persisted else None
        inputs: list[Any] = [each.array for each in (blocks, weights and weights.blocks) if each]
        graph = HighLevelGraph.from_collections(token, MaterializedLayer(layer, placed), inputs)
        return PassGraph(graph, tasks, root)

    def _store_tasks(self, work: str) -> Iterator[tuple[Any, list[Span]]]:
        size = self._spans_per_task()
        for low in range(0, len(self.spans), size):
            spans = self.spans[low : low + size]
            yield (partial(_read_and_run, spans=spans), work), spans

    def _block_tasks(
        self, work: str, blocks: DaskSource, offset: int
    ) -> Iterator[tuple[Any, list[Span]]]:
        """One task for each span, since a task holds all its blocks at once."""
        name = blocks.array.name
        edges = np.cumsum([0, *blocks.array.chunks[0]]) - offset
        for span in self.spans:
            first = int(edges.searchsorted(span.start, side="right")) - 1
            stop = int(edges.searchsorted(span.stop))
            run = partial(_run_on_blocks, span=span, edges=edges[first : stop + 1].tolist())
            yield (run, work, [(name, index, 0) for index in range(first, stop)]), [span]

    def _placement(self, layer: dict[Any, Any], keys: list[Any], blocks: DaskSource) -> Any:
        """Annotations that send each task to its persisted block.

        Left to itself, the scheduler would copy blocks to whichever worker has the shortest queue.
        """
        from distributed import futures_of

        holders = self.client.who_has(futures_of(blocks.array))
        homes = {key: holders.get(layer[key][-1][0]) or None for key in keys}
        return {"workers": homes.get, "allow_other_workers": True}

    def _spans_per_task(self) -> int:
        """The largest subtree that still leaves several tasks for each thread."""
        wanted = _TASKS_PER_THREAD * self.n_threads
        level = int(math.log(max(len(self.spans) / wanted, 1), FAN_IN))
        return min(FAN_IN**level, _MOST_SPANS_PER_TASK)

    @contextmanager
    def _running(self, plan: PassGraph, keys: list[Any]) -> Iterator[list[Any]]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # the means, on purpose
            futures = self.client.get(plan.graph.cull(set(keys)), keys, sync=False)
        try:
            with _stepping_aside():
                yield futures
        finally:
            for future in futures:
                future.release()


def within_task() -> bool:
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return False
    return True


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


def holder_of(array: Any) -> Any:
    """The client of the futures that a Dask array rests on, or None."""
    from distributed import futures_of

    return next((future.client for future in futures_of(array)), None)


def dask_source_of(source: Source) -> tuple[DaskSource | None, int]:
    """The Dask array whose rows a source holds, or None, and the row at which the source starts."""
    if isinstance(source, RowRange):
        blocks, offset = dask_source_of(source.whole)
        return blocks, offset + source.start
    return (source if isinstance(source, DaskSource) else None), 0


class _Absent(Source):
    """Stands for a Dask array on the workers, which get its blocks but not its graph."""

    def __init__(self, source: Source) -> None:
        self.name, self.dtype = source.name, source.dtype
        self.offset = dask_source_of(source)[1]
        self.n_rows, self.n_columns = source.shape

    def read(self, start: int, stop: int, *, reuse: bool = False) -> Iterator[Rows]:
        raise TypeError("the blocks of a Dask array come as a task's arguments")

    def pieces(self, blocks: list[Any], edges: list[int], span: Span) -> Iterator[Rows]:
        """Cut the blocks as `DaskSource.read` does, so that the sums round alike."""
        for block, (low, high) in zip(blocks, itertools.pairwise(edges), strict=True):
            rows = range(self.offset + low, self.offset + high)
            block = checked_block(block, self.name, rows, self.n_columns)
            yield from split_block(
                block[max(span.start - low, 0) : span.stop - low], self.piece_rows
            )

    def locate(self, row: int) -> str:
        return super().locate(self.offset + row)


def _marker(key: tuple[str, int]) -> tuple[str, int]:
    return key[0].replace("read", "done", 1), key[1]


def _add_sums(layer: dict[Any, Any], keys: list[Any], work: str, name: str) -> Any:
    """Add the tasks that sum `keys` in the fixed tree, and return the key of its root."""
    level = 0
    while len(keys) > 1:
        groups = [keys[low : low + FAN_IN] for low in range(0, len(keys), FAN_IN)]
        keys = [(name, level, index) for index in range(len(groups))]
        layer.update({key: (_sum, work, group) for key, group in zip(keys, groups, strict=True)})
        level += 1
    return keys[0]


def _weighted_task(work: str, weights: DaskWeights, spans: list[Span]) -> tuple[Any, ...]:
    """It gives the work, with the blocks of weights that these spans need."""
    assert weights.blocks is not None
    indices = sorted({i for span in spans for i in weights.blocks_of(span.start, span.stop)})
    keys = [(weights.blocks.array.name, index, 0) for index in indices]
    return partial(_with_weights, indices=indices), work, keys


def _with_weights(work: _Work[T], blocks: list[Any], indices: list[int]) -> _Work[T]:
    assert isinstance(work.data.weights, DaskWeights)
    weights = work.data.weights.holding(dict(zip(indices, blocks, strict=True)))
    return replace(work, data=replace(work.data, weights=weights))


def _unpacked(pickled: bytes) -> _Work[Any]:
    job, data = cloudpickle.loads(pickled)
    return _Work(job, data, len(pickled))


def _applied(item: Any, work: Callable[[Any], T]) -> T:
    return work(item)


def _read_and_run(work: _Work[T], spans: Sequence[Span]) -> T:
    job, data = work.job, work.data

    def run(index: int, span: Span) -> T:
        read_ahead(data.source, spans, index)
        return run_span(job, data, span, data.source.read(span.start, span.stop, reuse=True))

    return fold_tree(itertools.starmap(run, enumerate(spans)), job.combine)


def _run_on_blocks(work: _Work[T], blocks: list[Any], span: Span, edges: list[int]) -> T:
    job, data = work.job, work.data
    assert isinstance(data.source, _Absent)
    return run_span(job, data, span, data.source.pieces(blocks, edges, span))


def _sum(work: _Work[T], results: list[T]) -> T:
    # A task may run again after a failure, so it must leave its inputs as they are.
    return reduce(work.job.combine, results[1:], copy.deepcopy(results[0]))
