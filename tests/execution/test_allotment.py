"""The limits of containers and batch jobs, from made-up control groups."""

import os

import pytest

from snstream.execution import allotment
from snstream.execution.resources import available_cores, default_memory_limit

GB = 10**9
V1 = "7:cpu,cpuacct:/slurm/job_3/step_0\n4:memory:/slurm/job_3/step_0\n1:name=systemd:/other\n"
V2 = "0::/batch.slice/job:3/task\n"


@pytest.fixture
def limits(monkeypatch):
    """The default memory and the cores on a machine with 256 GB and 64 cores."""

    def limits(groups, files, **slurm):
        texts = {f"/sys/fs/cgroup/{name}": f"{value}\n" for name, value in files.items()}
        texts["/proc/self/cgroup"] = groups
        pages = {"SC_PHYS_PAGES": 256 * GB // 4096, "SC_PAGE_SIZE": 4096}
        with monkeypatch.context() as patch:
            patch.setattr(allotment, "_read", lambda path: texts.get(path.as_posix(), ""))
            patch.setattr("dask.system.cpu_count", lambda: 64)
            patch.setattr(os, "sysconf", pages.get)
            patch.setattr(os, "environ", {f"SLURM_{k}": str(v) for k, v in slurm.items()})
            return default_memory_limit.__wrapped__(), available_cores.__wrapped__()

    return limits


def test_the_tightest_group_of_version_2_binds(limits):
    files = {
        "batch.slice/memory.max": 200 * GB,
        "batch.slice/job:3/memory.max": 8 * GB,
        "batch.slice/job:3/cpu.max": "250000 100000",
        "batch.slice/job:3/task/memory.max": "max",
        "batch.slice/job:3/task/cpu.max": "max 100000",
    }
    assert limits(V2, files) == (2 * GB, 3)


def test_the_tightest_group_of_version_1_binds(limits):
    files = {
        "memory/slurm/job_3/memory.limit_in_bytes": 12 * GB,
        "memory/slurm/job_3/step_0/memory.limit_in_bytes": 2**63 - 4096,
        "memory/other/memory.limit_in_bytes": GB,
        "cpu,cpuacct/slurm/cpu.cfs_quota_us": 200_000,
        "cpu,cpuacct/slurm/cpu.cfs_period_us": 50_000,
        "cpu,cpuacct/slurm/job_3/cpu.cfs_quota_us": -1,
        "cpu,cpuacct/slurm/job_3/cpu.cfs_period_us": 50_000,
    }
    assert limits(V1, files) == (3 * GB, 4)


@pytest.mark.parametrize("name", ["memory.max", "memory.high", "memory/memory.limit_in_bytes"])
def test_the_default_stays_within_a_small_container(limits, name):
    assert limits(V1, {name: 700_000_000}) == (700_000_000, 64)


def test_slurm_tells_without_control_groups(limits):
    assert limits("", {}, MEM_PER_NODE=8192, CPUS_PER_TASK=2, CPUS_ON_NODE=8) == (2**31, 2)
    assert limits("", {}, MEM_PER_CPU=2048, CPUS_ON_NODE=4) == (2**31, 4)


def test_nonsense_sets_no_limit(limits):
    files = {"memory.max": "", "cpu.max": "5 0"}
    assert limits("what\n::\n", files, MEM_PER_NODE=0, CPUS_ON_NODE="4(x2)") == (64 * GB, 64)
