"""How sources read: any range, from any thread or process, in bounded memory, and lazily."""

import gc
import json
import pickle
import subprocess
import sys
import tempfile
import types
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from snstream import SphericalKMeans, open_source
from snstream.errors import DataError
from tests.io.promises.formats import HALVES, WITH_IDS, WITHOUT_IDS
from tests.io.promises.rows import file
from tests.io.promises.vectors import PACKED, TOPICS
from tests.io.samples import IDS, MATRIX, column_of, rows_of, saved

FILES = WITH_IDS | WITHOUT_IDS | {"a.npy": lambda path: np.save(path, np.asfortranarray(MATRIX))}
IN_PLACE = ["lists.parquet", "lz4.feather", "plain.arrow", "stream.arrow", "dictionaries.arrow"]
IN_PLACE += ["stored.npz", "chunked.h5", "a.fvecs", "a.fbin", "a.npy"]
COPIED = ["deflated.npz", "lists.tsv.gz", "wide.csv", "lines.jsonl", "keys.json", "parallel.json"]


@pytest.fixture(autouse=True)
def small_pieces(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("snstream.io.sources.base.PIECE_BYTES", 500)
    monkeypatch.setattr("snstream.io.sources.text.decoding.BLOCK_CHARACTERS", 1500)
    monkeypatch.setattr("snstream.io.sources.text.json_document.BLOCK_CHARACTERS", 1500)
    monkeypatch.setattr("snstream.io.storage.retry.PAUSES", (0,))


@pytest.mark.parametrize("name", IN_PLACE + COPIED)
def test_threads_read_any_range_of_a_source_or_of_its_pickle(name):
    source = open_source(file(name, FILES[name])())
    assert (source.dtype, source.portable) == (np.float32, name in IN_PLACE)
    if source.portable:
        sent = pickle.dumps(source)
        assert MATRIX[0].tobytes() not in sent
        source = pickle.loads(sent)
    with ThreadPoolExecutor(4) as pool:
        pieces = list(pool.map(lambda low: rows_of(source, low, low + 3), range(0, 30, 3)))
    assert_array_equal(np.concatenate(pieces), MATRIX)
    for start, stop in [(2, 5), (5, 6), (3, 23), (25, 30)] if name in WITH_IDS else ():
        assert column_of(source, start=start, stop=stop) == IDS[start:stop]


@pytest.mark.parametrize("name", IN_PLACE + COPIED)
def test_a_request_to_a_store_may_fail_once(tmp_path, monkeypatch, name):
    store = fsspec.filesystem("memory")
    store.pipe(f"/{tmp_path.name}/{name}", file(name, FILES[name])().read_bytes())
    fetch, failures = type(store).cat_ranges, [ConnectionError("reset")]

    def failing_once(*args):
        if failures:
            raise failures.pop()
        return fetch(*args)

    monkeypatch.setattr(type(store), "cat_ranges", failing_once)
    assert_array_equal(rows_of(open_source(f"memory://{tmp_path.name}"), 9, 23), MATRIX[9:23])
    assert not failures
    store.rm(f"/{tmp_path.name}", recursive=True)


@pytest.mark.parametrize("name", ["a.npy", "stored.npz", "deflated.npz", "a.fbin", "a.fvecs"])
def test_a_damaged_file_gives_all_its_rows_or_a_clear_error(tmp_path, name):
    warnings.simplefilter("ignore")
    content, rng = file(name, FILES[name])().read_bytes(), np.random.default_rng(0)
    for _ in range(150):
        copy = bytearray(content)
        # Headers lie at the start, and an archive's directory at the end.
        for at in rng.integers(-200, 200, rng.integers(1, 4)):
            copy[at] = rng.choice([rng.integers(256), *b"-09,()'\"\0\xff"])
        with suppress(DataError):
            source = open_source(saved(tmp_path, name, bytes(copy)))
            assert sum(map(len, source.read(0, source.n_rows))) == source.n_rows
            for column in source.side_columns:
                assert len(column_of(source, column)) == source.n_rows


def test_a_buffer_is_reused_but_not_by_interleaved_reads():
    np.save("a.npy", MATRIX)
    source = open_source("a.npy")
    (first,), (second,) = source.read(0, 5, reuse=True), source.read(5, 10, reuse=True)
    assert np.shares_memory(first, second)
    one, other = source.read(0, 15, reuse=True), source.read(15, 30, reuse=True)
    assert_array_equal([next(one), next(other)], [MATRIX[:10], MATRIX[15:25]])


def test_only_a_whole_read_only_memmap_is_read_through_its_file(tmp_path):
    np.save("a.npy", MATRIX)
    mapped = np.load("a.npy", mmap_mode="r")
    views = mapped, mapped[10:], mapped.T, np.load("a.npy", mmap_mode="c")
    assert [open_source(view).resident for view in views] == [False, True, True, True]
    np.save("other.npy", MATRIX + 1)
    (tmp_path / "other.npy").replace("a.npy")
    assert_array_equal(rows_of(open_source(mapped)), MATRIX)


def test_a_bfloat16_tensor(monkeypatch):
    class Tensor:
        dtype = "torch.bfloat16"
        detach = cpu = view = lambda self, *_: self

        def numpy(self):
            return HALVES.view("i2")

    monkeypatch.setitem(sys.modules, "torch", types.SimpleNamespace(Tensor=Tensor, int16=None))
    assert_array_equal(rows_of(open_source(Tensor())), HALVES.astype("f4"))


def test_bits_keep_ids_null_rows_and_what_update_knows(tmp_path):
    def add(number, rows):
        table = pa.table({"id": IDS, "v": pa.array(rows, pa.list_(pa.uint8()))})
        pq.write_table(table, f"{number}.parquet")
        return open_source(tmp_path, bits=True)

    model = SphericalKMeans(2, random_state=0, n_jobs=1).fit(add(0, list(PACKED[:30])))
    assert model.update(add(1, list(PACKED[30:60]))).last_update_["rows"] == 30
    source = add(2, [*PACKED[60:89], None])
    assert_array_equal(rows_of(source), [*np.sign(TOPICS[:89]), np.full(128, np.nan)])
    assert (column_of(source), source.locate(31)) == (IDS * 3, f"{tmp_path}/1.parquet, row 1")


def test_text_is_parsed_once_into_a_copy_that_goes_with_the_source(tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    source = open_source(path := file("a.csv", FILES["wide.csv"])())
    path.unlink()
    assert_array_equal(rows_of(source), MATRIX)
    with pytest.raises(DataError, match="line 32"):
        open_source(file("a.csv", FILES["wide.csv"] + "1,2\n")())
    assert len(list(scratch.iterdir())) == 1
    del source
    gc.collect()
    assert list(scratch.iterdir()) == []


def test_an_object_with_a_key_for_each_word_gets_no_field_for_each(monkeypatch):
    monkeypatch.setattr("snstream.io.sources.text.decoding.BLOCK_CHARACTERS", 1 << 20)
    weights = [{f"{row}-{word}": 0.5 for word in range(20)} for row in range(30)]
    records = [{"v": v, "words": w} for v, w in zip(MATRIX.tolist(), weights, strict=True)]
    source = open_source(file("a.jsonl", "\n".join(map(json.dumps, records)))())
    assert list(map(json.loads, column_of(source, "words"))) == weights


def printed_by(code, *arguments):
    code = f"import sys, numpy; from snstream import open_source; {code}"
    return subprocess.check_output([sys.executable, "-c", code, *arguments], text=True).split()


def test_memory_follows_the_batch_and_not_the_row_group_or_a_dictionary():
    matrix = np.random.default_rng(0).random((64_000, 256), np.float32)
    texts = pa.DictionaryArray.from_arrays(np.arange(64_000) % 2, ["short", "long" * 5000])
    table = pa.table({"v": pa.FixedSizeListArray.from_arrays(matrix.ravel(), 256), "text": texts})
    pq.write_table(table, "a.parquet", use_dictionary=["text"], store_schema=False)
    code = (
        "import pyarrow; s = open_source('a.parquet'); pool = pyarrow.default_memory_pool();"
        "print(sum(map(len, s.read(0, s.n_rows))), pool.max_memory(), s.read_bytes,"
        "max(x.nbytes for x in s.read_column('text', 0, s.n_rows)))"
    )
    n_rows, peak, promised, largest_piece = map(int, printed_by(code))
    assert n_rows == len(matrix)
    assert max(peak, largest_piece) <= promised < matrix.nbytes / 2


@pytest.mark.parametrize("X", ["numpy.ones((1, 3))", "'.'"])
def test_arrays_and_npy_files_import_no_other_reader(X):
    np.save("a.npy", MATRIX)
    heavy = "{'pyarrow', 'pandas', 'zarr', 'dask', 'sklearn', 'ijson'}"
    assert printed_by(f"open_source({X}); print(*{heavy} & sys.modules.keys())") == []
