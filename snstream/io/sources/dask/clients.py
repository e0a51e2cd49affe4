"""What can be told of Dask without importing it: whose cluster is to work, and on what graph."""

import sys
from collections.abc import Iterable
from typing import Any

_BARRIERS = "shuffle-barrier-", "barrier-"
"""Those of the shuffle between workers, and of the one through a disk."""


def client_for(holder: Any = None) -> Any:
    """The `holder` of persisted blocks, or else the active client.

    Within a task there is no active one, as tasks that wait for others can take up all threads.
    """
    if holder is not None:
        return holder
    client = active_client()
    return None if not client or within_task() or client.id.startswith("Client-worker") else client


def active_client() -> Any:
    if (distributed := sys.modules.get("distributed")) is None:
        return None
    try:
        client = distributed.default_client()
    except ValueError:
        return None
    return client if client.status == "running" and not client.asynchronous else None


def holder_of(layers: Iterable[Any]) -> Any:
    """The client of the futures that some layers of a graph rest on, or None."""
    if (distributed := sys.modules.get("distributed")) is None:
        return None
    # A lazy layer holds no future, and to look into it would make all its tasks.
    made = (layer for layer in layers if isinstance(layer, dict) or layer.is_materialized())
    futures = (future for layer in made for future in distributed.futures_of(dict(layer)))
    return next((future.client for future in futures), None)


def is_shuffled(graph: Any) -> bool:
    """Each of Dask's shuffles that lets rows arrive in any order waits at a barrier."""
    names = (key[0] if isinstance(key, tuple) else key for key in graph)
    return any(str(name).startswith(_BARRIERS) for name in names)


def within_task() -> bool:
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return False
    return True
