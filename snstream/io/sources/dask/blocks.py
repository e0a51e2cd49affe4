"""The blocks of a Dask array or frame, and the three ways in which a reader gets one.

A cluster's task names the blocks that it will read, and is *lent* them as its arguments. So the
scheduler runs it where they lie, and makes them again if a worker dies. The driver has a worker
cut the rows that it wants out of a block, and fetches only those. Without a cluster, the reading
thread computes the block.
"""

import threading
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property, partial
from typing import Any, TypeVar

import dask
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull

from snstream.io.sources.dask.clients import client_for

T = TypeVar("T")

_lent: ContextVar[Mapping[Any, Any]] = ContextVar("lent")


@contextmanager
def lending(blocks: Mapping[Any, Any]) -> Iterator[None]:
    token = _lent.set(blocks)
    try:
        yield
    finally:
        _lent.reset(token)


class Blocks:
    """A pickled copy has no graph, and can give only the blocks that are lent."""

    def __init__(self, graph: HighLevelGraph, first_key: Any, sizes: Any, holder: Any) -> None:
        """`holder` is the client of the futures that the graph rests on, if there are any."""
        self.graph, self.first_key, self.holder = graph, first_key, holder
        self.edges = np.cumsum([0, *sizes])
        self._latest: dict[int, tuple[Any, Any]] = {}
        """For each thread, the key of its latest block, and that block or its future."""

    def __getstate__(self) -> dict[str, Any]:
        return {"first_key": self.first_key, "edges": self.edges}

    def key(self, index: int) -> Any:
        name, _, *other_axes = self.first_key
        return name, index, *other_axes

    def keys_within(self, start: int, stop: int) -> list[Any]:
        edges = self.edges
        indices = range(edges.searchsorted(start, "right") - 1, edges.searchsorted(stop))
        return [self.key(index) for index in indices if edges[index] < edges[index + 1]]

    def cut(
        self, index: int, cut: Callable[[Any], T], compact: Callable[[T], T] | None = None
    ) -> T:
        """`cut` of a block. If that is to travel, `compact` frees it from the rest of the block."""
        key = self.key(index)
        if key in (lent := _lent.get({})):
            return cut(lent[key])
        client = client_for(self.holder)
        block = self._computed(key, client)
        if client is None:
            return cut(block)
        task = partial(_applied, cut, compact), block
        return client.get({(name := f"snstream-cut-{uuid.uuid4().hex}"): task}, name)

    def _computed(self, key: Any, client: Any) -> Any:
        """A row's id is read soon after its vector, perhaps by another thread, and so the latest
        blocks are kept."""
        wanted, thread = (key, client and client.id), threading.get_ident()
        known = (block for own, block in list(self._latest.values()) if own == wanted)
        if (block := next(known, None)) is None:
            self._latest.pop(thread, None)
            tasks = cull(self._tasks, [key])[0]
            block = (
                dask.get(tasks, key) if client is None else client.get(tasks, [key], sync=False)[0]
            )
        self._latest[thread] = wanted, block
        return block

    @cached_property
    def _tasks(self) -> dict[Any, Any]:
        """Culling a dict costs only what one block depends on."""
        return dict(self.graph)


def _applied(cut: Callable[[Any], T], compact: Callable[[T], T] | None, block: Any) -> T:
    return cut(block) if compact is None else compact(cut(block))
