"""The memory and the cores that a container, systemd or a batch system allots to this process."""

import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_MOUNT = Path("/sys/fs/cgroup")
_MEMORY_FILES = "memory.max", "memory.high", "memory.limit_in_bytes"


def allotted_memory() -> float:
    """In bytes; infinite where nothing sets a limit."""
    limits = [_read(group / name) for group in _groups("memory") for name in _MEMORY_FILES]
    of_cores = _slurm("MEM_PER_CPU") * _slurm("CPUS_ON_NODE", "CPUS_PER_TASK")
    return min(*map(_limit, limits), min(_slurm("MEM_PER_NODE"), of_cores) * 2**20)


def allotted_cores() -> float:
    """Perhaps a fraction. Sets of cores are left out, since they show in the affinity."""
    return min(*map(_quota, _groups("cpu")), _slurm("CPUS_PER_TASK", "CPUS_ON_NODE"))


def _groups(controller: str) -> Iterator[Path]:
    """The process's control groups and all above them, since a limit on any of them binds."""
    # Within a container the listed path may not exist, and the mount itself is the group.
    yield from (_MOUNT, _MOUNT / controller)
    for line in _read(Path("/proc/self/cgroup")).splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers:  # version 2
            mounts = {"", "unified"}
        else:
            mounts = {controller, controllers} if controller in controllers.split(",") else set()
        group = PurePosixPath(path.lstrip("/"))
        yield from (_MOUNT / mount / level for mount in mounts for level in (group, *group.parents))


def _quota(group: Path) -> float:
    quota, _, period = _read(group / "cpu.max").partition(" ")
    quota = quota or _read(group / "cpu.cfs_quota_us")
    period = period or _read(group / "cpu.cfs_period_us")
    return _limit(quota) / _limit(period) if _limit(period) < math.inf else math.inf


def _slurm(*names: str) -> float:
    """The first of these variables that sets a limit. Slurm may run without control groups."""
    limits = (_limit(os.environ.get(f"SLURM_{name}", "")) for name in names)
    return next(filter(math.isfinite, limits), math.inf)


def _limit(text: str) -> float:
    """No limit is written as "max", -1 or 0."""
    return (int(text) if text.strip().isdecimal() else 0) or math.inf


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except (OSError, ValueError):
        return ""
