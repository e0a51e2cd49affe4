"""safetensors, the .fbin family, bfloat16 and packed bits, and damaged copies of binary files."""

import json
import pickle
import subprocess
import sys
import types
import warnings
from contextlib import suppress

import dask.array as da
import ml_dtypes
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr
from numpy.testing import assert_array_equal
from safetensors.numpy import save_file

from snstream import SphericalKMeans, open_source
from snstream.errors import DataError
from tests.io.samples import IDS, MATRIX, column_of, rows_of, saved

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

HALVES = MATRIX.astype(ml_dtypes.bfloat16)
RNG = np.random.default_rng(0)
TOPICS = RNG.normal(size=(5, 128))[RNG.integers(5, size=90)] + RNG.normal(size=(90, 128))
PACKED, SIGNS = np.packbits(TOPICS > 0, axis=1), np.sign(TOPICS)
OFFSET = (PACKED.astype(int) - 128).astype("i1")


def write_fbin(path, rows):
    path.write_bytes(np.array(rows.shape, "<u4").tobytes() + rows.tobytes())


WRITERS = {
    "a.npy": np.save,
    "a.npz": lambda path, rows: np.savez(path, v=rows, id=np.arange(30)),
    "deflated.npz": lambda path, rows: np.savez_compressed(path, v=rows, id=IDS),
    "a.safetensors": lambda path, rows: save_file({"v": rows, "id": np.arange(30)}, path),
    "a.fbin": write_fbin,
    "a.fvecs": lambda path, rows: np.insert(rows.view("<i4"), 0, 12, axis=1).tofile(path),
}


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8", "i1"])
def test_safetensors(tmp_path, dtype):
    WRITERS["a.safetensors"](path := tmp_path / "a.safetensors", rows := MATRIX.astype(dtype))
    source = pickle.loads(pickle.dumps(open_source(path.rename(tmp_path / "no suffix"))))
    assert_array_equal(rows_of(source, 4, 9), rows[4:9])
    assert (column_of(source, start=27), source.describe()["column"]) == ([27, 28, 29], "v")


def test_safetensors_of_an_unread_type_are_not_passed_over(tmp_path):
    tensors = {"embeddings": MATRIX.astype(ml_dtypes.float8_e4m3fn), "mask": MATRIX}
    save_file(tensors, tmp_path / "a.safetensors")
    with pytest.raises(DataError, match="'embeddings' has the type F8_E4M3"):
        open_source(tmp_path)


@pytest.mark.parametrize("suffix", ["fbin", "f16bin", "u8bin", "i8bin", "ibin"])
def test_the_fbin_family(tmp_path, suffix):
    dtype = {"fbin": "f4", "f16bin": "f2", "u8bin": "u1", "i8bin": "i1", "ibin": "i4"}[suffix]
    write_fbin(path := tmp_path / f"a.{suffix}", rows := abs(20 * MATRIX).astype(dtype))
    assert_array_equal(rows_of(open_source(tmp_path), 3), rows[3:])
    path.write_bytes(path.read_bytes()[:-12])
    with pytest.raises(DataError, match=r"cut short.*30 x 12"):
        open_source(path)


@pytest.mark.parametrize("name", list(WRITERS)[:4])
def test_bfloat16_files(tmp_path, name):
    WRITERS[name](tmp_path / name, HALVES)
    source = open_source(tmp_path)
    assert_array_equal(rows_of(source, 2), HALVES[2:].astype("f4"))
    assert (source.dtype, source.parts[0].location) == (np.float32, str(tmp_path / name))


def test_bfloat16_in_memory(tmp_path):
    np.save(tmp_path / "a.npy", HALVES)
    mapped = np.load(tmp_path / "a.npy", mmap_mode="r")
    for X in (HALVES, np.asfortranarray(HALVES), mapped, da.from_array(HALVES, chunks=7)):
        assert_array_equal(rows_of(open_source(X)), HALVES.astype("f4"))


def test_a_bfloat16_tensor(monkeypatch):
    class Tensor:
        dtype = "torch.bfloat16"
        detach = cpu = view = lambda self, *_: self

        def numpy(self):
            return HALVES.view("i2")

    monkeypatch.setitem(sys.modules, "torch", types.SimpleNamespace(Tensor=Tensor, int16=None))
    assert_array_equal(rows_of(open_source(Tensor())), HALVES.astype("f4"))


