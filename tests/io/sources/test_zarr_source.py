import json
import pickle
import tracemalloc

import numcodecs
import numpy as np
import pytest
import zarr
from zarr.codecs import BytesCodec, TransposeCodec
from zarr.storage import LocalStore

from snstream import open_source
from snstream.errors import DataError, MissingFileError
from snstream.io.sources import base
from snstream.io.sources.formats import is_zarr
from snstream.io.sources.zarr import rows as zarr_rows
from snstream.io.storage import retry
from snstream.io.storage.places import Place
from tests.io.samples import column_of, rows_of
from tests.io.stores import WatchedStore, matrix

PLAIN = {"chunks": (16, 12), "compressors": None}
LAYOUTS = {
    "plain": PLAIN,
    "plain v2": {**PLAIN, "zarr_format": 2},
    "zstd": {"chunks": (16, 12)},
    "v2 without fill": {"chunks": (16, 5), "zarr_format": 2, "fill_value": None},
    "v2 fortran": {**PLAIN, "zarr_format": 2, "order": "F"},
    "big-endian": {**PLAIN, "serializer": BytesCodec(endian="big")},
    "transposed": {**PLAIN, "filters": [TransposeCodec(order=(1, 0))]},
    "wider than the array": {**PLAIN, "chunks": (16, 20)},
    "columns, nan fill": {"chunks": (16, 5), "fill_value": np.nan},
    "sharded": {"chunks": (16, 6), "shards": (48, 12)},
    "sharded plain": {**PLAIN, "shards": (48, 12)},
}
layouts = pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(base, "PIECE_BYTES", 500)
    monkeypatch.setattr(zarr_rows, "REQUEST_BYTES", 1600)
    monkeypatch.setattr(retry, "PAUSES", (0, 0))


def watched(path, X, **layout):
    store = WatchedStore(LocalStore(path))
    array = zarr.create_array(store, data=X, **layout)
    store.reads.clear()
    return array, store


@layouts
def test_every_layout_reads_back(tmp_path, layout):
    X, config = matrix(), dict(zarr.config.get("codec_pipeline"))
    zarr.create_array(tmp_path, data=X, **layout)
    assert is_zarr(Place.of(tmp_path))
    source = open_source(Place.of(tmp_path))
    np.testing.assert_array_equal(rows_of(source), X)
    pickled = pickle.dumps(source)
    np.testing.assert_array_equal(rows_of(pickle.loads(pickled), 13, 78), X[13:78])
    assert source.portable
    assert len(pickled) < X.nbytes
    assert source.location == str(tmp_path)
    assert json.loads(json.dumps(source.facts))["chunks"][0] == 16
    assert zarr.config.get("codec_pipeline") == config


@pytest.mark.parametrize("dtype", ["f2", ">f4", "f8", "i1"])
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_types_and_byte_orders(tmp_path, dtype, zarr_format):
    X = matrix(dtype=dtype)
    source = open_source(zarr.create_array(tmp_path, data=X, zarr_format=zarr_format, **PLAIN))
    np.testing.assert_array_equal(rows_of(source), X)
    assert rows_of(source).dtype == source.dtype == X.dtype.newbyteorder("=")


def test_plain_files_need_no_cuts_but_a_wrapped_store_is_never_bypassed(tmp_path):
    array, store = watched(tmp_path, matrix(), **PLAIN)
    assert open_source(Place.of(tmp_path)).cuts is None
    source = open_source(array)
    assert source.cuts.tolist() == [0, 16, 32, 48, 64, 80, 96, 100]
    rows_of(source)
    assert sorted(store.reads) == [f"c/{index}/0" for index in range(7)]


