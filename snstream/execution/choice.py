"""Choose where a dataset's passes run."""

import sys
from collections.abc import Iterable
from typing import Any

from snstream.errors import warn
from snstream.execution.executor import Executor
from snstream.execution.job import Dataset
from snstream.execution.local import LocalExecutor
from snstream.execution.resources import Resources
from snstream.io.sources.base import Source
from snstream.io.storage.staging import Stage


def executor_for(
    data: Dataset, resources: Resources, verbose: bool = False, keep: bool = False
) -> Executor:
    """The active Dask cluster if its workers can reach the rows, and local threads otherwise.

    Persisted blocks are read on the cluster that holds them. Other work that is asked for within
    a Dask task stays in that task.

    With `keep`, more passes will follow, so rows that fit in the budget stay in memory.
    """
    source = data.source
    if not source.resident and (client := _client_for(source)) is not None:
        from snstream.execution.cluster import ClusterExecutor, dask_source_of

        if source.portable or dask_source_of(source)[0] is not None:
            return ClusterExecutor(data, resources, verbose, client=client)
        warn(
            f"the cluster's workers cannot read {source.name}, so it is processed here. "
            "`snstream convert` makes a store that they can read"
        )
    if not source.resident and source.read_bytes > max(resources.memory, 64 << 20):
        warn(
            f"{source.name} is stored in chunks that take {source.read_bytes / 1e6:,.0f} MB to "
            "read, more than the memory limit leaves. `snstream convert` makes smaller ones"
        )
    return LocalExecutor(data, resources, verbose, keep)


def reaching(executor: Executor, stages: Iterable[Stage], work: str) -> Executor:
    """The executor for tasks that each read rows and write to the stages.

    Where a cluster's workers cannot do both, it is this process, with a warning.
    """
    source = executor.source
    if isinstance(executor, LocalExecutor) and not (source.resident and _client_for(source)):
        return executor
    if not source.portable:
        cause = f"{source.name} is no path or URL that workers could read"
    elif unseen := next((stage for stage in stages if not executor.sees(stage.folder)), None):
        cause = f"its workers cannot see {unseen.home}. Name an output that they all reach"
    else:
        return executor
    warn(f"{work} runs in this process and not on the cluster, since {cause}")
    return on_threads(executor)


def on_threads(executor: Executor) -> Executor:
    return LocalExecutor(executor.data, executor.resources, executor.verbose)


def _client_for(source: Source) -> Any:
    if (client := active_client()) is None:
        return None
    from snstream.execution.cluster import dask_source_of, holder_of, within_task

    blocks = dask_source_of(source)[0]
    if blocks is not None and blocks.persisted:
        return holder_of(blocks.array)
    # Tasks that wait for other tasks can take up all of a cluster's threads.
    return None if within_task() or client.id.startswith("Client-worker") else client


def active_client() -> Any:
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return None
    try:
        client = distributed.default_client()
    except ValueError:
        return None
    return client if client.status == "running" and not client.asynchronous else None
