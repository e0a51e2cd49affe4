"""Every writer is stopped at each change that it makes to a disk or a store, and is run again."""

import errno
import itertools
import os
import warnings
from contextlib import contextmanager, suppress
from unittest import mock

import pytest
from fsspec.implementations.memory import MemoryFileSystem

from snstream.io.storage import files, publishing
from snstream.io.storage.places import Place
from tests.io.outputs.writers import KEPT, UNFINISHED, WRITERS, all_bytes, as_read, write_input

DISK_CHANGES = "mkdir", "replace", "rename", "fsync", "unlink", "remove", "rmdir"
MEMORY_CHANGES = "pipe_file", "put_file", "cp_file", "rm_file"
S3_CHANGES = "put_object", "copy_object", "delete_object", "delete_objects"


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr("snstream.execution.plan.segment_rows", lambda _: 30)
    monkeypatch.setattr("snstream.execution.plan.PART_ROWS", (30, 30))
    monkeypatch.setattr("snstream.execution.shuffle.FILE_BYTES", 2000)
    monkeypatch.setattr("snstream.io.outputs.labels.spool.CHUNK_ROWS", 32)
    monkeypatch.setattr("snstream.io.outputs.labels.zarr_group.CHUNK_ROWS", 32)
    monkeypatch.setattr("snstream.io.outputs.convert.CHUNK_BYTES", (1300, 1300))
    monkeypatch.setattr("snstream.io.storage.retry.PAUSES", ())
    monkeypatch.setattr("snstream.search.stored.start.STORED_FROM", 2)
    monkeypatch.setattr("snstream.search.stored.start.MOST_ROUNDS", 1)


class Killed(BaseException):
    """Stands for SIGKILL."""


@contextmanager
def stopped_at(step, kill, place):
    """An error fails that change alone. After a kill none happens, not even to clean up.

    It yields a list that tells whether the step was reached.
    """
    steps, reached = itertools.count(), []

    def stop(error):
        if (count := next(steps)) == step or (kill and count > step):
            reached.append(count)
            raise error

    def stopping(change):
        def guarded(*args, **kwargs):
            stop(Killed() if kill else OSError(errno.EIO, "Input/output error"))
            return change(*args, **kwargs)

        return guarded

    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(action="ignore"):
        if place.local:
            for owner, name in [*((os, n) for n in DISK_CHANGES), (publishing, "_exchanged")]:
                patch.setattr(owner, name, stopping(getattr(owner, name)))
        elif isinstance(place.fs, MemoryFileSystem):
            for name in MEMORY_CHANGES:
                patch.setattr(MemoryFileSystem, name, stopping(getattr(MemoryFileSystem, name)))
        else:
            request = type(place.fs)._call_s3

            async def guarded(self, method, *args, **kwargs):
                if method in S3_CHANGES:  # The client's own loop would swallow `Killed`.
                    stop(OSError(errno.EIO, "the connection is lost"))
                return await request(self, method, *args, **kwargs)

            patch.setattr(type(place.fs), "_call_s3", guarded)
        with suppress(Killed, OSError, ValueError):
            yield reached


@pytest.fixture
def folder(request, tmp_path):
    """The store in memory takes the way of S3 in a small part of the time."""
    if request.param == "s3":
        bucket, options = request.getfixturevalue("s3")
        yield Place.of(f"{bucket}/{tmp_path.name}", options)
    else:
        yield (place := Place.of(f"{'memory:/' * (request.param == 'memory')}{tmp_path}/outputs"))
        files.remove(place)


def lay_out(folder, contents, drafts):
    files.remove(folder)
    for name, content in contents.items():
        files.put(folder.extended(f"/{name}"), [content], Place.of(drafts))


STOPS = "error", "kill", "kill, and the input changes"
# All writers share one protocol. A split takes every step of it, so it meets each stop on each
# store. Each other writer is killed once more on a disk, and on the store that takes S3's way.
CASES = [("split", store, stop) for store in ("disk", "memory") for stop in STOPS]
CASES += [
    (name, store, "kill") for name in WRITERS if name != "split" for store in ("disk", "memory")
]
CASES += [(name, "s3", "kill") for name in ("split", "model")]
QUICK = [
    (name, store, "kill") for name in ("model", "split", "update") for store in ("disk", "memory")
]
CASES = [pytest.param(*case, marks=[] if case in QUICK else pytest.mark.slow) for case in CASES]


@pytest.mark.parametrize(("name", "folder", "stop"), CASES, indirect=["folder"])
def test_a_reader_finds_old_or_new_and_a_rerun_gives_the_unbroken_bytes(
    name, stop, folder, tmp_path
):
    writer, data = WRITERS[name], tmp_path / "rows.parquet"
    place = folder.extended(f"/{writer.name}")
    write_input(data, 0)
    writer.earlier(data, place)
    before, allowed = all_bytes(folder), [as_read(place)]
    if name == "update.zarr":
        allowed.append({column: values[:KEPT] for column, values in allowed[0].items()})
    elif name == "update" or not place.local:
        allowed.append(UNFINISHED)

    def unbroken(version):
        lay_out(folder, before, tmp_path)
        write_input(data, version)
        writer.write(data, place)
        return all_bytes(folder)

    changes = "changes" in stop
    expected = unbroken(2 if changes else 1)
    finished = unbroken(1)
    allowed.append(as_read(place))
    for step in itertools.count():
        lay_out(folder, before, tmp_path)
        write_input(data, 1)
        with stopped_at(step, stop != "error", place) as reached:
            writer.write(data, place)
        found = as_read(place)
        assert found in allowed, step
        if not reached:
            break
        if changes:
            write_input(data, 2)
        writer.write(data, place)
        appended_already = name == "append" and found == allowed[-1]
        if appended_already:
            assert as_read(place) == found
        else:
            assert all_bytes(folder) == expected, step
    assert step > 0
    assert allowed[0] not in allowed[1:]  # or any reader would seem right
    assert all_bytes(folder) == finished


@pytest.mark.parametrize("stop", ["error", "kill"])
@pytest.mark.slow_but_first
def test_a_disk_that_cannot_swap_two_folders_gets_the_old_one_back(stop, tmp_path):
    writer, data, folder = WRITERS["split"], tmp_path / "rows.parquet", Place.of(tmp_path / "all")
    place = folder.extended("/out")
    write_input(data, 0)
    writer.write(data, place)
    before, old = all_bytes(folder), as_read(place)
    write_input(data, 1)
    with mock.patch.object(publishing, "_exchanged", return_value=False):
        writer.write(data, place)
        expected, new = all_bytes(folder), as_read(place)
        for step in itertools.count():
            lay_out(folder, before, tmp_path)
            with stopped_at(step, stop == "kill", place) as reached:
                writer.write(data, place)
            publishing.restore(place)  # as each command does first
            assert as_read(place) in (old, new)
            writer.write(data, place)
            assert all_bytes(folder) == expected
            if not reached:
                break
