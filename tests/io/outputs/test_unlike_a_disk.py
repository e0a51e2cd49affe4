"""Outputs on stores and mounts that refuse, delay or keep what a local disk would not."""

import errno
import json
import os
import signal
import subprocess
import sys
import threading
import uuid
from types import SimpleNamespace

import fsspec
import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from fsspec.implementations.memory import MemoryFileSystem

import snstream
from snstream import SphericalKMeans, balanced_sample, find_duplicates, split
from snstream.io.storage import retry
from tests import resilience
from tests.resilience import topics

distributed = pytest.importorskip("distributed")

ROWS = topics(600)
MODEL = SphericalKMeans(6, random_state=0).fit(ROWS)
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
WRITERS = {
    "split": lambda X, out, **more: split(MODEL, X, out, **more),
    "labels": lambda X, out, **more: MODEL.predict(X, out, **more),
    "fit": lambda X, out, **more: SphericalKMeans(6).fit_predict(X, out=out, **more),
    "checkpoint": lambda X, out, **more: SphericalKMeans(6, checkpoint=out).fit(X, **more),
    "marks": lambda X, out, **more: find_duplicates(X, out=out, **more),
    "kept": lambda X, out, **more: find_duplicates(X, kept=out, append=True, **more),
    "sample": lambda X, out, **more: balanced_sample(MODEL, X, 9, kept=out, **more),
}


@pytest.fixture
def store(s3, monkeypatch):
    """A bucket whose server denies the requests for which `denies(method, key, is_copy)`."""
    from moto.server import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import make_server

    moto = DomainDispatcherApplication(create_backend_app)
    store = SimpleNamespace(denies=lambda *_: False, bucket=f"b{uuid.uuid4().hex}")

    def app(request, start):
        key = request["PATH_INFO"].removeprefix(f"/{store.bucket}/")
        if not store.denies(request["REQUEST_METHOD"], key, "HTTP_X_AMZ_COPY_SOURCE" in request):
            return moto(request, start)
        start("403 Forbidden", [("Content-Type", "application/xml"), ("Connection", "close")])
        return [b"<Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>"]

    monkeypatch.setattr(retry, "PAUSES", ())
    server = make_server("127.0.0.1", 0, app, threaded=True)
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    options = s3[1] | {"endpoint_url": f"http://127.0.0.1:{server.port}"}
    store.fs = fsspec.filesystem("s3", use_listings_cache=False, **options)
    store.fs.mkdir(store.bucket)
    store.url, store.options = f"s3://{store.bucket}", {"storage_options": options}
    yield store
    server.shutdown()


@pytest.fixture
def no_pass(monkeypatch):
    monkeypatch.setattr("snstream.execution.local.LocalExecutor.stream", pytest.fail)


def n_rows_in(store, name):
    assert store.fs.exists(f"{store.bucket}/{name}/_SUCCESS")
    return len(pq.read_table(f"{store.bucket}/{name}", filesystem=store.fs))


@pytest.mark.parametrize("writer", WRITERS)
def test_a_mistyped_bucket_is_refused_before_any_pass(store, no_pass, writer):
    with pytest.raises(ValueError, match="cannot write s3://mistyped/out: no such bucket"):
        WRITERS[writer](ROWS, "s3://mistyped/out", **store.options)


@pytest.mark.parametrize("allowed", ["out/", ".out.partial/"])
def test_a_policy_must_allow_the_output_and_its_stage(store, no_pass, allowed):
    store.denies = lambda method, key, _: method == "PUT" and not key.startswith(allowed)
    advice = "name one within it" if allowed == "out/" else "Denied$"
    with pytest.raises(ValueError, match=f"cannot write {store.url}/out: .*{advice}"):
        split(MODEL, ROWS, f"{store.url}/out", **store.options)
    assert not store.fs.find(store.bucket)


def test_a_whole_bucket_is_refused(store, no_pass):
    with pytest.raises(ValueError, match="whole bucket"):
        split(MODEL, ROWS, f"{store.url}/", **store.options)


