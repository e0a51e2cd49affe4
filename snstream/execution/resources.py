"""How much memory and how many threads a job may use."""

from __future__ import annotations

import contextlib
import numbers
import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path

PROCESS_BYTES = 450_000_000
"""Set aside for Python, the libraries and Numba's compiler."""
_SMALL_LIMIT = 128_000_000
"""A limit that leaves no room for the process itself bounds the data alone, up to this size."""


@dataclass(frozen=True)
class Resources:
    memory: int
    """Bytes for rows, statistics and results."""
    n_threads: int

    @classmethod
    def of(cls, memory_limit: str | float | None = None, n_jobs: int | None = None) -> Resources:
        limit = default_memory_limit() if memory_limit is None else _parse_size(memory_limit)
        return cls(max(limit - PROCESS_BYTES, min(limit, _SMALL_LIMIT)), _count_threads(n_jobs))


@cache
def default_memory_limit() -> int:
    """A quarter of what the machine or its container has, and at least 1 GB."""
    total = 16 << 30
    with contextlib.suppress(AttributeError, OSError, ValueError):
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            total = min(total, int(Path("/sys/fs/cgroup", name).read_text()))
    return max(total // 4, 10**9)


@cache
def available_cores() -> int:
    from dask.system import cpu_count

    return cpu_count()


def _parse_size(size: str | float) -> int:
    from dask.utils import parse_bytes

    with contextlib.suppress(ValueError, TypeError, AttributeError, OverflowError):
        if (parsed := parse_bytes(size if isinstance(size, str) else float(size))) >= 100_000:
            return parsed
    raise ValueError(
        f"the memory limit must be a size of 100kB or more, such as '1GB': got {size!r}"
    )


def _count_threads(n_jobs: int | None) -> int:
    if n_jobs is None:
        return available_cores()
    if not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise ValueError(f"the number of threads must be a whole number other than 0: {n_jobs!r}")
    return int(n_jobs) if n_jobs > 0 else max(available_cores() + 1 + int(n_jobs), 1)
