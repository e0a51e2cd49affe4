"""Choosing where a dataset's passes run, and proving that the workers reach what they need."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial

from snstream.errors import DataError, warn
from snstream.execution.executor import Executor
from snstream.execution.job import Dataset
from snstream.execution.local import LocalExecutor
from snstream.execution.resources import Resources
from snstream.io.sources.base import Source
from snstream.io.sources.dask.clients import client_for
from snstream.io.storage.places import Place
from snstream.io.storage.retry import retrying
from snstream.io.storage.staging import Stage
from snstream.io.storage.trial import check_writable, trial


def executor_for(
    data: Dataset, resources: Resources, verbose: bool = False, keep: bool = False
) -> Executor:
    """The active Dask cluster if its workers can read such rows, and local threads otherwise.

    Persisted blocks are read on the cluster that holds them. Other work that is asked for within
    a Dask task stays in that task.

    With `keep`, more passes will follow, so rows that fit in the budget stay in memory.
    """
    source = data.source
    holder = source.blocks and source.blocks.holder
    if not source.resident and (client := client_for(holder)) is not None:
        from snstream.execution.cluster import ClusterExecutor

        if source.portable:
            executor = ClusterExecutor(data, resources, verbose, client=client)
            _check_input(executor)
            return executor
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


def check_shared(executor: Executor, output: Place, is_folder: bool) -> None:
    """Refuse an output that this process, or one of the workers, could not write."""
    if isinstance(executor, LocalExecutor):
        check_writable(output, is_folder)
        return
    with trial(output, is_folder) as stage:
        if not shares(executor, stage):
            raise DataError(
                f"the cluster's workers cannot write to {stage.home}. Name an output that they all "
                "reach by the same path, such as one on an object store"
            )


def shares(executor: Executor, stage: Stage) -> bool:
    """Whether all who run the tasks can write to the stage. They then also help to publish it."""
    if not isinstance(executor, LocalExecutor):
        stage.invite()
        if not executor.everywhere(stage.answer):
            return False
    stage.map = executor.map
    return True


def reaching(executor: Executor, stages: Iterable[Stage], work: str) -> Executor:
    """The executor for tasks that each read rows and write to the stages.

    Where a cluster's workers cannot do both, it is this process, with a warning.
    """
    source = executor.source
    if source.resident and client_for():
        cause = f"{source.name} is no path or URL that workers could read"
    elif unseen := next((each for each in stages if not shares(executor, each)), None):
        cause = f"its workers cannot see {unseen.home}. Name an output that they all reach"
    else:
        return executor
    warn(f"{work} runs in this process and not on the cluster, since {cause}")
    return on_threads(executor)


def on_threads(executor: Executor) -> Executor:
    return LocalExecutor(executor.data, executor.resources, executor.verbose)


def _check_input(executor: Executor) -> None:
    places = list(_one_in_each_place(executor.source))
    if places and not executor.everywhere(partial(_all_exist, places)):
        unseen = (x for x in places if not executor.everywhere(partial(_all_exist, [x])))
        raise DataError(
            f"the cluster's workers cannot see {next(unseen, executor.source.name)}. They must all "
            "reach the input by the same path, such as one on an object store"
        )


def _one_in_each_place(source: Source) -> Iterator[Place]:
    """A part in each folder, which may be a disk of its own, and in each bucket."""
    found = {}
    for part in source.parts:
        if part.file is not None and not part.file.local:
            found[part.file.path.partition("/")[0]] = part.file
        elif part.location and os.path.exists(part.location):
            found[os.path.dirname(part.location)] = Place.of(part.location)
    yield from found.values()


def _all_exist(places: list[Place]) -> bool:
    with suppress(DataError):
        return all(retrying(place.exists, place) for place in places)
    return False