@pytest.mark.parametrize("command", ["fit", "update"])
def test_the_commands_try_the_place_of_the_model_first(store, tmp_path, command, request):
    np.save(data := tmp_path / "rows.npy", topics(100, seed=1))
    MODEL.save(model := f"{store.url}/model.npz", **store.options)
    request.getfixturevalue("no_pass")
    store.denies = lambda method, *_: method == "PUT"
    words = [data, "-k", 3, "-o", model, "--force"] if command == "fit" else [model, data]
    with pytest.raises(ValueError, match=f"cannot write {model}: Access Denied"):
        resilience.snstream(
            command, *words, "--storage-options", json.dumps(*store.options.values())
        )


@pytest.mark.parametrize("writer", ["split", "labels", "kept"])
@pytest.mark.slow_but_first
def test_the_markers_of_folders_are_no_files(store, writer):
    for _ in range(2):
        for key in ("out/", "out/label=0/"):
            store.fs.call_s3("put_object", Bucket=store.bucket, Key=key, Body=b"")
        WRITERS[writer](ROWS, f"{store.url}/out", **store.options)
        store.fs.call_s3("delete_object", Bucket=store.bucket, Key=key)  # or pyarrow would trip
        assert n_rows_in(store, "out") > 500


def test_what_a_store_will_not_copy_is_sent(store):
    split(MODEL, ROWS[:100], f"{store.url}/out", **store.options)
    store.denies = lambda _, key, is_copy: is_copy and "label=3" in key
    split(MODEL, ROWS, f"{store.url}/out", **store.options)
    assert n_rows_in(store, "out") == len(ROWS)


def test_the_old_output_stays_where_nothing_can_leave_the_stage(store):
    split(MODEL, ROWS[:100], f"{store.url}/out", **store.options)
    store.denies = lambda method, key, is_copy: is_copy or (method == "GET" and "/output/" in key)
    with pytest.raises(ValueError, match=r"/\.out\.partial/"):
        split(MODEL, ROWS, f"{store.url}/out", **store.options)
    assert n_rows_in(store, "out") == 100


def test_the_new_output_stays_in_its_stage_once_the_old_has_gone(store):
    MODEL.predict(ROWS[:100], f"{store.url}/out", **store.options)
    store.denies = lambda method, key, _: method == "PUT" and key.startswith("out/part")
    with pytest.raises(ValueError, match="all of it lies in") as caught:
        MODEL.predict(ROWS, f"{store.url}/out", **store.options)
    draft = str(caught.value).rpartition(f"{store.url}/")[2].partition(":")[0]
    assert n_rows_in(store, draft) == len(ROWS)


@pytest.mark.slow
def test_workers_share_the_copies_and_make_many_at_once(store, tmp_path, monkeypatch):
    from snstream.io.storage import copies

    np.save(tmp_path / "rows.npy", ROWS)
    model, at_once, threads = SphericalKMeans(70, random_state=0).fit(ROWS), [0], set()
    eleven, widened = threading.Event(), copies._widened

    def waits_for_eleven(_, key, is_copy):
        if is_copy and "label=" in key:
            at_once.append(1)
            if len(at_once) > 11:
                eleven.set()
            return not eleven.wait(20)

    store.denies = waits_for_eleven
    monkeypatch.setattr(copies, "_send", pytest.fail)
    monkeypatch.setattr(
        copies, "_widened", lambda fs: threads.add(threading.current_thread().name) or widened(fs)
    )
    with distributed.Client(n_workers=1, processes=False, protocol="tcp", **LOOPBACK):
        split(model, tmp_path / "rows.npy", f"{store.url}/out", **store.options)
    assert any("Dask" in name for name in threads)
    assert n_rows_in(store, "out") == len(ROWS)


class LikeAzure(MemoryFileSystem):
    protocol = "likeazure"

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(str(path).removeprefix("likeazure://"))

    def cp_file(self, origin, target, **options):
        self.pipe_file(target, b"")  # It has only begun.


