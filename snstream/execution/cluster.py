"""A pass on the workers of a Dask cluster. They read their own rows; only results travel."""

from __future__ import annotations

import copy
import math
import uuid
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import cloudpickle
import numpy as np
from dask.highlevelgraph import HighLevelGraph

from snstream.execution.executor import Executor
from snstream.execution.job import Dataset, Job, run_span
from snstream.execution.plan import FAN_IN, Span, fold_tree
from snstream.execution.resources import Resources
from snstream.io.sources.base import RowRange, Rows, Source

T = TypeVar("T")

_TASKS_PER_THREAD = 6
_MOST_SPANS_PER_TASK = FAN_IN**2


class PassGraph(NamedTuple):
    graph: HighLevelGraph
    tasks: list[tuple[Any, int]]
    """The key of each task that reads rows, and how many it reads."""
    root: Any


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
            return futures[0].result()

    def stream(self, job: Job[T], stage: str = "") -> Iterator[T]:
        plan = self.build_graph(job)
        keys = [key for key, _ in plan.tasks]
        with self.showing(stage) as advance, self._running(plan, keys) as futures:
            for future, (_, n_rows) in zip(futures, plan.tasks, strict=True):
                yield future.result()
                future.release()
                advance(n_rows)

    def build_graph(self, job: Job[T]) -> PassGraph:
        """The tasks of one pass: each sums a subtree of the fixed order, and more sum those.

        The job is a task's result, not scattered data: so each worker fetches it once, and the
        scheduler can make it again when the worker that holds it dies.
        """
        token, (array, offset) = uuid.uuid4().hex, dask_array_of(self.source)
        data = self.data if array is None else replace(self.data, source=_Absent(self.source))
        work = f"snstream-job-{token}"
        layer: dict[Any, Any] = {work: (cloudpickle.loads, cloudpickle.dumps((job, data)))}
        size = self._spans_per_task() if array is None else 1
        cuts = None if array is None else np.cumsum([0, *array.chunks[0]]) - offset
        tasks = []
        for index, low in enumerate(range(0, len(self.spans), size)):
            spans, key = self.spans[low : low + size], (f"snstream-read-{token}", index)
            if cuts is None:
                layer[key] = (partial(_read_and_run, spans=spans), work)
            else:
                first = int(np.searchsorted(cuts, spans[0].start, side="right")) - 1
                blocks = range(first, int(np.searchsorted(cuts, spans[0].stop)))
                run = partial(_run_on_blocks, span=spans[0], first_row=int(cuts[first]))
                layer[key] = (run, work, [(array.name, block, 0) for block in blocks])
            layer[_marker(key)] = (bool, [key])
            tasks.append((key, spans[-1].stop - spans[0].start))
        root = _add_sums(layer, [key for key, _ in tasks], work, f"snstream-sum-{token}")
        inputs = [] if array is None else [array]
        return PassGraph(HighLevelGraph.from_collections(token, layer, inputs), tasks, root)

    def _spans_per_task(self) -> int:
        """The largest subtree that still leaves several tasks for each thread."""
        wanted = _TASKS_PER_THREAD * max(sum(self.client.nthreads().values()), 1)
        level = int(math.log(max(len(self.spans) / wanted, 1), FAN_IN))
        return min(FAN_IN**level, _MOST_SPANS_PER_TASK)

    @contextmanager
    def _running(self, plan: PassGraph, keys: list[Any]) -> Iterator[list[Any]]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # the means, on purpose
            futures = self.client.get(plan.graph.cull(set(keys)), keys, sync=False)
        try:
            yield futures
        finally:
            for future in futures:
                future.release()


def dask_array_of(source: Source) -> tuple[Any, int]:
    """The Dask array whose rows a source holds, or None, and the row at which the source starts."""
    if isinstance(source, RowRange):
        array, offset = dask_array_of(source.whole)
        return array, offset + source.start
    array = getattr(source, "array", None)
    return (array if hasattr(array, "dask") else None), 0


class _Absent(Source):
    """Stands for a Dask array on the workers, which get its blocks but not its graph."""

    def __init__(self, source: Source) -> None:
        self.name, self.dtype, self.offset = source.name, source.dtype, dask_array_of(source)[1]
        self.n_rows, self.n_columns = source.shape

    def read(self, start: int, stop: int, *, reuse: bool = False) -> Iterator[Rows]:
        raise NotImplementedError("the blocks of a Dask array come as a task's arguments")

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


def _read_and_run(work: tuple[Job[T], Dataset], spans: Sequence[Span]) -> T:
    job, data = work
    read = partial(data.source.read, reuse=True)
    results = (run_span(job, data, span, read(span.start, span.stop)) for span in spans)
    return fold_tree(results, job.combine)


def _run_on_blocks(
    work: tuple[Job[T], Dataset], blocks: list[Any], span: Span, first_row: int
) -> T:
    return run_span(*work, span, [blocks[0][span.start - first_row :], *blocks[1:]])


def _sum(work: tuple[Job[T], Dataset], results: list[T]) -> T:
    # A task may run again after a failure, so it must leave its inputs as they are.
    return reduce(work[0].combine, results[1:], copy.deepcopy(results[0]))