@pytest.mark.parametrize(
    ("file", "changes"),
    [
        ("zarr.json", {"data_type": "bfloat16", "fill_value": "NaN"}),
        (".zarray", {"dtype": "bfloat16", "fill_value": 0.0}),
        (".zarray", {"dtype": "|V2", "fill_value": "AAA="}),
    ],
)
def test_bfloat16_in_zarr(tmp_path, file, changes):
    group = zarr.open_group(tmp_path, zarr_format=3 if file == "zarr.json" else 2)
    group.create_array("v", data=HALVES.view("u2"), chunks=(8, 12))
    metadata = tmp_path / "v" / file
    metadata.write_text(json.dumps(json.loads(metadata.read_text()) | changes))
    source = pickle.loads(pickle.dumps(open_source(tmp_path)))
    assert_array_equal(rows_of(source), HALVES.astype("f4"))


@pytest.mark.parametrize("stored", [PACKED, OFFSET, PACKED.astype("i8"), OFFSET.astype("f4")])
def test_packed_bits_are_read_as_signs(stored):
    for X in (stored, da.from_array(stored, chunks=(40, 5)), open_source(stored, bits=True)):
        assert_array_equal(rows_of(open_source(X, bits=True), 7, 81), SIGNS[7:81])


def test_bits_keep_ids_null_rows_and_what_update_knows(tmp_path):
    def add(number, rows):
        table = pa.table({"id": IDS, "v": pa.array(rows, pa.list_(pa.uint8()))})
        pq.write_table(table, tmp_path / f"{number}.parquet")
        return open_source(tmp_path, bits=True)

    model = SphericalKMeans(2, random_state=0, n_jobs=1).fit(add(0, list(PACKED[:30])))
    assert model.update(add(1, list(PACKED[30:60]))).last_update_["rows"] == 30
    source = add(2, [*PACKED[60:89], None])
    assert_array_equal(rows_of(source), [*SIGNS[:89], np.full(128, np.nan)])
    assert (column_of(source), source.locate(31)) == (IDS * 3, f"{tmp_path}/1.parquet, row 1")


def test_numbers_that_are_no_bytes_are_refused_as_bits():
    with pytest.raises(DataError, match="row 1: --bits"):
        rows_of(open_source([[1, 2], [3, 4.5]], bits=True))


def test_only_packed_bytes_are_warned_of():
    for packed in (PACKED, OFFSET):
        with pytest.warns(UserWarning, match="--bits"):
            open_source(packed)
    low, high = TOPICS.min(axis=0), TOPICS.max(axis=0)
    open_source((255 * (TOPICS - low) / (high - low)).astype("u1"))
    open_source(np.clip(40 * TOPICS, 0, 255).astype("u1"))
    open_source(np.random.default_rng(0).integers(256, size=(90, 16), dtype="u1"))
    for scale in (1, 20, 127):
        open_source(np.clip(scale * TOPICS, -127, 127).astype("i1"))


def damaged_copies(content, n_copies=150):
    rng = np.random.default_rng(0)
    for _ in range(n_copies):
        copy = bytearray(content)
        # Headers lie at the start, and an archive's directory at the end.
        for at in rng.integers(-200, 200, rng.integers(1, 4)):
            copy[at] = rng.choice([rng.integers(256), *b"-09,()'\"\0\xff"])
        yield bytes(copy[: rng.integers(len(copy))] if rng.random() < 0.2 else copy)


@pytest.mark.parametrize("name", WRITERS)
def test_a_damaged_file_gives_a_result_or_a_clear_error(tmp_path, name):
    warnings.simplefilter("ignore")
    WRITERS[name](tmp_path / name, MATRIX)
    for content in damaged_copies((tmp_path / name).read_bytes()):
        with suppress(DataError):
            source = open_source(saved(tmp_path, name, content))
            assert sum(map(len, source.read(0, source.n_rows))) == source.n_rows
            for column in source.side_columns:
                assert len(column_of(source, column)) == source.n_rows


def test_opening_npy_files_imports_no_other_reader(tmp_path):
    np.save(tmp_path / "a.npy", MATRIX)
    script = (
        "import sys; from snstream.io.sources.opening import open_source; open_source(sys.argv[1]);"
        "assert not {'pyarrow', 'zarr', 'dask'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True)
