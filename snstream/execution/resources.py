"""How much memory and how many threads a job may use."""

from __future__ import annotations

import contextlib
import ctypes
import math
import numbers
import os
import sys
from dataclasses import dataclass
from functools import cache

from snstream.execution.allotment import allotted_cores, allotted_memory

PROCESS_BYTES = 450_000_000
"""Set aside for Python, the libraries and Numba's compiler."""
SMALL_LIMIT = 128_000_000
"""A limit that leaves no room for the process itself bounds the data alone, up to this size."""
MODEL_COPIES = 4
"""Arrays of K x d that a fit holds at once: two models, their statistics, and the packed means."""


@dataclass(frozen=True)
class Resources:
    memory: int
    """Bytes for rows, statistics and results."""
    n_threads: int

    @classmethod
    def of(cls, memory_limit: str | float | None = None, n_jobs: int | None = None) -> Resources:
        limit = limit_in_bytes(memory_limit)
        return cls(max(limit - PROCESS_BYTES, min(limit, SMALL_LIMIT)), _count_threads(n_jobs))


def limit_in_bytes(memory_limit: str | float | None) -> int:
    return default_memory_limit() if memory_limit is None else _parse_size(memory_limit)


@cache
def default_memory_limit() -> int:
    """A quarter of what the machine or the job has, and at least 1 GB if it has that much."""
    total = 16 << 30
    with contextlib.suppress(AttributeError, OSError, ValueError):
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    total = int(min(total, allotted_memory()))
    return min(max(total // 4, 10**9), total)


@cache
def available_cores() -> int:
    from dask.system import cpu_count

    return math.ceil(min(cpu_count(), allotted_cores()))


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


def hand_back_memory() -> None:
    """Allocators keep what many small arrays have freed, and the large ones cannot use that."""
    if (arrow := sys.modules.get("pyarrow")) is not None:
        arrow.default_memory_pool().release_unused()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
