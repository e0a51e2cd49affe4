"""Holding other libraries to one thread, since the executor decides how many run."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

# The limits belong to the process, so two callers at once would not restore them.
_lock = threading.Lock()


@contextmanager
def one_thread(api: str) -> Iterator[None]:
    """`api` is "blas" or "openmp". Only libraries that are already loaded are reached."""
    from threadpoolctl import threadpool_limits

    with _lock, threadpool_limits(1, api):
        yield