def test_split_columns_are_decoded_once_in_one_copy(tmp_path, monkeypatch):
    monkeypatch.setattr(base, "PIECE_BYTES", 1 << 17)
    array, store = watched(tmp_path, matrix(16_000, 128), chunks=(8000, 4))
    source, band = open_source(array), 8000 * 128 * 4
    tracemalloc.start()
    n_rows = sum(len(piece) for piece in source.read(0, 16_000, reuse=True))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (n_rows, len(store.reads), len(set(store.reads))) == (16_000, 64, 64)
    assert band < peak < min(1.5 * band, source.read_bytes)
    assert "split the columns" in source.facts["advice"]


@layouts
def test_a_missing_chunk_is_an_error_and_stored_fill_is_data(tmp_path, layout):
    X = matrix()
    array = zarr.create_array(tmp_path, shape=X.shape, dtype=X.dtype, **layout)
    array[:16], array[32:] = X[:16], X[32:]
    source = open_source(Place.of(tmp_path))
    with pytest.raises(DataError, match="rows 16 to 31: a chunk is missing"):
        rows_of(source, 20, 90)
    X[16:32] = array.fill_value or 0
    array.with_config({"write_empty_chunks": True})[16:32] = X[16:32]
    np.testing.assert_array_equal(rows_of(source), X)


@pytest.mark.parametrize("layout", ["plain", "zstd", "sharded"])
def test_a_damaged_chunk_is_named(tmp_path, layout):
    array = zarr.create_array(tmp_path, data=matrix(), **LAYOUTS[layout])
    (tmp_path / "c/0/0").write_bytes(b"short")
    with pytest.raises(DataError, match="rows 0 to"):
        rows_of(open_source(array))


def test_a_failure_is_retried_and_a_lasting_one_is_named_without_credentials(tmp_path):
    array, store = watched(tmp_path, matrix(), chunks=(100, 12))
    store.failures = 1
    np.testing.assert_array_equal(rows_of(open_source(array)), matrix())
    store.failures = 99
    with pytest.raises(DataError, match=r"cannot read .* rows 0 to 99.*reset") as caught:
        rows_of(open_source(array))
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_group_gives_its_vectors_ids_and_text(tmp_path, zarr_format):
    group, ids = zarr.open_group(tmp_path, zarr_format=zarr_format), list(range(100))
    group.create_array("vectors", data=matrix())
    group.create_array("id", data=np.array(ids), chunks=(30,))
    group.create_array("text", shape=100, dtype=str)[:] = [f"é{i}" for i in ids]
    group.create_array("other", data=np.arange(3))
    for target in (Place.of(tmp_path), Place.of(tmp_path / "vectors"), group, group["vectors"]):
        source = open_source(target)
        assert (source.id_column, source.side_columns) == ("id", ("id", "text"))
        assert source.location == str(tmp_path / "vectors")
        assert (column_of(source, "id"), column_of(source, "text")[99]) == (ids, "é99")
    assert open_source(group, id_column="text").id_column == "text"
    with pytest.raises(DataError, match="it has 'id', 'text'"):
        open_source(group, id_column="other")
    (tmp_path / "id" / group["id"].metadata.encode_chunk_key((1,))).unlink()
    with pytest.raises(DataError, match="'id', rows 30 to 59"):
        column_of(source, "id")


def test_a_choice_among_arrays_is_left_to_the_user():
    group = zarr.open_group({})
    with pytest.raises(DataError, match="holds no array"):
        open_source(group)
    group.create_array("a", data=matrix())
    group.create_group("inner").create_array("b", data=matrix(5, 4))
    for column in (None, "c"):
        with pytest.raises(DataError, match="'a', 'inner/b'"):
            open_source(group, column=column)
    source = open_source(group, column="inner/b")
    assert (source.shape, source.portable) == ((5, 4), False)
    assert source.location.startswith("memory:")  # so that `update` remembers its rows