def test_no_copy_is_trusted_that_may_not_have_ended():
    fsspec.register_implementation("likeazure", LikeAzure, clobber=True)
    split(MODEL, ROWS, f"likeazure://{(folder := f'{uuid.uuid4().hex}/out')}")
    assert len(pq.read_table(f"/{folder}", filesystem=LikeAzure())) == len(ROWS)


@pytest.mark.filterwarnings("error")
def test_no_open_file_is_deleted_which_nfs_would_keep(tmp_path, monkeypatch):
    unlink = os.unlink

    def as_on_nfs(path, *, dir_fd=None):
        whole = os.path.realpath(path if dir_fd is None else f"/proc/self/fd/{dir_fd}/{path}")
        if whole in {file.path for file in psutil.Process().open_files()}:
            raise OSError(errno.EBUSY, "busy")
        unlink(path, dir_fd=dir_fd)

    (tmp_path / ".out.partial" / "abandoned").mkdir(parents=True)
    monkeypatch.setattr(os, "unlink", as_on_nfs)
    monkeypatch.setattr(os, "remove", as_on_nfs)
    split(MODEL, ROWS, tmp_path / "out")
    assert os.listdir(tmp_path) == ["out"]


def in_private_mounts(script, *words, **options):
    """The script ends in the start of a Python command, which gets the words."""
    if subprocess.run(["sh", "-c", "unshare -rm true"], capture_output=True).returncode:
        pytest.skip("this machine allows no private mount")
    command = ["unshare", "-rm", "sh", "-c", f'{script} && exec "$0" "$@"', sys.executable]
    return subprocess.Popen([*command, *map(str, words)], text=True, **options)


@pytest.mark.parametrize("mount", ["-t tmpfs none", "--bind elsewhere"])
@pytest.mark.slow_but_first
def test_a_mount_point_is_refused_before_any_pass(tmp_path, mount):
    np.save(tmp_path / "rows.npy", ROWS)
    words = "-m", "snstream", "dedup", "rows.npy", "--kept", "out"
    script = f"mkdir out elsewhere && mount {mount} out"
    run = in_private_mounts(script, *words, cwd=tmp_path, stderr=subprocess.PIPE)
    (line,) = run.communicate(timeout=60)[1].splitlines()
    assert "mount point" in line


