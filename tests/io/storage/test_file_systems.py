"""Archives, caches, and web and FTP servers on loopback."""

import http.server
import logging
import pickle
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import fsspec
import numpy as np
import pyarrow.parquet as pq
import pytest
import zarr
from numpy.testing import assert_array_equal

from snstream import open_source
from snstream.errors import DataError, MissingFileError
from snstream.io.storage import retry
from tests.io.samples import column_of, list_table, rows_of

aiohttp = pytest.importorskip("aiohttp")

ROWS = np.random.default_rng(0).normal(size=(2000, 32)).astype("f4")
IDS = list(range(1, 2001))


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(retry, "PAUSES", (0, 0))


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("served")
    np.save(root / "a.npy", ROWS)
    (root / "shards").mkdir()
    for number, low in enumerate((0, 1000)):
        table = list_table(matrix=ROWS, ids=IDS).slice(low, 1000)
        pq.write_table(table, root / f"shards/{number}.parquet", row_group_size=250)
    group = zarr.open_group(root / "a.zarr")
    group.create_array("v", data=ROWS, chunks=(250, 32), shards=(1000, 32))
    group.create_array("id", data=np.array(IDS))
    return root


class Server(http.server.ThreadingHTTPServer):
    request_queue_size = 64  # A connection that finds no room is tried again only after a second.


class Handler(http.server.BaseHTTPRequestHandler):
    """Serves ranges of files, and no listings."""

    def do_GET(self):
        server, content = self.server, b""
        file = server.root / self.path.lstrip("/")
        status = (
            server.failures.pop() if server.failures else 200 if file.is_file() else server.absent
        )
        if status == 200:
            content = file.read_bytes()
            if span := self.headers.get("Range"):
                low, high = span.removeprefix("bytes=").split("-")
                end = int(high) + 1 if low and high else None
                status, content = 206, content[int(low) if low else -int(high) : end]
        self.send_response(status)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(content)

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture
def web(root):
    with Server(("127.0.0.1", 0), Handler) as server:
        server.root, server.failures, server.absent = root, [], 404
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture(scope="module")
def ftp(root):
    pytest.importorskip("pyftpdlib")
    from pyftpdlib import authorizers, handlers, servers

    class Guest(handlers.FTPHandler):
        authorizer = authorizers.DummyAuthorizer()

    Guest.authorizer.add_anonymous(str(root))
    logging.getLogger("pyftpdlib").addHandler(logging.NullHandler())
    server = servers.FTPServer(("127.0.0.1", 0), Guest)
    threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
    yield f"ftp://127.0.0.1:{server.address[1]}"
    server.close_all()


def assert_threads_read_rightly(source):
    with ThreadPoolExecutor(8) as pool:
        pieces = pool.map(lambda low: rows_of(source, low, low + 125), range(0, 2000, 125))
        assert_array_equal(np.vstack(list(pieces)), ROWS)
    assert source.id_column is None or column_of(source) == IDS


@pytest.mark.parametrize("name", ["a.npy", "shards", "shards/*.parquet", "a.zarr"])
@pytest.mark.parametrize("packing", ["tar", "zip"])
def test_members_of_archives(root, tmp_path, packing, name):
    archive = shutil.make_archive(tmp_path / "packed", packing, root)
    inside = name if packing == "zip" else f"./{name}"
    source = open_source(f"{packing[-3:]}://{inside}::{archive}")
    assert_threads_read_rightly(pickle.loads(pickle.dumps(source)))
    assert source.parts[0].location.endswith(archive)


@pytest.mark.parametrize("name", ["a.npy", "shards/0.parquet shards/1.parquet", "a.zarr/v"])
@pytest.mark.parametrize("cache", ["", "filecache", "simplecache", "blockcache"])
def test_a_web_server_with_and_without_a_cache(web, tmp_path, cache, name):
    urls = [f"{cache}::{web.url}/{file}".lstrip(":") for file in name.split()]
    options = {cache: {"cache_storage": str(tmp_path)}} if cache else {}
    assert_threads_read_rightly(open_source(urls, storage_options=options))


@pytest.mark.parametrize("name", ["shards", "a.zarr"])
def test_a_cache_of_an_object_store(root, tmp_path, s3, name):
    url = f"{s3[0]}/cached/{name}"
    fsspec.filesystem("s3", **s3[1]).put(str(root / name), url, recursive=True)
    options = {"s3": s3[1], "filecache": {"cache_storage": str(tmp_path)}}
    assert_threads_read_rightly(open_source(f"filecache::{url}", storage_options=options))


@pytest.mark.parametrize("name", ["a.npy", "shards", "a.zarr"])
def test_ftp(ftp, name):
    assert_threads_read_rightly(open_source(f"{ftp}/{name}"))


def test_a_web_servers_failures_are_not_missing_files(web):
    web.failures = [502, 502]
    assert open_source(f"{web.url}/a.npy").shape == ROWS.shape
    with pytest.raises(MissingFileError):
        open_source(f"{web.url}/b.npy")
    for status, name in ((403, "a.npy"), (500, "a.npy"), (401, "a.zarr"), (403, "a.zarr")):
        web.failures = [status] * 99
        with pytest.raises(DataError, match=f"cannot read .*: {status}"):
            open_source(f"{web.url}/{name}")


@pytest.mark.parametrize("absent", [403, 404])
def test_zarr_needs_no_listing_and_takes_any_options(web, absent):
    web.absent, options = absent, {"client_kwargs": {"timeout": aiohttp.ClientTimeout(30)}}
    source = open_source(f"{web.url}/a.zarr", column="v", storage_options=options)
    assert (source.id_column, source.written_rows(0)) == ("id", 2000)
    assert_threads_read_rightly(source)
    with pytest.raises(DataError, match="lists none: name it with --column"):
        open_source(f"{web.url}/a.zarr")


def test_a_failing_server_does_not_make_written_rows_wait(web):
    source = open_source(f"{web.url}/a.zarr/v")
    web.failures = [503] * 4
    assert source.written_rows(0) == 2000


def test_an_array_that_another_writer_adds_is_seen(s3):
    url, options = f"{s3[0]}/growing.zarr", s3[1]
    group = zarr.open_group(url, storage_options=options)
    group.create_array("v", data=ROWS)
    assert open_source(url, storage_options=options).id_column is None
    group.create_array("id", data=np.array(IDS))
    assert open_source(url, storage_options=options).id_column == "id"