def test_what_cannot_be_read_is_refused(tmp_path):
    place = Place.of(tmp_path / "x.zarr")
    assert not is_zarr(place)
    with pytest.raises(MissingFileError):
        open_source(place)
    (tmp_path / "x.zarr").mkdir()
    with pytest.raises(DataError, match="unfinished"):
        open_source(place)
    (tmp_path / "x.zarr/zarr.json").write_text("{")
    with pytest.raises(DataError, match="metadata that cannot be used"):
        open_source(place)
    with pytest.raises(DataError, match="3-D"):
        open_source(zarr.ones((2, 2, 2)))
    codec = numcodecs.Pickle()
    with pytest.raises(DataError, match="pickle"):
        open_source(zarr.create_array({}, shape=(2, 2), dtype="f4", zarr_format=2, filters=[codec]))


@layouts
def test_rows_wait_until_an_append_has_written_them(tmp_path, layout):
    X = matrix(150)
    array = zarr.create_array(tmp_path, data=X[:40], **layout)
    array.resize((150, 12))

    def written(start):
        return open_source(Place.of(tmp_path)).written_rows(start)

    assert (written(0), written(40)) == (40, 40)
    array[48:96] = X[48:96]
    assert (written(0), written(40)) == (40, 40)
    array[96:] = X[96:]
    assert written(40) == 40
    array[40:48] = X[40:48]
    assert (written(0), written(40), written(150)) == (150, 150, 150)


def test_rows_wait_for_all_their_column_chunks():
    array = zarr.create_array({}, data=matrix(40), chunks=(64, 4))
    array.resize((50, 12))
    array[40:, :8] = 1
    assert open_source(array).written_rows(40) == 40


def test_looking_for_written_rows_reads_little_and_nothing_old(tmp_path):
    array, store = watched(tmp_path, matrix(400), chunks=(16, 12))
    assert open_source(array).written_rows(100) == 400
    assert store.reads == ["c/6/0", "c/24/0"]


def test_a_store_at_a_url(s3):
    url, options = f"{s3[0]}/source.zarr", s3[1]
    group = zarr.open_group(url, storage_options=options)
    group.create_array("x", data=matrix(), chunks=(50, 12))
    group.create_array("id", data=np.arange(100))
    place = Place.of(url, options)
    assert is_zarr(place)
    for target in (place, place.extended("/x"), group["x"]):
        source = pickle.loads(pickle.dumps(open_source(target)))
        assert (source.remote, source.location, source.id_column) == (True, f"{url}/x", "id")
        np.testing.assert_array_equal(rows_of(source), matrix())
    place.fs.rm(f"{place.path}/x/c/1/0")
    assert source.written_rows(0) == 50
    with pytest.raises(DataError, match="rows 50 to 99"):
        rows_of(source)


@pytest.mark.parametrize("can_map", [True, False])
@pytest.mark.parametrize(("start", "stop"), [(0, 50_000), (7, 49_999), (30_001, 30_002)])
def test_large_bare_chunks_give_their_rows_mapped_or_not(
    tmp_path, monkeypatch, can_map, start, stop
):
    rows = np.random.default_rng(0).standard_normal((50_000, 33), np.float32)
    zarr.create_array(tmp_path / "a.zarr", data=rows, chunks=(20_001, 33), compressors=None)
    monkeypatch.setattr("snstream.io.sources.zarr.rows._MAPPED_PIECES", 1)
    monkeypatch.setattr("snstream.io.sources.base.PIECE_BYTES", 1 << 20)
    if not can_map:
        monkeypatch.setattr("snstream.io.storage.raw._POPULATE_READ", 9999)  # as on an old system
    source = open_source(tmp_path / "a.zarr")
    pieces = [piece.copy() for piece in source.read(start, stop, reuse=True)]
    assert np.array_equal(np.vstack(pieces), rows[start:stop])
    (tmp_path / "a.zarr/c/1/0").write_bytes(b"short")
    with pytest.raises(ValueError, match="rows 20001 to 40001: the chunk is damaged"):
        list(source.read(start, stop, reuse=True))