def test_a_model_outlives_its_labels_and_titles(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    np.save(data := tmp_path / "rows.npy", topics(270_000))  # Its last pass writes the labels.
    monkeypatch.setattr("snstream.io.outputs.labels.spool.LabelSpool.write_chunk", full)
    words = "-k", 6, "-o", tmp_path / "model.npz", "--labels", tmp_path / "labels"
    with pytest.raises(OSError, match="No space"):
        resilience.snstream("fit", data, *words)
    assert sorted(os.listdir(tmp_path)) == ["model.npz", "rows.npy"]
    with pytest.raises(OSError, match="No space"):
        (model := SphericalKMeans(6)).fit_predict(data, out=tmp_path / "labels")
    assert model.n_samples_seen_ == snstream.load(tmp_path / "model.npz").n_samples_seen_


@pytest.fixture
def apart(s3, tmp_path):
    """A cluster, and what starts a worker of it that sees nothing of `tmp_path`."""
    workers = []

    def start():
        words = "-m", "distributed.cli.dask_worker", client.scheduler.address, "--no-nanny"
        words += "--nthreads", 1, "--host", "127.0.0.1", "--no-dashboard"
        quiet = {"stderr": subprocess.DEVNULL, "env": os.environ | {"TMPDIR": str(tmp_path)}}
        workers.append(in_private_mounts(f"mount -t tmpfs none {tmp_path}", *words, **quiet))
        return workers[-1]

    with distributed.Client(n_workers=0, **LOOPBACK) as client:
        try:
            yield client, start
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


def test_paths_that_workers_cannot_see_are_refused_first(apart, s3, tmp_path):
    client, start = apart
    start()
    np.save(local := tmp_path / "rows.npy", ROWS)
    fsspec.filesystem("s3").put_file(local, shared := f"{s3[0]}/{uuid.uuid4().hex}.npy")
    with pytest.raises(ValueError, match=f"workers cannot see {local}"):
        MODEL.predict(local)
    for writer in ("labels", "fit"):
        with pytest.raises(ValueError, match=f"workers cannot write to {tmp_path}"):
            WRITERS[writer](shared, tmp_path / "labels")
    assert not any("read" in name for name in client.cluster.scheduler.task_prefixes)
    assert os.listdir(tmp_path) == ["rows.npy"]
    source = snstream.open_source(shared)
    fsspec.filesystem("s3").rm(shared)
    with pytest.raises(FileNotFoundError, match="no such file"):
        client.submit(MODEL.predict, source).result()


def test_a_kill_while_workers_try_the_output_leaves_nothing_after_the_rerun(tmp_path):
    np.save(rows := tmp_path / "rows.npy", ROWS)
    MODEL.save(model := tmp_path / "model.npz")
    on_tcp = {"n_workers": 1, "processes": False, "protocol": "tcp://"}
    with distributed.LocalCluster(**on_tcp, **LOOPBACK) as cluster:
        words = "predict", model, rows, "-o", tmp_path / "labels"
        words += "--scheduler", cluster.scheduler_address
        killed = resilience.signalled(signal.SIGKILL, "invitation", 1, *words)
        assert killed.returncode == -signal.SIGKILL
        resilience.snstream(*words)
    assert sorted(os.listdir(tmp_path)) == ["labels", "model.npz", "rows.npy"]


@pytest.mark.slow
def test_the_weekly_job_outlives_a_worker_with_only_s3_in_common(apart, s3, tmp_path):
    client, start = apart
    first, _ = start(), start()
    client.wait_for_workers(2, timeout=60)
    scheduler, running = client.cluster.scheduler, [first]

    class Killing(distributed.SchedulerPlugin):
        kind, left = "", 0

        def transition(self, key, before, after, *_, **__):
            if after == "processing" and self.kind in str(key):
                self.left -= 1
                if self.left == 0:
                    running[-1].kill()
                    running.append(start())

    scheduler.add_plugin(killing := Killing())
    homes = {"cluster": f"{s3[0]}/{uuid.uuid4().hex}", "threads": str(tmp_path)}
    for week in range(3):
        rows = np.vstack([topics(9000, 32, week), topics(9000, 32)[:50]])
        ids = 10_000 * week + np.arange(len(rows))
        table = pa.table({"id": ids, "vector": list(rows), "text": [f"w{i % 7}" for i in ids]})
        for where, home in homes.items():
            with fsspec.open(f"{home}/raw/{week}.parquet", "wb") as file:
                pq.write_table(table, file, row_group_size=1000)
            model, clean = f"{home}/topics.npz", f"{home}/clean"
            labels = "--labels", f"{home}/labels/", "--titles", "--with", "text"
            commands = [
                ("snstream-map", "dedup", f"{home}/raw", "--kept", clean, "--append"),
                ("snstream-read", "update", model, clean, *labels)
                if week
                else ("snstream-read", "topics", clean, "-o", model, *labels),
            ]
            for kind, *words in commands:
                if where == "cluster":
                    killing.kind, killing.left = kind, 2 * bool(week)
                    words += "--scheduler", client.scheduler.address
                run = subprocess.run(
                    [sys.executable, "-m", "snstream", *words], capture_output=True
                )
                assert not run.returncode, run.stderr
                assert b"this process" not in run.stderr
    assert [each.poll() for each in running] == [-9] * 4 + [None]
    found, expected = (
        pq.read_table(f"{home}/labels".removeprefix("s3://"), filesystem=fsspec.url_to_fs(home)[0])
        for home in homes.values()
    )
    assert found.equals(expected)
    assert len(found) < 3 * 9000 + 1
